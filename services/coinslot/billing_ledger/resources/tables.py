"""The tables of resources, as queries see them. Their constraints are in the migrations."""

import sqlalchemy as sa

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

customers = sa.Table(
    "customers",
    metadata,
    sa.Column("user_id", sa.Uuid),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("status", sa.Text),
    sa.Column("currency", sa.Text),
    sa.Column("anchored_at", Timestamp),
    # The last one that was renewed, counted from 0 at the anchor.
    sa.Column("period", sa.Integer),
    sa.Column("renews_at", Timestamp),
    # The last change or renewal. No later change is dated before it.
    sa.Column("changed_at", Timestamp),
    sa.Column("churned_at", Timestamp),
)

resources = sa.Table(
    "resources",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("plan", sa.Text),
    sa.Column("label", sa.Text),
    sa.Column("price_minor", sa.BigInteger),
    sa.Column("currency", sa.Text),
    sa.Column("time_included", sa.Boolean),
    sa.Column("status", sa.Text),
    sa.Column("version", sa.Integer),
    sa.Column("created_at", Timestamp),
    sa.Column("changed_at", Timestamp),
    # When to tell session-proxy again. Null once it is in sync.
    sa.Column("resend_at", Timestamp),
    sa.Column("sync_error", sa.Text),
)

activities = sa.Table(
    "activities",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("resource_id", sa.Uuid),
    sa.Column("version", sa.Integer),
    sa.Column("kind", sa.Text),
    sa.Column("plan", sa.Text),
    sa.Column("label", sa.Text),
    sa.Column("status", sa.Text),
    sa.Column("rate_minor", sa.BigInteger),
    sa.Column("rate_before_minor", sa.BigInteger),
    sa.Column("occurred_at", Timestamp),
    # Set in the transaction that writes its item, or finds that it needs none.
    sa.Column("billed", sa.Boolean),
)
