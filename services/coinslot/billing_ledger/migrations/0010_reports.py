"""Sums of the journal for reports, and a record of trials. The service fills the sums."""

from alembic import op

revision = "0010"
down_revision = "0009"

_STATEMENTS = (
    """
    CREATE TABLE rollup (
        unread int8multirange NOT NULL,
        noted_position bigint NOT NULL,
        noted_at timestamptz NOT NULL
    )
    """,
    "INSERT INTO rollup VALUES ('{[1, 9223372036854775807)}', 0, now())",
    # The sums are `numeric`, because many accounts together can pass 64 bits.
    """
    CREATE TABLE use_by_item (
        span interval,
        starts_at timestamptz,
        unit text,
        item text,
        used_milli numeric NOT NULL,
        refunded_milli numeric NOT NULL,
        PRIMARY KEY (span, starts_at, unit, item)
    )
    """,
    """
    CREATE TABLE use_by_user (
        span interval,
        starts_at timestamptz,
        unit text,
        user_id uuid,
        used_milli numeric NOT NULL,
        PRIMARY KEY (span, starts_at, unit, user_id)
    )
    """,
    """
    CREATE TABLE outstanding_changes (
        span interval,
        starts_at timestamptz,
        unit text,
        kind text,
        change_milli numeric NOT NULL,
        PRIMARY KEY (span, starts_at, unit, kind)
    )
    """,
    "CREATE INDEX purchases_by_time ON purchases (purchased_at, position)",
    """
    CREATE TABLE trials (
        user_id uuid,
        provider text,
        started_at timestamptz,
        ends_at timestamptz NOT NULL,
        PRIMARY KEY (user_id, provider, started_at)
    )
    """,
    "CREATE INDEX trials_by_end ON trials (ends_at)",
    """
    INSERT INTO trials
    SELECT user_id, provider, renewed_at, period_end FROM paid_tiers
    WHERE standing = 'trialing' AND period_end IS NOT NULL
    UNION ALL
    SELECT user_id, 'apple',
        (facts ->> 'purchased_at')::timestamptz, (facts ->> 'expires_at')::timestamptz
    FROM apple_transactions
    WHERE (facts -> 'free_trial')::boolean AND facts ->> 'expires_at' IS NOT NULL
        AND user_id IS NOT NULL
    ON CONFLICT DO NOTHING
    """,
    # A Stripe trial that is already over has left no trace.
    """
    CREATE TABLE trials_recorded AS SELECT now() AS since
    WHERE EXISTS (
        SELECT FROM paid_tiers WHERE provider = 'stripe' AND subscription AND standing <> 'trialing'
    )
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
