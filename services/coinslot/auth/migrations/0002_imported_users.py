"""Users who were imported from another system."""

from alembic import op

revision = "0002"
down_revision = "0001"

_STATEMENTS = (
    """
    CREATE TABLE imported_users (
        id uuid PRIMARY KEY,
        position bigint GENERATED ALWAYS AS IDENTITY,
        email_key text UNIQUE,
        subject_key text UNIQUE,
        email text,
        provider text NOT NULL,
        subject text,
        tier text NOT NULL,
        tier_ends_at timestamptz,
        stripe_customer text UNIQUE,
        credits_milli jsonb NOT NULL,
        user_id uuid,
        CHECK (email_key IS NOT NULL OR subject_key IS NOT NULL),
        CHECK (user_id IS NULL OR (email IS NULL AND subject IS NULL))
    )
    """,
    "CREATE INDEX imported_users_by_user ON imported_users (user_id) WHERE user_id IS NOT NULL",
    "CREATE INDEX imported_users_waiting ON imported_users (position) WHERE user_id IS NULL",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
