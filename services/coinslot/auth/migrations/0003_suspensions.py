"""Suspensions, in the form in which the other services poll for them."""

from alembic import op

revision = "0003"
down_revision = "0002"

_STATEMENTS = (
    """
    CREATE TABLE suspensions (
        user_id uuid PRIMARY KEY REFERENCES users ON DELETE CASCADE,
        suspended boolean NOT NULL,
        xid bigint NOT NULL DEFAULT pg_current_xact_id()::text::bigint
    )
    """,
    "CREATE INDEX suspensions_by_xid ON suspensions (xid)",
    "INSERT INTO suspensions SELECT id, true FROM users WHERE suspension_reason IS NOT NULL",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
