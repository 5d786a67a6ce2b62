"""How far each tier grant is paid, and what else its allowances depend on."""

from alembic import op

revision = "0003"
down_revision = "0002"

_STATEMENTS = (
    """
    ALTER TABLE tier_grants
        ADD paid_through timestamptz,
        ADD restarted_at timestamptz,
        ADD earlier_tiers jsonb NOT NULL DEFAULT '[]',
        ADD allowance_limits jsonb
    """,
    # The current period counts as paid until the store is next asked, so nobody loses anything.
    "UPDATE tier_grants SET paid_through = period_end WHERE source = 'subscription'",
    # The ledger learns of `paid_through`, and of each user's person keys, from a sync.
    "UPDATE members SET due_at = DEFAULT WHERE NOT deleted",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
