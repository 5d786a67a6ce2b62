"""Customers, their resources and activities, and the items, invoices and payments that follow."""

from alembic import op

revision = "0003"
down_revision = "0002"

_STATEMENTS = (
    """
    CREATE TABLE customers (
        user_id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
        status text NOT NULL CHECK (status IN ('approved', 'withdrawn', 'churned', 'deleted')),
        currency text NOT NULL,
        anchored_at timestamptz NOT NULL,
        period integer NOT NULL,
        renews_at timestamptz,
        changed_at timestamptz NOT NULL,
        churned_at timestamptz
    )
    """,
    "CREATE INDEX customers_due ON customers (renews_at)",
    """
    CREATE TABLE resources (
        id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
        user_id uuid NOT NULL REFERENCES customers,
        plan text NOT NULL,
        label text NOT NULL,
        price_minor bigint NOT NULL CHECK (price_minor >= 0),
        currency text NOT NULL,
        time_included boolean NOT NULL,
        status text NOT NULL CHECK (status IN ('pending', 'active', 'inactive', 'suspended')),
        version integer NOT NULL,
        created_at timestamptz NOT NULL,
        changed_at timestamptz NOT NULL,
        resend_at timestamptz,
        sync_error text NOT NULL
    )
    """,
    "CREATE INDEX resources_by_user ON resources (user_id, position)",
    "CREATE UNIQUE INDEX one_slot ON resources (user_id) WHERE status IN ('pending', 'active')",
    "CREATE INDEX resources_out_of_sync ON resources (resend_at) WHERE resend_at IS NOT NULL",
    """
    CREATE TABLE activities (
        position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        user_id uuid NOT NULL REFERENCES customers,
        resource_id uuid NOT NULL REFERENCES resources,
        version integer NOT NULL,
        kind text NOT NULL,
        plan text NOT NULL,
        label text NOT NULL,
        status text NOT NULL,
        rate_minor bigint NOT NULL,
        rate_before_minor bigint NOT NULL,
        occurred_at timestamptz NOT NULL,
        billed boolean NOT NULL DEFAULT false,
        UNIQUE (resource_id, version)
    )
    """,
    "CREATE INDEX activities_unbilled ON activities (user_id) WHERE NOT billed",
    """
    CREATE TABLE invoices (
        id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
        user_id uuid NOT NULL REFERENCES customers,
        period integer NOT NULL,
        total_minor bigint NOT NULL CHECK (total_minor > 0),
        currency text NOT NULL,
        opened_at timestamptz NOT NULL,
        grace_ends_at timestamptz NOT NULL,
        paid_at timestamptz CHECK (paid_at >= opened_at),
        voided_at timestamptz CHECK (voided_at >= opened_at),
        status text GENERATED ALWAYS AS (
            CASE WHEN paid_at IS NOT NULL THEN 'paid'
                WHEN voided_at IS NOT NULL THEN 'void' ELSE 'open' END
        ) STORED,
        method text,
        pay_key uuid NOT NULL DEFAULT gen_random_uuid(),
        intent_id text,
        card_error text NOT NULL DEFAULT '',
        tries integer NOT NULL DEFAULT 0,
        try_at timestamptz,
        UNIQUE (user_id, period),
        CHECK (paid_at IS NULL OR voided_at IS NULL),
        CHECK ((paid_at IS NULL) = (method IS NULL)),
        CHECK ((try_at IS NULL) = (paid_at IS NOT NULL OR voided_at IS NOT NULL))
    )
    """,
    "CREATE INDEX invoices_due ON invoices (try_at) WHERE try_at IS NOT NULL",
    """
    CREATE FUNCTION refuse_to_reopen() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        RAISE 'an invoice only moves forward, from open to paid or void';
    END $$
    """,
    """
    CREATE TRIGGER forward_only BEFORE UPDATE OF opened_at, paid_at, voided_at, method ON invoices
    FOR EACH ROW WHEN (OLD.status <> 'open' OR NEW.opened_at <> OLD.opened_at)
    EXECUTE FUNCTION refuse_to_reopen()
    """,
    """
    CREATE TABLE invoice_payments (
        position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        invoice_id uuid NOT NULL REFERENCES invoices,
        method text NOT NULL CHECK (method IN ('card', 'lightning', 'manual')),
        reference text NOT NULL,
        received_at timestamptz NOT NULL,
        UNIQUE (method, reference)
    )
    """,
    "CREATE INDEX invoice_payments_by_invoice ON invoice_payments (invoice_id)",
    """
    CREATE TABLE invoice_items (
        position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        user_id uuid NOT NULL REFERENCES customers,
        kind text NOT NULL CHECK (kind IN ('proration', 'renewal', 'overpayment')),
        description text NOT NULL,
        amount_minor bigint NOT NULL CHECK (amount_minor <> 0),
        currency text NOT NULL,
        starts_at timestamptz NOT NULL,
        ends_at timestamptz NOT NULL,
        resource_id uuid REFERENCES resources,
        activity bigint UNIQUE REFERENCES activities,
        payment bigint UNIQUE REFERENCES invoice_payments,
        invoice_id uuid REFERENCES invoices,
        CHECK ((kind = 'proration') = (activity IS NOT NULL)),
        CHECK ((kind = 'overpayment') = (payment IS NOT NULL))
    )
    """,
    """
    CREATE UNIQUE INDEX one_renewal_each ON invoice_items (resource_id, starts_at)
    WHERE kind = 'renewal'
    """,
    "CREATE INDEX items_outstanding ON invoice_items (user_id) WHERE invoice_id IS NULL",
    "CREATE INDEX items_by_invoice ON invoice_items (invoice_id) WHERE invoice_id IS NOT NULL",
    """
    CREATE TABLE lightning_requests (
        hash text PRIMARY KEY,
        invoice_id uuid NOT NULL REFERENCES invoices,
        bolt11 text NOT NULL,
        satoshis bigint NOT NULL CHECK (satoshis > 0),
        rate numeric NOT NULL,
        expires_at timestamptz NOT NULL,
        watched boolean NOT NULL DEFAULT true
    )
    """,
    "CREATE INDEX lightning_watched ON lightning_requests (invoice_id) WHERE watched",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
