"""The registry of job kinds, which both roles use. `jobs/kind.py` says what a kind must do."""

from coinslot.media_worker.assets.edit_job import AssetEdit
from coinslot.media_worker.editor.analysis_job import Analysis
from coinslot.media_worker.editor.export_job import Export
from coinslot.media_worker.editor.imports.import_job import Import
from coinslot.media_worker.editor.projects.previews_job import Previews
from coinslot.media_worker.jobs.kind import JobKind, Kinds
from coinslot.media_worker.remote.task_job import TaskJob

_LOCAL: list[type[JobKind]] = [Previews, Analysis, Export, AssetEdit, Import]

LOCAL_KINDS = {kind.kind: kind for kind in _LOCAL}
KINDS: Kinds = {**LOCAL_KINDS, TaskJob.kind: TaskJob}
