"""What a user's export holds of this service. A new table about users gets a line here."""

from functools import partial

import sqlalchemy as sa

from coinslot.chassis.db.user_data import Section
from coinslot.media_worker import tables

_of_project = partial(Section, owner=tables.projects.c.user_id, via="project_id")
_is_task = tables.jobs.c.task != ""

SECTIONS = {
    "projects": Section(tables.projects, "id name created_at deleted_at"),
    "clips": _of_project(
        tables.clips, "id project_id filename size_bytes duration_ms created_at deleted_at"
    ),
    "edits": _of_project(
        tables.edits, "id project_id start_ms end_ms kind reason enabled asset_id box volume"
    ),
    "captions": _of_project(tables.captions, "id project_id start_ms end_ms text"),
    "transcripts": Section(
        tables.transcripts,
        "clip_id language words",
        owner=tables.jobs.c.user_id,
        via="analysis_id",
        page_rows=5,
    ),
    "drafts": _of_project(
        tables.drafts, "id project_id name edit_overrides export_settings updated_at", page_rows=20
    ),
    "models": _of_project(tables.models, "id project_id name provider model"),
    "assets": Section(
        tables.assets, "id filename description size_bytes kind duration_ms created_at deleted_at"
    ),
    "presets": Section(tables.presets, "id kind name settings"),
    # The rest of a job's spec is left out, because it can hold a model's key or a signed URL.
    "jobs": Section(
        tables.jobs,
        "id project_id kind task mode status costs error_code created_at",
        sa.case((_is_task, tables.jobs.c.spec["input"])).label("input"),
        sa.case((_is_task, tables.jobs.c.result["value"])).label("output"),
        page_rows=50,
    ),
}
