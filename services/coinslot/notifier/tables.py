"""Each table of personal data hangs from `recipients`, so that one delete erases a user."""

import sqlalchemy as sa

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

recipients = sa.Table(
    "recipients",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("deleted", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("email", sa.Text),
    sa.Column("email_proved_at", Timestamp),
    # Whether Apple's relay passes mail on to them, if they have an address there.
    sa.Column("forwarding", sa.Boolean, nullable=False, server_default=sa.true()),
    sa.Column("forwarding_changed_at", Timestamp),
    sa.Column("last_event", sa.BigInteger, nullable=False, server_default="0"),
    # The position of the last system-wide notification that was copied into their events.
    # Null until their first stream, before which there is nothing to resume.
    sa.Column("last_announcement", sa.BigInteger),
)

events = sa.Table(
    "events",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True),
    sa.Column("type", sa.Text, nullable=False),
    # One line of JSON, as it is sent.
    sa.Column("data", sa.Text, nullable=False),
    sa.Column("created_at", Timestamp, nullable=False),
)

notifications = sa.Table(
    "notifications",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    # Null is everyone.
    sa.Column("user_id", sa.Uuid),
    # The `Notification` as JSON, which is also the data of its event.
    sa.Column("content", sa.Text, nullable=False),
    sa.Column("expires_at", Timestamp, nullable=False),
)

notification_reads = sa.Table(
    "notification_reads",
    metadata,
    sa.Column("user_id", sa.Uuid, primary_key=True),
    sa.Column("notification_id", sa.Uuid, primary_key=True),
)

mail = sa.Table(
    "mail",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid),
    # Null is the user's proved address, as it is when the mail is sent.
    sa.Column("address", sa.Text),
    # The `MailRequested`, whose secrets are sealed.
    sa.Column("request", sa.LargeBinary, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("due_at", Timestamp, nullable=False),
)

conversations = sa.Table(
    "conversations",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("priority", sa.SmallInteger, nullable=False),
    sa.Column("last_author", sa.Text, nullable=False),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("updated_at", Timestamp, nullable=False),
)

messages = sa.Table(
    "messages",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("conversation_id", sa.Uuid, nullable=False),
    sa.Column("author", sa.Text, nullable=False),
    sa.Column("body", sa.Text, nullable=False),
    sa.Column("created_at", Timestamp, nullable=False),
)
