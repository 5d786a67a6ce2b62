import sqlalchemy as sa

from coinslot.chassis.tables import Timestamp

metadata = sa.MetaData()

members = sa.Table(
    "members",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("enrolled_at", Timestamp, nullable=False),
)
