"""Guests, and which account each has become."""

from alembic import op

revision = "0004"
down_revision = "0003"

_STATEMENTS = (
    "ALTER TABLE users ADD guest boolean NOT NULL DEFAULT false",
    "CREATE INDEX guests_by_age ON users (created_at) WHERE guest",
    """
    CREATE TABLE guests (
        id uuid PRIMARY KEY,
        sign_in_id uuid NOT NULL UNIQUE,
        account_id uuid NOT NULL REFERENCES users ON DELETE CASCADE,
        has_paid boolean NOT NULL DEFAULT false
    )
    """,
    "CREATE INDEX guests_by_account ON guests (account_id)",
)


def upgrade() -> None:
    for statement in _STATEMENTS:
        op.execute(statement)
