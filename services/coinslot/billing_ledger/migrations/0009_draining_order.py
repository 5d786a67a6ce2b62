"""Indexes that find the few grants that a write needs, among an account's thousands."""

from alembic import op

revision = "0009"
down_revision = "0008"

_STATEMENTS = (
    """
    CREATE INDEX grants_in_draining_order ON grants (user_id, unit, expires_at, position)
    WHERE in_play AND period IS NULL
    """,
    """
    CREATE INDEX grants_with_periods ON grants (user_id, unit)
    WHERE in_play AND period IS NOT NULL
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
