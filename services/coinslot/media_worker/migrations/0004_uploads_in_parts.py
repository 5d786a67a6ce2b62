"""Uploads that can be resumed."""

from alembic import op

revision = "0004"
down_revision = "0003"

_SCHEMA = """
ALTER TABLE files
    ADD COLUMN linked_at timestamptz,
    ADD COLUMN parts_id text NOT NULL DEFAULT '';

UPDATE files SET linked_at = waiting.created_at
FROM (
    SELECT upload_key, created_at FROM clips WHERE file_key IS NULL AND deleted_at IS NULL
    UNION ALL
    SELECT upload_key, created_at FROM assets WHERE file_key IS NULL AND deleted_at IS NULL
) AS waiting
WHERE files.key = waiting.upload_key
"""


def upgrade() -> None:
    for statement in _SCHEMA.split(";"):
        op.execute(statement)
