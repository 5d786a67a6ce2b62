"""Google Play's purchase tokens."""

from alembic import op

revision = "0007"
down_revision = "0006"

_STATEMENTS = (
    "CREATE SEQUENCE play_tickets",
    """
    CREATE TABLE play_tokens (
        token text PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY,
        key text NOT NULL,
        user_id uuid,
        ticket bigint NOT NULL,
        facts jsonb NOT NULL,
        unacknowledged_since timestamptz,
        payment_due_at timestamptz
    )
    """,
    "CREATE INDEX play_tokens_by_key ON play_tokens (key)",
    "CREATE INDEX play_tokens_by_user ON play_tokens (user_id)",
    """
    CREATE INDEX play_tokens_unacknowledged ON play_tokens (unacknowledged_since)
    WHERE unacknowledged_since IS NOT NULL
    """,
    """
    CREATE INDEX play_tokens_by_payment_due ON play_tokens (payment_due_at)
    WHERE payment_due_at IS NOT NULL
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
