"""The tables of reports. Their constraints are in the migrations, and their queries are SQL."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import INT8MULTIRANGE

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()


def _sums(name: str, subject: sa.Column[Any], *amounts: str) -> sa.Table:
    """A row sums the journal's entries about one subject, in one of the spans of `spans.py`."""
    return sa.Table(
        name,
        metadata,
        sa.Column("span", sa.Interval, primary_key=True),
        sa.Column("starts_at", Timestamp, primary_key=True),
        sa.Column("unit", sa.Text, primary_key=True),
        subject,
        *(sa.Column(amount, sa.Numeric) for amount in amounts),
    )


use_by_item = _sums(
    "use_by_item", sa.Column("item", sa.Text, primary_key=True), "used_milli", "refunded_milli"
)
use_by_user = _sums("use_by_user", sa.Column("user_id", sa.Uuid, primary_key=True), "used_milli")
outstanding_changes = _sums(
    "outstanding_changes", sa.Column("kind", sa.Text, primary_key=True), "change_milli"
)

# One row.
rollup = sa.Table(
    "rollup",
    metadata,
    # The journal's positions that are not in the sums yet.
    sa.Column("unread", INT8MULTIRANGE),
    # Every position below this had been given out by then.
    sa.Column("noted_position", sa.BigInteger),
    sa.Column("noted_at", Timestamp),
)

# Empty, unless trials that ended before this moment may be missing.
trials_recorded = sa.Table("trials_recorded", metadata, sa.Column("since", Timestamp))
