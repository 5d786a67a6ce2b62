"""RevenueCat's sales and customers, and users' consent to Apple's consumption requests."""

from alembic import op

revision = "0006"
down_revision = "0005"

_STATEMENTS = (
    "ALTER TABLE apple_transactions ADD transaction_id text",
    "CREATE INDEX apple_by_transaction ON apple_transactions (transaction_id)",
    "CREATE INDEX apple_by_user ON apple_transactions (user_id)",
    "CREATE TABLE revenuecat_transactions (LIKE apple_transactions INCLUDING ALL)",
    "CREATE TABLE revenuecat_renewals (LIKE apple_renewals INCLUDING ALL)",
    """
    CREATE TABLE revenuecat_customers (
        user_id uuid PRIMARY KEY,
        app_user_id text NOT NULL,
        read_at timestamptz NOT NULL,
        watched_until timestamptz NOT NULL
    )
    """,
    """
    CREATE TABLE apple_consumption_consents (
        user_id uuid PRIMARY KEY,
        given_at timestamptz NOT NULL
    )
    """,
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
