"""How far each subscription and allowance is paid, who is one person, and sandbox credit."""

from alembic import op

revision = "0005"
down_revision = "0004"

_STATEMENTS = (
    """
    ALTER TABLE grants
        ADD paid_through timestamptz,
        ADD refill_withheld boolean NOT NULL DEFAULT false,
        ADD next_amount_milli bigint CHECK (next_amount_milli > 0),
        ADD carried_milli bigint NOT NULL DEFAULT 0 CHECK (carried_milli >= 0)
    """,
    """
    ALTER TABLE paid_tiers
        ADD paid_through timestamptz,
        ADD restarted_at timestamptz,
        ADD earlier_tiers jsonb NOT NULL DEFAULT '[]',
        ADD allowance_limits jsonb,
        ADD next_product text NOT NULL DEFAULT ''
    """,
    # The current period counts as paid until the store is next asked, so nobody loses anything.
    "UPDATE paid_tiers SET paid_through = period_end WHERE subscription",
    """
    CREATE TABLE persons (
        user_id uuid PRIMARY KEY,
        keys text[] NOT NULL,
        had_trial boolean NOT NULL
    )
    """,
    "CREATE INDEX persons_by_key ON persons USING gin (keys)",
    """
    CREATE TABLE sandbox_credit (
        provider text,
        key text,
        user_id uuid NOT NULL,
        credits jsonb NOT NULL,
        PRIMARY KEY (provider, key)
    )
    """,
    "CREATE INDEX sandbox_credit_by_user ON sandbox_credit (user_id)",
    """
    CREATE INDEX apple_sandbox_by_user ON apple_transactions (user_id) WHERE key LIKE 'sandbox:%'
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
