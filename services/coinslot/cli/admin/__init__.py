"""`coinslot admin`: a running deployment's administration, through its gateway.

Each topic is a file of commands, which calls with `client.Client` and prints with `output`.
"""

import typer

from coinslot.cli.admin import (
    administrators,
    audit,
    beta,
    codes,
    credentials,
    credit,
    dead_letters,
    flags,
    invoices,
    notifications,
    payments,
    plan_requests,
    rate_limits,
    report,
    signing_keys,
    support,
    tiers,
    users,
    webhooks,
)

app = typer.Typer(help="Administer a running deployment.", no_args_is_help=True)
app.add_typer(administrators.app)
app.add_typer(audit.app)
app.add_typer(report.app)
app.add_typer(users.app, name="users")
app.add_typer(credit.app, name="credit")
app.add_typer(credentials.app, name="credentials")
app.add_typer(rate_limits.app, name="rate-limits")
app.add_typer(signing_keys.app, name="signing-keys")
app.add_typer(dead_letters.app, name="dead-letters")
app.add_typer(notifications.app, name="notifications")
app.add_typer(webhooks.app, name="webhooks")
app.add_typer(support.app, name="support")
app.add_typer(tiers.app, name="tiers")
app.add_typer(beta.app, name="beta")
app.add_typer(plan_requests.app, name="plan-requests")
app.add_typer(flags.app, name="flags")
app.add_typer(payments.app, name="payments")
app.add_typer(codes.credit, name="credit-codes")
app.add_typer(codes.promotion, name="promotion-codes")
app.add_typer(invoices.customers, name="customers")
app.add_typer(invoices.invoices, name="invoices")
