"""The imports that each member has received."""

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.execute("ALTER TABLE members ADD COLUMN imports uuid[] NOT NULL DEFAULT '{}'")
