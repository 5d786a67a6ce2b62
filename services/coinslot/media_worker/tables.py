"""The service's tables."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from coinslot.chassis.db.tables import Timestamp

metadata = sa.MetaData()

# Every stored object. Its row is written first, so that no crash can leave one unaccounted for.
files = sa.Table(
    "files",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("project_id", sa.Uuid),
    # The bytes that count against the tier's storage.
    sa.Column("counted_bytes", sa.BigInteger, nullable=False),
    sa.Column("delete_at", Timestamp),
    # For an upload that is still awaited: when its last link was given out.
    sa.Column("linked_at", Timestamp),
    # For an upload in parts: the store's name for the set of parts.
    sa.Column("parts_id", sa.Text, nullable=False, server_default=""),
)

projects = sa.Table(
    "projects",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    # The job whose edits, captions and transcript are in force.
    sa.Column("analysis_id", sa.Uuid),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("deleted_at", Timestamp),
)

clips = sa.Table(
    "clips",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("project_id", sa.Uuid, nullable=False),
    sa.Column("filename", sa.Text, nullable=False),
    sa.Column("size_bytes", sa.BigInteger, nullable=False),
    sa.Column("upload_key", sa.Text, nullable=False),
    # Until it is confirmed, its duration is 0 and it has no file and no footage.
    sa.Column("duration_ms", sa.Integer, nullable=False),
    sa.Column("file_key", sa.Text),
    sa.Column("footage", JSONB),
    sa.Column("proxy_key", sa.Text),
    sa.Column("waveform_key", sa.Text),
    sa.Column("thumbnail_key", sa.Text),
    # Why it was deleted at confirmation, for an app that asks again.
    sa.Column("refusal", sa.Text),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("deleted_at", Timestamp),
)


def _track(name: str, *columns: sa.Column[Any]) -> sa.Table:
    return sa.Table(
        name,
        metadata,
        sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
        sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
        sa.Column("project_id", sa.Uuid, nullable=False),
        # Null if the user added it.
        sa.Column("analysis_id", sa.Uuid),
        sa.Column("start_ms", sa.Integer, nullable=False),
        sa.Column("end_ms", sa.Integer, nullable=False),
        *columns,
    )


edits = _track(
    "edits",
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("enabled", sa.Boolean, nullable=False),
    sa.Column("asset_id", sa.Uuid),
    sa.Column("asset_offset_ms", sa.Integer, nullable=False),
    sa.Column("box", JSONB(none_as_null=True)),
    sa.Column("volume", sa.Double),
)

captions = _track("captions", sa.Column("text", sa.Text, nullable=False))

transcripts = sa.Table(
    "transcripts",
    metadata,
    sa.Column("clip_id", sa.Uuid, primary_key=True),
    sa.Column("analysis_id", sa.Uuid, primary_key=True),
    sa.Column("language", sa.Text, nullable=False),
    # `[start_ms, end_ms, text]`, from the start of the clip.
    sa.Column("words", JSONB, nullable=False),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid, nullable=False),
    # Null for a job that makes an asset.
    sa.Column("project_id", sa.Uuid),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("mode", sa.Text, nullable=False),
    sa.Column("task", sa.Text, nullable=False, server_default=""),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("priority", sa.SmallInteger, nullable=False),
    # The queue's order: the submission, less a head start for each level of priority.
    sa.Column("turn_at", Timestamp, nullable=False),
    # Pending: when to give up on it. Queued: when it may start. Running: when its lease ends.
    sa.Column("due_at", Timestamp, nullable=False),
    sa.Column("spec", JSONB, nullable=False),
    sa.Column("result", JSONB),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("fingerprint", sa.Text, nullable=False),
    # Thousandths, and the ids of their holds, by unit.
    sa.Column("costs", JSONB, nullable=False),
    sa.Column("holds", JSONB, nullable=False),
    sa.Column("cancellation_costs", JSONB(none_as_null=True), server_default="{}"),
    sa.Column("settled", sa.Boolean, nullable=False),
    sa.Column("attempts", sa.SmallInteger, nullable=False),
    sa.Column("progress", sa.Double, nullable=False),
    sa.Column("error_code", sa.Text, nullable=False),
    sa.Column("last_error", sa.Text, nullable=False),
    sa.Column("correlation_id", sa.Text, nullable=False),
    sa.Column("trace", JSONB, nullable=False),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("updated_at", Timestamp, nullable=False),
)

# `remote/predictions.py` explains these.
predictions = sa.Table(
    "predictions",
    metadata,
    sa.Column("job_id", sa.Uuid, primary_key=True),
    sa.Column("task", sa.Text, nullable=False),
    sa.Column("worker", sa.Uuid, nullable=False),
    # When the worker's lease ends. Null once the prediction has ended.
    sa.Column("due_at", Timestamp),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("submitted_at", Timestamp),
    sa.Column("began_at", Timestamp),
    sa.Column("ended_at", Timestamp),
    sa.Column("input_digest", sa.Text),
    sa.Column("handle", sa.Text),
    # A webhook has come that the worker has not noticed yet.
    sa.Column("cued", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("webhook_report", JSONB(none_as_null=True)),
    sa.Column("webhook_body_key", sa.Text),
)

assets = sa.Table(
    "assets",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("filename", sa.Text, nullable=False),
    sa.Column("description", sa.Text, nullable=False),
    sa.Column("size_bytes", sa.BigInteger, nullable=False),
    # Null if a job made it.
    sa.Column("upload_key", sa.Text),
    # Until it is confirmed, its kind is empty and it has no file.
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("duration_ms", sa.Integer, nullable=False),
    sa.Column("footage", JSONB),
    sa.Column("file_key", sa.Text),
    sa.Column("thumbnail_key", sa.Text),
    sa.Column("refusal", sa.Text),
    sa.Column("created_at", Timestamp, nullable=False),
    sa.Column("deleted_at", Timestamp),
)

drafts = sa.Table(
    "drafts",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("project_id", sa.Uuid, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("edit_overrides", JSONB, nullable=False),
    sa.Column("export_settings", JSONB, nullable=False),
    sa.Column("updated_at", Timestamp, nullable=False),
)

presets = sa.Table(
    "presets",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    sa.Column("user_id", sa.Uuid, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("settings", JSONB, nullable=False),
)

models = sa.Table(
    "models",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True),
    sa.Column("position", sa.BigInteger, sa.Identity(), nullable=False),
    # Null for a global model.
    sa.Column("project_id", sa.Uuid),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("base_url", sa.Text, nullable=False),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("sealed_key", sa.LargeBinary),
    sa.Column("is_default", sa.Boolean, nullable=False),
)
