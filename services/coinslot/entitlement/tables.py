"""The tables, as queries see them. Their constraints and defaults are in the migrations."""

from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coinslot.chassis.db.tables import Timestamp
from coinslot.chassis.db.typed_json import TypedJson

metadata = sa.MetaData()

# Whatever changes a user's entitlements locks this row first. A deleted user's row keeps only
# the id, so that a late event can't bring the user back.
members = sa.Table(
    "members",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("deleted", sa.Boolean),
    sa.Column("person_keys", ARRAY(sa.Text)),
    # Which of the welcome credit and the trial the person has had, on any of their accounts.
    sa.Column("benefits", ARRAY(sa.Text)),
    sa.Column("welcome_owed", sa.Boolean),
    # Null until auth has said. Once false it stays so, however late the news of the guest comes.
    sa.Column("guest", sa.Boolean),
    # The imported rows that the user has received in full.
    sa.Column("imports", ARRAY(sa.Uuid)),
    sa.Column("email", sa.Text),
    sa.Column("canonical_email", sa.Text),
    sa.Column("email_proved_at", Timestamp),
    # An invitation that was brought in time, and waits for its address to be proved.
    sa.Column("invite_digest", sa.Text),
    # The allowances last sent to the ledger: their version, their digest, and the user's tier then.
    sa.Column("version", sa.BigInteger),
    sa.Column("declared", sa.LargeBinary),
    sa.Column("tier", sa.Text),
    # The digest of the catalog at the last sync, and when the next sync is due.
    sa.Column("catalog", sa.LargeBinary),
    sa.Column("due_at", Timestamp),
)

# Benefits by person. It names no user, so it outlives a deletion without identifying anyone.
claims = sa.Table(
    "claims",
    metadata,
    sa.Column("person_key", sa.Text, primary_key=True),
    sa.Column("benefit", sa.Text, primary_key=True),
)

tier_grants = sa.Table(
    "tier_grants",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.FetchedValue()),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("source", sa.Text),
    sa.Column("tier", sa.Text),
    sa.Column("reason", sa.Text),
    sa.Column("standing", sa.Text),
    sa.Column("created_at", Timestamp),
    sa.Column("expires_at", Timestamp),
    # For the catalog's trial: whether `TrialStarted` has been published.
    sa.Column("announced", sa.Boolean, server_default=sa.FetchedValue()),
    # The rest are for what was bought at a store.
    sa.Column("version", sa.BigInteger),
    sa.Column("provider", sa.Text),
    sa.Column("product", sa.Text),
    sa.Column("renewed_at", Timestamp),
    sa.Column("period_end", Timestamp),
    sa.Column("cancel_at_period_end", sa.Boolean),
    sa.Column("paid_through", Timestamp),
    sa.Column("restarted_at", Timestamp),
    sa.Column("earlier_tiers", TypedJson(tuple[tuple[str, datetime], ...])),
    sa.Column("allowance_limits", JSONB(none_as_null=True)),
)

invitations = sa.Table(
    "invitations",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("canonical_email", sa.Text),
    sa.Column("expires_at", Timestamp),
)

plan_requests = sa.Table(
    "plan_requests",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.FetchedValue()),
    sa.Column("position", sa.BigInteger, sa.Identity()),
    sa.Column("user_id", sa.Uuid),
    sa.Column("tier", sa.Text),
    sa.Column("message", sa.Text),
    sa.Column("status", sa.Text),
    sa.Column("note", sa.Text),
    sa.Column("created_at", Timestamp),
    sa.Column("decided_at", Timestamp),
)

flags = sa.Table(
    "flags",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("description", sa.Text),
    sa.Column("enabled", sa.Boolean),
    sa.Column("percentage", sa.Double),
    sa.Column("expires_at", Timestamp),
)

flag_users = sa.Table(
    "flag_users",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("flag", sa.Text, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity()),
)
