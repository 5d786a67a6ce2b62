"""The payment inbox, purchases, paid tiers and credit codes, and what each store needs."""

from alembic import op

revision = "0002"
down_revision = "0001"

_STATEMENTS = (
    """
    CREATE TABLE inbox (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
        key text NOT NULL UNIQUE,
        kind text NOT NULL,
        type text NOT NULL,
        user_id uuid,
        fact jsonb NOT NULL,
        complete boolean NOT NULL,
        status text NOT NULL DEFAULT 'pending'
            CHECK (status IN ('pending', 'done', 'refused', 'parked')),
        failures integer NOT NULL DEFAULT 0,
        error text NOT NULL DEFAULT '',
        received_at timestamptz NOT NULL,
        due_at timestamptz NOT NULL
    )
    """,
    "CREATE INDEX inbox_due ON inbox (complete, due_at) WHERE status = 'pending'",
    "CREATE INDEX inbox_parked ON inbox (position) WHERE status = 'parked'",
    "CREATE INDEX inbox_by_user ON inbox (user_id, status) WHERE user_id IS NOT NULL",
    """
    CREATE TABLE purchases (
        id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY,
        provider text NOT NULL,
        key text NOT NULL,
        user_id uuid NOT NULL,
        product text NOT NULL,
        quantity integer NOT NULL CHECK (quantity > 0),
        status text NOT NULL CHECK (status IN ('pending', 'failed', 'paid')),
        amount_milli bigint NOT NULL,
        currency text NOT NULL,
        sandbox boolean NOT NULL,
        purchased_at timestamptz NOT NULL,
        credits jsonb NOT NULL,
        tier text,
        reversed_part bigint NOT NULL,
        reversed_whole bigint NOT NULL CHECK (reversed_whole > 0),
        reversed_as_of bigint NOT NULL,
        CHECK (reversed_part BETWEEN 0 AND reversed_whole),
        UNIQUE (provider, key)
    )
    """,
    "CREATE INDEX purchases_by_user ON purchases (user_id, position)",
    """
    CREATE TABLE paid_tiers (
        id uuid PRIMARY KEY,
        provider text NOT NULL,
        key text NOT NULL,
        user_id uuid NOT NULL,
        version bigint NOT NULL,
        subscription boolean NOT NULL,
        product text NOT NULL,
        tier text NOT NULL,
        standing text NOT NULL CHECK (standing IN ('active', 'trialing', 'past_due', 'ended')),
        renewed_at timestamptz NOT NULL,
        period_end timestamptz,
        cancel_at_period_end boolean NOT NULL,
        lapses_at timestamptz,
        UNIQUE (provider, key, user_id)
    )
    """,
    "CREATE INDEX paid_tiers_by_user ON paid_tiers (user_id)",
    """
    CREATE TABLE credit_codes (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
        code text NOT NULL UNIQUE,
        credits jsonb NOT NULL,
        expires_at timestamptz,
        max_redemptions integer,
        redemptions integer NOT NULL DEFAULT 0 CHECK (redemptions <= max_redemptions)
    )
    """,
    "CREATE TABLE deleted_users (user_id uuid PRIMARY KEY)",
    """
    CREATE TABLE reconciliations (
        position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        started_at timestamptz NOT NULL,
        finished_at timestamptz NOT NULL,
        parts text[] NOT NULL,
        repair_count integer NOT NULL,
        repairs text[] NOT NULL,
        ledger_faults integer NOT NULL,
        problem_count integer NOT NULL,
        problems text[] NOT NULL
    )
    """,
    """
    CREATE TABLE apple_transactions (
        key text PRIMARY KEY,
        original_id text NOT NULL,
        user_id uuid,
        facts jsonb NOT NULL
    )
    """,
    "CREATE INDEX apple_transactions_by_original ON apple_transactions (original_id)",
    "CREATE TABLE apple_renewals (original_id text PRIMARY KEY, facts jsonb NOT NULL)",
    """
    CREATE TABLE stripe_customers (
        id text PRIMARY KEY,
        user_id uuid NOT NULL,
        current boolean NOT NULL
    )
    """,
    "CREATE UNIQUE INDEX stripe_customers_current ON stripe_customers (user_id) WHERE current",
    "CREATE SEQUENCE stripe_tickets",
    """
    CREATE TABLE stripe_subscriptions (
        id text PRIMARY KEY,
        ticket bigint NOT NULL,
        fingerprint text NOT NULL,
        seen_ticket bigint NOT NULL
    )
    """,
    """
    CREATE TABLE stripe_usage (
        user_id uuid,
        unit text,
        unreported_milli bigint NOT NULL DEFAULT 0,
        PRIMARY KEY (user_id, unit)
    )
    """,
    "CREATE INDEX stripe_usage_to_report ON stripe_usage (unit) WHERE unreported_milli >= 1000",
    # It counts usage in the charge's own transaction, with no word of Stripe in the ledger.
    """
    CREATE FUNCTION count_stripe_usage() RETURNS trigger LANGUAGE plpgsql
    SET search_path FROM CURRENT AS $$
    BEGIN
        UPDATE stripe_usage
        SET unreported_milli = unreported_milli
            + (NEW.charged_milli - NEW.refunded_milli - NEW.waived_milli)
            - CASE WHEN OLD.ended THEN OLD.charged_milli - OLD.refunded_milli - OLD.waived_milli
                ELSE 0 END
        WHERE user_id = NEW.user_id AND unit = NEW.unit;
        RETURN NULL;
    END
    $$
    """,
    """
    CREATE TRIGGER count_stripe_usage AFTER INSERT OR UPDATE ON charges
    FOR EACH ROW WHEN (NEW.ended AND NEW.kind <> 'clawback') EXECUTE FUNCTION count_stripe_usage()
    """,
    """
    CREATE TABLE stripe_meter_events (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        customer_id text NOT NULL REFERENCES stripe_customers,
        unit text NOT NULL,
        value bigint NOT NULL CHECK (value > 0),
        used_at timestamptz NOT NULL,
        sent boolean NOT NULL DEFAULT false,
        first_tried_at timestamptz,
        due_at timestamptz NOT NULL
    )
    """,
    "CREATE INDEX stripe_meter_events_due ON stripe_meter_events (due_at) WHERE NOT sent",
    "CREATE INDEX stripe_meter_events_by_meter ON stripe_meter_events (customer_id, unit)",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
