"""The registry of job kinds, which both roles use. `jobs/kind.py` says what a kind must do."""

from coinslot.media_worker.assets.edit_job import AssetEdit
from coinslot.media_worker.editor.analysis_job import Analysis
from coinslot.media_worker.editor.export_job import Export
from coinslot.media_worker.editor.imports.import_job import Import
from coinslot.media_worker.editor.projects.previews_job import Previews
from coinslot.media_worker.jobs.kind import JobKind, Kinds

_ALL: list[type[JobKind]] = [Previews, Analysis, Export, AssetEdit, Import]

KINDS: Kinds = {kind.kind: kind for kind in _ALL}
