"""The tables. `rules/session.py` says what a session's columns mean."""

import sqlalchemy as sa

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False, unique=True),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("priority", sa.SmallInteger, nullable=False),
    sa.Column("enforced", sa.Boolean, nullable=False),
    sa.Column("extras", sa.Text, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("holds_slot", sa.Boolean, nullable=False),
    sa.Column("settled", sa.Boolean, nullable=False),
    sa.Column("due_at", Timestamp),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("polled_at", Timestamp, nullable=False),
    sa.Column("waited", sa.Boolean, nullable=False),
    sa.Column("warmup_attempts", sa.SmallInteger, nullable=False),
    sa.Column("warmup_seconds", sa.Double, nullable=False),
    sa.Column("warmup_timed_out", sa.Boolean, nullable=False),
    sa.Column("claimed", sa.Boolean, nullable=False),
    # The meter. Its times are null until the GPU is warm.
    sa.Column("carried_us", sa.BigInteger),
    sa.Column("start_us", sa.BigInteger),
    sa.Column("activity_us", sa.BigInteger),
    sa.Column("active_at", Timestamp),
    sa.Column("scaledown_window", sa.Interval),
    sa.Column("jam_running", sa.Boolean),
    sa.Column("replacements", sa.Integer, nullable=False, server_default="0"),
    # The start and the end of each outage, in turn.
    sa.Column("outages", sa.ARRAY(Timestamp), nullable=False, server_default="{}"),
    sa.Column("peeked_at", Timestamp),
    sa.Column("unreachable_since", Timestamp),
    sa.Column("served_at", Timestamp),
    sa.Column("failing_since", Timestamp),
    sa.Column("chunk_at", Timestamp),
    sa.Column("jammed", sa.Boolean, nullable=False, server_default="true"),
    sa.Column("included_from_milli", sa.BigInteger),
    sa.Column("included_milli", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("readings_sent", sa.BigInteger, nullable=False),
    sa.Column("last_receipt", sa.BigInteger, nullable=False),
    sa.Column("billed_at", Timestamp),
    sa.Column("charged_milli", sa.BigInteger, nullable=False),
    sa.Column("funds_milli", sa.BigInteger, nullable=False),
    sa.Column("warning", sa.Text, nullable=False),
    sa.Column("grace_ends_at", Timestamp),
    sa.Column("close_reason", sa.Text),
    sa.Column("closed_at", Timestamp),
    sa.Column("close_done", sa.Boolean, nullable=False, server_default="false"),
    sa.Column("close_due_at", Timestamp),
    sa.Index("sessions_by_user", "user_id", "position"),
    sa.Index(
        "one_open_session", "user_id", unique=True, postgresql_where=sa.text("state <> 'closed'")
    ),
    sa.Index("sessions_due", "due_at", postgresql_where=sa.text("due_at IS NOT NULL")),
    sa.Index(
        "sessions_to_close", "close_due_at", postgresql_where=sa.text("close_due_at IS NOT NULL")
    ),
    sa.Index("sessions_closed", "closed_at", postgresql_where=sa.text("closed_at IS NOT NULL")),
    sa.Index("sessions_in_slots", "id", postgresql_where=sa.text("holds_slot")),
    sa.Index("sessions_queued", "position", postgresql_where=sa.text("state = 'queued'")),
)

# Each row is a span in which one replica could serve sessions without a break.
uptime = sa.Table(
    "uptime",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("began_at", Timestamp, nullable=False),
    sa.Column("ended_at", Timestamp, nullable=False),
    # In real time, not the injected clock's. Until then the span counts as still going on.
    sa.Column("live_until", Timestamp),
    # Its machine and address, which a restart keeps.
    sa.Column("replica", sa.Text),
)

# The public URLs that have ever answered a probe.
probed_urls = sa.Table("probed_urls", metadata, sa.Column("url", sa.Text, primary_key=True))

# What billing-ledger last said of each resource. A cancelled reservation keeps its row, so that an
# older event which arrives late can be told by its version.
reservations = sa.Table(
    "reservations",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("time_included", sa.Boolean, nullable=False),
    sa.Column("wanted_since", Timestamp),
    # Whether a slot is set aside for it.
    sa.Column("held", sa.Boolean, nullable=False),
    sa.Index(
        "reservations_wanted", "user_id", postgresql_where=sa.text("wanted_since IS NOT NULL")
    ),
)
