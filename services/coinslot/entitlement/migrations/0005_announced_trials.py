"""Which trials have been published as an event."""

from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.execute("ALTER TABLE tier_grants ADD announced boolean NOT NULL DEFAULT false")
    op.execute("""
        CREATE INDEX trials_to_announce ON tier_grants (id) WHERE source = 'trial' AND NOT announced
    """)
