"""The tables that the chassis keeps in every service's schema."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

Timestamp = sa.DateTime(timezone=True)

metadata = sa.MetaData()

outbox = sa.Table(
    "outbox",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False, unique=True),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("payload", sa.LargeBinary, nullable=False),
    sa.Column("headers", JSONB, nullable=False),
    sa.Column("claimed_until", Timestamp),
    sa.Column("written_at", Timestamp, nullable=False, server_default=sa.func.now()),
)

relayed = sa.Table(
    "relayed",
    metadata,
    sa.Column("position", sa.BigInteger, sa.Identity(), primary_key=True),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("payload", sa.LargeBinary, nullable=False),
    sa.Column("headers", JSONB, nullable=False),
    sa.Column("epoch", sa.Text, nullable=False),
    sa.Column("sequence", sa.BigInteger, nullable=False),
    sa.Column("relayed_at", Timestamp, nullable=False),
)

handled_events = sa.Table(
    "handled_events",
    metadata,
    sa.Column("consumer", sa.Text, primary_key=True),
    sa.Column("event_id", sa.Text, primary_key=True),
    sa.Column("handled_at", Timestamp, nullable=False, index=True),
)

dead_letters = sa.Table(
    "dead_letters",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    sa.Column("consumer", sa.Text, nullable=False),
    sa.Column("event_id", sa.Text, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("payload", sa.LargeBinary, nullable=False),
    sa.Column("headers", JSONB, nullable=False),
    sa.Column("error", sa.Text, nullable=False),
    sa.Column("failed_at", Timestamp, nullable=False),
    sa.UniqueConstraint("consumer", "event_id"),
)

periodic_work = sa.Table(
    "periodic_work",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("due_at", Timestamp, nullable=False),
)

call_counts = sa.Table(
    "call_counts",
    metadata,
    sa.Column("minute", sa.BigInteger, primary_key=True),
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("calls", sa.BigInteger, nullable=False),
)
