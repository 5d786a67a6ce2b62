"""What a user's export holds of this service. A new table about users gets a line here."""

from coinslot.auth import tables
from coinslot.chassis.db.user_data import Section

SECTIONS = {
    "account": Section(
        tables.users,
        "created_at email email_proved suspension_reason guest",
        owner=tables.users.c.id,
    ),
    "guest_ids": Section(tables.guests, "id", owner=tables.guests.c.account_id),
    "identities": Section(tables.identities, "provider subject mailbox signed_in_at mail_refused"),
    "sign_ins": Section(
        tables.sign_ins, "method refreshed_at expires_at", owner=tables.sign_ins.c.holder_id
    ),
    "api_keys": Section(tables.api_keys, "id name created_at expires_at last_used_at"),
    "imports": Section(
        tables.imported_users, "provider tier tier_ends_at stripe_customer credits_milli"
    ),
    "administrators_actions": Section(tables.audit_log, "occurred_at action outcome"),
}
