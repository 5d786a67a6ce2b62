"""Wires the editor's routes into the API role."""

from coinslot.chassis.host import Host
from coinslot.chassis.security.sealing import Sealer
from coinslot.media_worker import limits
from coinslot.media_worker.editor import choices
from coinslot.media_worker.editor.director.models import Models
from coinslot.media_worker.editor.director.rpc import ModelRpc
from coinslot.media_worker.editor.drafts.drafts import Drafts
from coinslot.media_worker.editor.drafts.presets import Presets
from coinslot.media_worker.editor.drafts.rpc import DraftRpc, PresetRpc
from coinslot.media_worker.editor.imports.rpc import ImportRpc
from coinslot.media_worker.editor.imports.submission import Imports
from coinslot.media_worker.editor.job_rpc import EditorJobRpc
from coinslot.media_worker.editor.projects.analyses_rpc import AnalysisRpc
from coinslot.media_worker.editor.projects.projects import Projects
from coinslot.media_worker.editor.projects.rpc import ProjectRpc
from coinslot.media_worker.editor.projects.timeline_rpc import TimelineRpc
from coinslot.media_worker.editor.projects.uploads import ClipUploads
from coinslot.media_worker.editor.submission import EditorJobs
from coinslot.media_worker.jobs.admission import Admission
from coinslot.media_worker.jobs.rpc import JobRpc
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.storage.uploads import FileUploads
from coinslot.media_worker.tiers import Tiers


def serve_editor(
    host: Host,
    settings: Settings,
    tiers: Tiers,
    files: Files,
    scratch: Scratch,
    admission: Admission,
    job_rpc: JobRpc,
) -> None:
    database, clock, queue = host.database, host.clock, admission.queue
    projects = Projects(database, files, queue, tiers, clock)
    uploads = ClipUploads(
        database, files, FileUploads(files, database, clock), queue, tiers, scratch, clock
    )
    editor_jobs = EditorJobs(database, admission, tiers, settings)
    imports = Imports(admission, files, tiers, settings)
    models = Models(database, Sealer(settings.secret_key), settings.allowed_networks)
    presets = (
        Presets(database, "analysis", limits.MAX_ANALYSIS_PRESETS, choices.analysis_settings),
        Presets(database, "preview", limits.MAX_PREVIEW_PRESETS, choices.export_options),
    )

    host.serve("ProjectService", ProjectRpc(projects, uploads, files))
    host.serve("TimelineService", TimelineRpc(database))
    host.serve("AnalysisService", AnalysisRpc(database))
    host.serve("JobService", EditorJobRpc(job_rpc.jobs, job_rpc.messages, editor_jobs, *presets))
    host.serve("DraftService", DraftRpc(Drafts(database, clock)))
    host.serve("PresetService", PresetRpc(*presets))
    host.serve("ImportService", ImportRpc(imports, job_rpc.messages))
    host.serve("ModelService", ModelRpc(models))
