"""The proxy's one table. `statistics.py` says what it counts."""

import sqlalchemy as sa

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

backend_calls = sa.Table(
    "backend_calls",
    metadata,
    sa.Column("minute", Timestamp, primary_key=True),
    sa.Column("backend", sa.Text, primary_key=True),
    sa.Column("ending", sa.Text, primary_key=True),
    sa.Column("step", sa.Integer, primary_key=True),
    sa.Column("calls", sa.Integer, nullable=False),
)
