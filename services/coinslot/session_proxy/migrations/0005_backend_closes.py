"""Closing a backend's session as work of its own, the probed URLs, and an index for retention."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    for column in (
        sa.Column("close_done", sa.Boolean, nullable=False, server_default="false"),
        sa.Column("close_due_at", sa.DateTime(timezone=True)),
    ):
        op.add_column("sessions", column)
    for name, column_name in (
        ("sessions_to_close", "close_due_at"),
        ("sessions_closed", "closed_at"),
    ):
        is_set = sa.text(f"{column_name} IS NOT NULL")
        op.create_index(name, "sessions", [column_name], postgresql_where=is_set)
    op.create_table("probed_urls", sa.Column("url", sa.Text, primary_key=True))
