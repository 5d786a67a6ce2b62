"""Tasks: jobs that run on other servers."""

from alembic import op

revision = "0003"
down_revision = "0002"

_SCHEMA = """
ALTER TABLE jobs
    ADD COLUMN task text NOT NULL DEFAULT '',
    ADD COLUMN cancellation_costs jsonb DEFAULT '{}';
CREATE INDEX jobs_queued_by_task ON jobs (task, turn_at, position) WHERE status = 'queued';

CREATE TABLE predictions (
    job_id uuid PRIMARY KEY,
    task text NOT NULL,
    worker uuid NOT NULL,
    due_at timestamptz,
    created_at timestamptz NOT NULL,
    submitted_at timestamptz,
    began_at timestamptz,
    ended_at timestamptz,
    input_digest text,
    handle text,
    cued boolean NOT NULL DEFAULT false,
    webhook_report jsonb,
    webhook_body_key text
);
CREATE INDEX predictions_open ON predictions (task, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX predictions_ended ON predictions (ended_at) WHERE ended_at IS NOT NULL
"""


def upgrade() -> None:
    for statement in _SCHEMA.split(";"):
        op.execute(statement)
