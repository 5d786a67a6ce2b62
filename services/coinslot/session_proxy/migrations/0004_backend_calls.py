"""Counts of the proxy's calls, for each minute and backend."""

from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.execute("""
        CREATE TABLE backend_calls (
            minute timestamptz,
            backend text,
            ending text,
            step integer,
            calls integer NOT NULL,
            PRIMARY KEY (minute, backend, ending, step)
        )
    """)
