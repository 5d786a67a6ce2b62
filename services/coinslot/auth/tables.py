import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

root_secret = sa.Table(
    "root_secret", metadata, sa.Column("sealed", sa.LargeBinary, primary_key=True)
)

signing_keys = sa.Table(
    "signing_keys",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("sealed_key", sa.LargeBinary, nullable=False),
    sa.Column("signs_at", Timestamp, nullable=False),
)

# `accounts.users.User` says what the columns mean.
users = sa.Table(
    "users",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("email", sa.Text),
    sa.Column("mailbox", sa.Text),
    sa.Column("email_proved", sa.Boolean, nullable=False),
    sa.Column("password_hash", sa.Text),
    sa.Column("password_resets", sa.Integer, nullable=False),
    sa.Column("invite_digest", sa.Text, nullable=False),
    sa.Column("announced", sa.Text),
    sa.Column("suspension_reason", sa.Text),
    sa.Column("guest", sa.Boolean, nullable=False),
)

# Everyone who is or was a guest. The row outlasts the guest, so that a sign-in can be repeated.
guests = sa.Table(
    "guests",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    # The only sign-in that a guest ever has.
    sa.Column("sign_in_id", sa.Uuid, nullable=False),
    # The same as `id`, unless the guest has merged into another account.
    sa.Column("account_id", sa.Uuid, sa.ForeignKey(users.c.id), nullable=False),
    # Set when the search for idle guests learns that this one must be kept.
    sa.Column("has_paid", sa.Boolean, nullable=False),
)

identities = sa.Table(
    "identities",
    metadata,
    sa.Column("provider", sa.Text, primary_key=True),
    sa.Column("subject", sa.Text, primary_key=True),
    sa.Column("user_id", sa.Uuid, sa.ForeignKey(users.c.id), nullable=False),
    sa.Column("mailbox", sa.Text),
    sa.Column("person_keys", ARRAY(sa.Text), nullable=False),
    sa.Column("signed_in_at", Timestamp, nullable=False),
    sa.Column("mail_refused", sa.Boolean, nullable=False),
)

# Deleting a user clears `user_id`, and that is what queues the token for revocation.
apple_tokens = sa.Table(
    "apple_tokens",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    sa.Column("user_id", sa.Uuid, sa.ForeignKey(users.c.id)),
    sa.Column("client_id", sa.Text, nullable=False),
    sa.Column("sealed_token", sa.LargeBinary, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("retry_at", Timestamp),
)

redirect_flows = sa.Table(
    "redirect_flows",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("redirect_uri", sa.Text, nullable=False),
    sa.Column("app_state", sa.Text, nullable=False),
    sa.Column("app_challenge", sa.Text, nullable=False),
    sa.Column("invite_digest", sa.Text, nullable=False),
    sa.Column("expires_at", Timestamp, nullable=False),
    # Set when the browser comes back.
    sa.Column("app_code_digest", sa.Text),
    sa.Column("google_code", sa.Text),
)

# A user's key has a `user_id`, and a service's credential has `rpcs`.
api_keys = sa.Table(
    "api_keys",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid, sa.ForeignKey(users.c.id)),
    sa.Column("rpcs", ARRAY(sa.Text)),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("prefix", sa.Text, nullable=False),
    sa.Column("digest", sa.LargeBinary, nullable=False),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("expires_at", Timestamp),
    sa.Column("last_used_at", Timestamp),
)

sign_ins = sa.Table(
    "sign_ins",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    # The columns of `sign_ins.sign_ins.Holder`.
    sa.Column("holder_id", sa.Uuid, nullable=False),
    sa.Column("method", sa.Text, nullable=False),
    sa.Column("api_key_id", sa.Uuid),
    sa.Column("rpcs", ARRAY(sa.Text)),
    sa.Column("ends_at", Timestamp),
    # How often it has been refreshed, and when last.
    sa.Column("generation", sa.BigInteger, nullable=False),
    sa.Column("refreshed_at", Timestamp, nullable=False),
    # When its refresh token expires, and when the last of its access tokens does.
    sa.Column("expires_at", Timestamp, nullable=False),
    sa.Column("tokens_expire_at", Timestamp, nullable=False),
)

revocations = sa.Table(
    "revocations",
    metadata,
    sa.Column("sign_in_id", sa.Uuid, primary_key=True),
    sa.Column("until", Timestamp, nullable=False),
    # The transaction that wrote it.
    sa.Column("xid", sa.BigInteger, nullable=False, server_default=sa.FetchedValue()),
)

# Whoever was ever suspended, for the policy that the other services poll.
suspensions = sa.Table(
    "suspensions",
    metadata,
    sa.Column("user_id", sa.Uuid, sa.ForeignKey(users.c.id), primary_key=True),
    sa.Column("suspended", sa.Boolean, nullable=False),
    # The transaction that wrote it.
    sa.Column("xid", sa.BigInteger, nullable=False, server_default=sa.FetchedValue()),
)

rate_limits = sa.Table(
    "rate_limits",
    metadata,
    sa.Column("route", sa.Text, primary_key=True),
    sa.Column("tier", sa.Text, primary_key=True),
    sa.Column("per_minute", sa.Integer, nullable=False),
)

attempts = sa.Table(
    "attempts",
    metadata,
    sa.Column("subject", sa.Text, primary_key=True),
    # Empty for the count over all networks.
    sa.Column("network", sa.Text, primary_key=True),
    sa.Column("made", sa.Integer, nullable=False),
    sa.Column("resets_at", Timestamp, nullable=False),
)

administrators = sa.Table(
    "administrators",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("email", sa.Text, nullable=False),
    # Null once they are removed. The row stays, to give the audit log their name.
    sa.Column("password_hash", sa.Text),
    sa.Column("created_at", Timestamp, nullable=False),
)

audit_log = sa.Table(
    "audit_log",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity(), primary_key=True),
    sa.Column("admin_id", sa.Uuid),
    sa.Column("action", sa.Text, nullable=False),
    sa.Column("user_id", sa.Text, nullable=False),
    sa.Column("occurred_at", Timestamp, nullable=False),
    sa.Column("address", sa.Text, nullable=False),
    sa.Column("outcome", sa.Text, nullable=False),
    sa.Column("request", JSONB, nullable=False),
    sa.Column("before", JSONB, nullable=False),
    sa.Column("after", JSONB, nullable=False),
    sa.Column("support_id", sa.Text, nullable=False),
)

# `accounts.imported_users.ImportedUser` says what the columns mean.
imported_users = sa.Table(
    "imported_users",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("email_key", sa.Text),
    sa.Column("subject_key", sa.Text),
    sa.Column("email", sa.Text),
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("subject", sa.Text),
    sa.Column("tier", sa.Text, nullable=False),
    sa.Column("tier_ends_at", Timestamp),
    sa.Column("stripe_customer", sa.Text),
    sa.Column("credits_milli", JSONB, nullable=False),
    sa.Column("user_id", sa.Uuid),
)
