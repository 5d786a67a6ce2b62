"""Counts for rate limits. Losing them in a crash is harmless, so they skip the WAL."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "call_counts",
        sa.Column("minute", sa.BigInteger, primary_key=True),
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("calls", sa.BigInteger, nullable=False),
        prefixes=["UNLOGGED"],
    )
