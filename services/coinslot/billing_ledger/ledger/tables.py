"""The ledger's tables, as queries see them. Their constraints are in the migrations."""

from enum import StrEnum

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from coinslot.billing_ledger.ledger.rules.charges import ChargeKind
from coinslot.billing_ledger.ledger.rules.grants import GrantKind
from coinslot.billing_ledger.ledger.rules.journal import Book, EntryKind
from coinslot.billing_ledger.ledger.rules.periods import Period
from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()


def _one_of(names: type[StrEnum]) -> sa.Enum:
    return sa.Enum(names, native_enum=False, length=None, values_callable=lambda n: [*map(str, n)])


accounts = sa.Table(
    "accounts",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("unit", sa.Text, primary_key=True),
    sa.Column("available_milli", sa.BigInteger),
    sa.Column("held_milli", sa.BigInteger),
    sa.Column("debt_milli", sa.BigInteger),
    sa.Column("resets_at", Timestamp),
    sa.Column("expires_at", Timestamp),
    sa.Column("due_at", Timestamp),
    # Whether this is the account of a guest who has merged, and whether anything is left in it.
    sa.Column("merged", sa.Boolean, server_default=sa.FetchedValue()),
    sa.Column("awaits_transfer", sa.Boolean, server_default=sa.FetchedValue()),
)

# Everyone who is or was a guest.
guests = sa.Table(
    "guests",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    # Null until they sign in. It is the same as `id`, unless they merged into another account.
    sa.Column("account_id", sa.Uuid),
)

grants = sa.Table(
    "grants",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("unit", sa.Text),
    sa.Column("kind", _one_of(GrantKind)),
    sa.Column("amount_milli", sa.BigInteger),
    sa.Column("expires_at", Timestamp),
    sa.Column("period", _one_of(Period)),
    sa.Column("anchor", Timestamp),
    sa.Column("reason", sa.Text),
    sa.Column("reference", sa.Text),
    sa.Column("free_milli", sa.BigInteger),
    sa.Column("cycle", sa.Integer),
    sa.Column("renews_at", Timestamp),
    sa.Column("clawback_id", sa.Uuid),
    sa.Column("allowance", sa.Text),
    sa.Column("drains_first", sa.Boolean),
    sa.Column("excess_milli", sa.BigInteger),
    sa.Column("renewed_at", Timestamp),
    sa.Column("paid_through", Timestamp),
    sa.Column("refill_withheld", sa.Boolean),
    sa.Column("next_amount_milli", sa.BigInteger),
    sa.Column("carried_milli", sa.BigInteger),
    sa.Column("in_play", sa.Boolean, server_default=sa.FetchedValue()),
)

charges = sa.Table(
    "charges",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("unit", sa.Text),
    sa.Column("kind", _one_of(ChargeKind)),
    sa.Column("reason", sa.Text),
    sa.Column("reference", sa.Text),
    sa.Column("earmarks", JSONB),
    sa.Column("expires_at", Timestamp),
    sa.Column("charged_milli", sa.BigInteger),
    sa.Column("refunded_milli", sa.BigInteger),
    sa.Column("owed_milli", sa.BigInteger),
    sa.Column("ended", sa.Boolean),
    sa.Column("used_milli", sa.BigInteger),
    sa.Column("sequence", sa.BigInteger),
    sa.Column("lenient", sa.Boolean),
    sa.Column("waived_milli", sa.BigInteger),
    sa.Column("asked_milli", sa.BigInteger),
    sa.Column("in_play", sa.Boolean, server_default=sa.FetchedValue()),
)

journal = sa.Table(
    "journal",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity(), primary_key=True),
    sa.Column("id", sa.Uuid, server_default=sa.FetchedValue()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("unit", sa.Text),
    sa.Column("kind", _one_of(EntryKind)),
    sa.Column("source", _one_of(Book)),
    sa.Column("target", _one_of(Book)),
    sa.Column("amount_milli", sa.BigInteger),
    sa.Column("grant_id", sa.Uuid),
    sa.Column("cycle", sa.Integer),
    sa.Column("charge_id", sa.Uuid),
    sa.Column("reason", sa.Text),
    sa.Column("reference", sa.Text),
    sa.Column("created_at", Timestamp),
)

allowance_versions = sa.Table(
    "allowance_versions",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("version", sa.BigInteger),
)

receipts = sa.Table(
    "receipts",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("request_digest", sa.LargeBinary),
    sa.Column("reply", sa.LargeBinary),
    sa.Column("created_at", Timestamp),
)
