"""The tables of payments, as queries see them. Their constraints are in the migrations."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coinslot.billing_ledger.payments.records import EarlierTier
from coinslot.chassis.db.tables import Timestamp
from coinslot.chassis.db.typed_json import TypedJson

metadata = sa.MetaData()

inbox = sa.Table(
    "inbox",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.FetchedValue()),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("key", sa.Text),
    sa.Column("kind", sa.Text),
    sa.Column("type", sa.Text),
    sa.Column("user_id", sa.Uuid),
    sa.Column("fact", JSONB),
    sa.Column("complete", sa.Boolean),
    sa.Column("status", sa.Text),
    sa.Column("failures", sa.Integer),
    sa.Column("error", sa.Text),
    sa.Column("received_at", Timestamp),
    sa.Column("due_at", Timestamp),
)

purchases = sa.Table(
    "purchases",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("provider", sa.Text),
    sa.Column("key", sa.Text),
    sa.Column("user_id", sa.Uuid),
    sa.Column("product", sa.Text),
    sa.Column("quantity", sa.Integer),
    sa.Column("status", sa.Text),
    sa.Column("amount_milli", sa.BigInteger),
    sa.Column("currency", sa.Text),
    sa.Column("sandbox", sa.Boolean),
    sa.Column("purchased_at", Timestamp),
    sa.Column("credits", JSONB),
    sa.Column("tier", sa.Text),
    sa.Column("reversed_part", sa.BigInteger),
    sa.Column("reversed_whole", sa.BigInteger),
    sa.Column("reversed_as_of", sa.BigInteger),
)

paid_tiers = sa.Table(
    "paid_tiers",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("provider", sa.Text),
    sa.Column("key", sa.Text),
    sa.Column("user_id", sa.Uuid),
    sa.Column("version", sa.BigInteger),
    sa.Column("subscription", sa.Boolean),
    sa.Column("product", sa.Text),
    sa.Column("tier", sa.Text),
    sa.Column("standing", sa.Text),
    sa.Column("renewed_at", Timestamp),
    sa.Column("period_end", Timestamp),
    sa.Column("cancel_at_period_end", sa.Boolean),
    sa.Column("lapses_at", Timestamp),
    sa.Column("paid_through", Timestamp),
    sa.Column("restarted_at", Timestamp),
    sa.Column("earlier_tiers", TypedJson(tuple[EarlierTier, ...])),
    sa.Column("allowance_limits", JSONB(none_as_null=True)),
    sa.Column("next_product", sa.Text),
)

# What each sandbox purchase or period was allowed to give, in thousandths by unit.
sandbox_credit = sa.Table(
    "sandbox_credit",
    metadata,
    sa.Column("provider", sa.Text, primary_key=True),
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("user_id", sa.Uuid),
    sa.Column("credits", JSONB),
)

credit_codes = sa.Table(
    "credit_codes",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.FetchedValue()),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("code", sa.Text),
    sa.Column("credits", JSONB),
    sa.Column("expires_at", Timestamp),
    sa.Column("max_redemptions", sa.Integer),
    sa.Column("redemptions", sa.Integer),
)

reconciliations = sa.Table(
    "reconciliations",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity(), primary_key=True),
    sa.Column("started_at", Timestamp),
    sa.Column("finished_at", Timestamp),
    sa.Column("parts", ARRAY(sa.Text)),
    sa.Column("repair_count", sa.Integer),
    sa.Column("repairs", ARRAY(sa.Text)),
    sa.Column("ledger_faults", sa.Integer),
    sa.Column("problem_count", sa.Integer),
    sa.Column("problems", ARRAY(sa.Text)),
)
