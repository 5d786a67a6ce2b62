"""Accounts, grants, charges, the append-only journal, and receipts for idempotency keys."""

from alembic import op

revision = "0001"
down_revision = None

_STATEMENTS = (
    """
    CREATE TABLE accounts (
        user_id uuid,
        unit text,
        available_milli bigint NOT NULL DEFAULT 0 CHECK (available_milli >= 0),
        held_milli bigint NOT NULL DEFAULT 0 CHECK (held_milli >= 0),
        debt_milli bigint NOT NULL DEFAULT 0 CHECK (debt_milli >= 0),
        resets_at timestamptz,
        expires_at timestamptz,
        due_at timestamptz,
        PRIMARY KEY (user_id, unit)
    )
    """,
    # `in_play` keeps an account's past out of its loads. As a column it seldom changes, so most
    # updates touch no index, which they would if the index named the amounts.
    """
    CREATE TABLE charges (
        id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY,
        user_id uuid NOT NULL,
        unit text NOT NULL,
        kind text NOT NULL CHECK (kind IN ('debit', 'hold', 'meter', 'clawback')),
        reason text NOT NULL,
        reference text NOT NULL,
        earmarks jsonb NOT NULL CHECK (jsonb_typeof(earmarks) = 'array'),
        expires_at timestamptz,
        charged_milli bigint NOT NULL CHECK (charged_milli >= 0),
        refunded_milli bigint NOT NULL CHECK (refunded_milli >= 0),
        owed_milli bigint NOT NULL CHECK (owed_milli >= 0),
        ended boolean NOT NULL,
        used_milli bigint NOT NULL,
        sequence bigint NOT NULL,
        lenient boolean NOT NULL,
        waived_milli bigint NOT NULL CHECK (waived_milli >= 0),
        in_play boolean GENERATED ALWAYS AS (earmarks <> '[]' OR owed_milli > 0) STORED,
        FOREIGN KEY (user_id, unit) REFERENCES accounts
    )
    """,
    "CREATE INDEX charges_by_account ON charges (user_id, unit, in_play)",
    """
    CREATE TABLE grants (
        id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY,
        user_id uuid NOT NULL,
        unit text NOT NULL,
        kind text NOT NULL CHECK (kind IN ('renewable', 'expiring', 'permanent', 'accumulating')),
        amount_milli bigint NOT NULL CHECK (amount_milli >= (allowance = '')::int),
        expires_at timestamptz,
        period text CHECK (period IN ('day', 'week', 'month', 'year')),
        anchor timestamptz,
        reason text NOT NULL,
        reference text NOT NULL,
        free_milli bigint NOT NULL CHECK (free_milli >= 0),
        cycle integer NOT NULL,
        renews_at timestamptz,
        clawback_id uuid REFERENCES charges,
        allowance text NOT NULL,
        drains_first boolean NOT NULL,
        excess_milli bigint NOT NULL CHECK (excess_milli >= 0),
        renewed_at timestamptz,
        in_play boolean GENERATED ALWAYS AS (free_milli > 0 OR renews_at IS NOT NULL) STORED,
        FOREIGN KEY (user_id, unit) REFERENCES accounts
    )
    """,
    "CREATE INDEX grants_by_account ON grants (user_id, unit, in_play)",
    "CREATE UNIQUE INDEX one_allowance ON grants (user_id, unit, allowance) WHERE allowance <> ''",
    "CREATE TABLE allowance_versions (user_id uuid PRIMARY KEY, version bigint NOT NULL)",
    """
    CREATE TABLE journal (
        position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        id uuid NOT NULL DEFAULT gen_random_uuid(),
        user_id uuid NOT NULL,
        unit text NOT NULL,
        kind text NOT NULL,
        source text NOT NULL,
        target text NOT NULL CHECK (target <> source),
        amount_milli bigint NOT NULL CHECK (amount_milli > 0),
        grant_id uuid REFERENCES grants,
        cycle integer,
        charge_id uuid REFERENCES charges,
        reason text NOT NULL,
        reference text NOT NULL,
        created_at timestamptz NOT NULL,
        CHECK (num_nonnulls(grant_id, cycle) = 2 * ('grant' IN (source, target))::int),
        CHECK (charge_id IS NOT NULL OR kind IN ('grant', 'reset', 'expiry'))
    )
    """,
    "CREATE INDEX journal_by_user ON journal (user_id, position)",
    "CREATE INDEX journal_by_charge ON journal (charge_id) WHERE charge_id IS NOT NULL",
    """
    CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        RAISE restrict_violation USING MESSAGE = TG_TABLE_NAME || ' is append-only';
    END
    $$
    """,
    """
    CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON journal
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()
    """,
    # Otherwise a session could step around it by calling itself a replica.
    "ALTER TABLE journal ENABLE ALWAYS TRIGGER append_only",
    """
    CREATE TABLE receipts (
        user_id uuid,
        key text,
        request_digest bytea NOT NULL,
        reply bytea,
        created_at timestamptz NOT NULL,
        PRIMARY KEY (user_id, key)
    )
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
