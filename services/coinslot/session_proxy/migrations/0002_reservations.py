"""Reserved slots, and session time that their plans include."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("sessions", sa.Column("included_from_milli", sa.BigInteger))
    op.add_column(
        "sessions", sa.Column("included_milli", sa.BigInteger, nullable=False, server_default="0")
    )
    op.create_table(
        "reservations",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("user_id", sa.Uuid, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("time_included", sa.Boolean, nullable=False),
        sa.Column("wanted_since", sa.DateTime(timezone=True)),
        sa.Column("held", sa.Boolean, nullable=False),
        sa.CheckConstraint("wanted_since IS NOT NULL OR NOT held", "held_only_if_wanted"),
    )
    wanted = sa.text("wanted_since IS NOT NULL")
    op.create_index("reservations_wanted", "reservations", ["user_id"], postgresql_where=wanted)
