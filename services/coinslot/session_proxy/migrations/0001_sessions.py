"""Sessions."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "sessions",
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
        sa.Column("carried_us", sa.BigInteger),
        sa.Column("start_us", sa.BigInteger),
        sa.Column("activity_us", sa.BigInteger),
        sa.Column("active_at", Timestamp),
        sa.Column("scaledown_window", sa.Interval),
        sa.Column("jam_running", sa.Boolean),
        sa.Column("unreachable_since", Timestamp),
        sa.Column("readings_sent", sa.BigInteger, nullable=False),
        sa.Column("last_receipt", sa.BigInteger, nullable=False),
        sa.Column("billed_at", sa.DateTime(timezone=True)),
        sa.Column("charged_milli", sa.BigInteger, nullable=False),
        sa.Column("funds_milli", sa.BigInteger, nullable=False),
        sa.Column("warning", sa.Text, nullable=False),
        sa.Column("grace_ends_at", Timestamp),
        sa.Column("close_reason", sa.Text),
        sa.Column("closed_at", Timestamp),
        sa.CheckConstraint("state IN ('queued', 'warming', 'active', 'closed')", "known_state"),
        sa.CheckConstraint(
            "(state = 'closed') = (close_reason IS NOT NULL)", "closed_for_a_reason"
        ),
        sa.CheckConstraint("holds_slot OR state IN ('queued', 'closed')", "no_gpu_without_a_slot"),
        sa.CheckConstraint("(due_at IS NULL) = (settled AND NOT holds_slot)", "due_until_done"),
    )
    op.create_index("sessions_by_user", "sessions", ["user_id", "position"])
    for name, column, unique, where in (
        ("one_open_session", "user_id", True, "state <> 'closed'"),
        ("sessions_due", "due_at", False, "due_at IS NOT NULL"),
        ("sessions_in_slots", "id", False, "holds_slot"),
        ("sessions_queued", "position", False, "state = 'queued'"),
    ):
        op.create_index(name, "sessions", [column], unique=unique, postgresql_where=sa.text(where))
