"""Webhook endpoints, their secrets and the delivery log."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

Timestamp = sa.DateTime(timezone=True)


def _endpoint_id() -> sa.Column[Any]:
    owner = sa.ForeignKey("webhook_endpoints.id", ondelete="CASCADE")
    return sa.Column("endpoint_id", sa.Uuid, owner, nullable=False)


def upgrade() -> None:
    op.create_table(
        "webhook_endpoints",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("types", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("disabled", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("paused_until", Timestamp),
        sa.Column("created_at", Timestamp, nullable=False),
    )
    op.create_table(
        "webhook_secrets",
        sa.Column("position", sa.BigInteger, sa.Identity(), primary_key=True),
        _endpoint_id(),
        sa.Column("sealed", sa.LargeBinary, nullable=False),
        sa.Column("expires_at", Timestamp),
    )
    user = sa.ForeignKey("recipients.user_id", ondelete="CASCADE")
    op.create_table(
        "webhook_deliveries",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False, index=True),
        _endpoint_id(),
        sa.Column("user_id", sa.Uuid, user, index=True),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("last_result", sa.Text, nullable=False, server_default=""),
        sa.Column("last_attempt_at", Timestamp),
        sa.Column("created_at", Timestamp, nullable=False),
        sa.Column("queued_at", Timestamp, nullable=False, index=True),
        sa.Column("due_at", Timestamp),
        sa.CheckConstraint("status IN ('pending', 'delivered', 'failed')", "known_status"),
        sa.CheckConstraint("(status = 'pending') = (due_at IS NOT NULL)", "the_pending_are_due"),
        sa.Index("webhook_deliveries_by_status", "endpoint_id", "status", "position"),
        sa.Index(
            "webhook_deliveries_due",
            "endpoint_id",
            "due_at",
            "position",
            postgresql_where=sa.text("due_at IS NOT NULL"),
        ),
    )
