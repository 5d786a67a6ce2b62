"""Guests, and transfers to the accounts that they join."""

from alembic import op

revision = "0008"
down_revision = "0007"

_STATEMENTS = (
    "CREATE TABLE guests (id uuid PRIMARY KEY, account_id uuid)",
    "CREATE INDEX guests_by_account ON guests (account_id)",
    "ALTER TABLE accounts ADD merged boolean NOT NULL DEFAULT false",
    # A column, like `in_play`, so that a change of balance touches no index.
    """
    ALTER TABLE accounts ADD awaits_transfer boolean GENERATED ALWAYS AS
        (merged AND greatest(available_milli, held_milli, debt_milli) > 0) STORED
    """,
    "CREATE INDEX accounts_awaiting_transfer ON accounts (user_id) WHERE awaits_transfer",
    # The existing entries met a stricter rule, so they need no scan.
    """
    ALTER TABLE journal DROP CONSTRAINT journal_check2, ADD CONSTRAINT entry_has_its_charge
        CHECK (charge_id IS NOT NULL OR kind IN ('grant', 'reset', 'expiry', 'transfer')) NOT VALID
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
