"""What it takes to leave outages out of a charge, and to limit GPU starts that go unused."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    for column in (
        sa.Column("outages", sa.ARRAY(Timestamp), nullable=False, server_default="{}"),
        sa.Column("replacements", sa.Integer, nullable=False, server_default="0"),
        sa.Column("peeked_at", Timestamp),
        sa.Column("served_at", Timestamp),
        sa.Column("chunk_at", Timestamp),
        sa.Column("failing_since", Timestamp),
        # Nothing says whether an earlier session was used, so none counts against its user.
        sa.Column("jammed", sa.Boolean, nullable=False, server_default="true"),
    ):
        op.add_column("sessions", column)
    op.create_table(
        "uptime",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("began_at", Timestamp, nullable=False),
        sa.Column("ended_at", Timestamp, nullable=False),
        sa.Column("live_until", Timestamp),
    )
