"""The webhooks' tables, as queries see them. Their constraints are in the migration."""

import sqlalchemy as sa

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

endpoints = sa.Table(
    "webhook_endpoints",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("url", sa.Text, nullable=False),
    # Empty is every type.
    sa.Column("types", sa.ARRAY(sa.Text), nullable=False),
    sa.Column("disabled", sa.Boolean, nullable=False, server_default=sa.false()),
    # The endpoint has asked us to slow down, and gets nothing before this time.
    sa.Column("paused_until", Timestamp),
    sa.Column("created_at", Timestamp, nullable=False),
)

secrets = sa.Table(
    "webhook_secrets",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity(), primary_key=True),
    sa.Column("endpoint_id", sa.Uuid, nullable=False),
    sa.Column("sealed", sa.LargeBinary, nullable=False),
    # Null until a rotation replaces the secret.
    sa.Column("expires_at", Timestamp),
)

deliveries = sa.Table(
    "webhook_deliveries",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("endpoint_id", sa.Uuid, nullable=False),
    # The row is erased with this user. Null for `user.deleted`, which must outlive the erasure.
    sa.Column("user_id", sa.Uuid),
    sa.Column("type", sa.Text, nullable=False),
    sa.Column("body", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("last_result", sa.Text, nullable=False, server_default=""),
    sa.Column("last_attempt_at", Timestamp),
    sa.Column("created_at", Timestamp, nullable=False),
    # When the delivery was made or last replayed. The day of retries counts from here.
    sa.Column("queued_at", Timestamp, nullable=False),
    # Null unless the delivery is pending.
    sa.Column("due_at", Timestamp),
)
