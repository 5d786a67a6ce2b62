"""Recipients, and their events, notifications, mail and support conversations."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Timestamp = sa.DateTime(timezone=True)


def _part_of(target: str, name: str, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, sa.Uuid, sa.ForeignKey(target, ondelete="CASCADE"), **options)


def upgrade() -> None:
    op.create_table(
        "recipients",
        sa.Column("user_id", sa.Uuid, primary_key=True),
        sa.Column("deleted", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("email", sa.Text),
        sa.Column("email_proved_at", Timestamp),
        sa.Column("forwarding", sa.Boolean, nullable=False, server_default=sa.true()),
        sa.Column("forwarding_changed_at", Timestamp),
        sa.Column("last_event", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("last_announcement", sa.BigInteger),
        sa.CheckConstraint("NOT deleted OR email IS NULL", "the_deleted_have_no_address"),
    )
    op.create_table(
        "events",
        _part_of("recipients.user_id", "user_id", primary_key=True),
        sa.Column("number", sa.BigInteger, primary_key=True),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("data", sa.Text, nullable=False),
        sa.Column("created_at", Timestamp, nullable=False, index=True),
    )
    op.create_table(
        "notifications",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
        _part_of("recipients.user_id", "user_id"),
        sa.Column("content", sa.Text, nullable=False),
        sa.Column("expires_at", Timestamp, nullable=False, index=True),
        sa.Index("notifications_by_user", "user_id", "position"),
        sa.Index("announcements", "position", postgresql_where=sa.text("user_id IS NULL")),
    )
    op.create_table(
        "notification_reads",
        _part_of("recipients.user_id", "user_id", primary_key=True),
        _part_of("notifications.id", "notification_id", primary_key=True, index=True),
    )
    op.create_table(
        "mail",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
        _part_of("recipients.user_id", "user_id", index=True),
        sa.Column("address", sa.Text),
        sa.Column("request", sa.LargeBinary, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
        sa.Column("created_at", Timestamp, nullable=False),
        sa.Column("due_at", Timestamp, nullable=False, index=True),
    )
    op.create_table(
        "conversations",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
        _part_of("recipients.user_id", "user_id", nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False, index=True),
        sa.Column("priority", sa.SmallInteger, nullable=False),
        sa.Column("last_author", sa.Text, nullable=False),
        sa.Column("created_at", Timestamp, nullable=False),
        sa.Column("updated_at", Timestamp, nullable=False),
        sa.CheckConstraint("status IN ('open', 'closed')", "known_status"),
        sa.Index("conversations_by_user", "user_id", "position"),
    )
    op.create_table(
        "messages",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
        _part_of("conversations.id", "conversation_id", nullable=False, index=True),
        sa.Column("author", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("created_at", Timestamp, nullable=False),
        sa.CheckConstraint("author IN ('user', 'admin')", "known_author"),
    )
