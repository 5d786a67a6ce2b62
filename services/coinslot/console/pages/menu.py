"""Every route, by the entry of the menu that it is under."""

from coinslot.console.pages import (
    activity,
    audit_log,
    catalog,
    codes,
    credentials,
    customer_forms,
    customers,
    dead_letters,
    flags,
    overview,
    payments,
    purchases_csv,
    sign_in,
    support,
    webhooks,
)

MENU = {
    "Overview": [*overview.routes, *sign_in.routes],
    "Customers": [*customers.routes, *customer_forms.routes],
    "Payments": [*payments.routes, *purchases_csv.routes],
    "Activity": [*activity.routes],
    "Support": [*support.routes],
    "Catalog": [*catalog.routes, *flags.routes, *codes.routes],
    "Developers": [*credentials.routes, *webhooks.routes, *dead_letters.routes, *audit_log.routes],
}
