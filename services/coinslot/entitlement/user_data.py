"""What a user's export holds of this service. A new table about users gets a line here."""

from coinslot.chassis.db.user_data import Section
from coinslot.entitlement import tables

SECTIONS = {
    "member": Section(tables.members, "email email_proved_at tier benefits"),
    "tier_grants": Section(
        tables.tier_grants,
        "id source tier reason standing created_at expires_at provider product renewed_at"
        " period_end cancel_at_period_end",
    ),
    "plan_requests": Section(
        tables.plan_requests, "id tier message status note created_at decided_at"
    ),
    "flags": Section(tables.flag_users, "flag"),
}
