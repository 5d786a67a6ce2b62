"""Indexes for administrators' lists of every user's jobs."""

from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.execute("CREATE INDEX jobs_by_position ON jobs (position)")
    op.execute("CREATE INDEX jobs_by_time ON jobs (created_at)")
