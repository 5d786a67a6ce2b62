"""What can go wrong with media, by name."""

from coinslot.chassis.errors import (
    Conflict,
    Contradictory,
    Error,
    Forbidden,
    Invalid,
    NotFound,
    Unavailable,
    UpstreamFailed,
)


class NoSuch(NotFound):
    # Written out, because the OpenAPI document lists every code.
    codes = (
        "ANALYSIS_NOT_FOUND",
        "ASSET_NOT_FOUND",
        "CAPTION_NOT_FOUND",
        "CLIP_NOT_FOUND",
        "DRAFT_NOT_FOUND",
        "EDIT_NOT_FOUND",
        "JOB_NOT_FOUND",
        "MODEL_NOT_FOUND",
        "PRESET_NOT_FOUND",
        "PROJECT_NOT_FOUND",
    )

    def __init__(self, thing: str, things: str = "") -> None:
        things = things or f"{thing}s"
        super().__init__(f"{thing}_id is not one of your {things}.", field=f"{thing}_id")
        if (code := f"{thing.upper()}_NOT_FOUND") in self.codes:
            self.code = code


class TierLimitReached(Forbidden):
    code = "TIER_LIMIT_REACHED"


class LimitReached(Conflict):
    code = "LIMIT_REACHED"


class EmptyProject(Conflict):
    code = "EMPTY_PROJECT"
    default_detail = "The project has no clips yet. Upload one and confirm it."


class NotUploaded(Conflict):
    code = "NOT_UPLOADED"


class AlreadyConfirmed(Conflict):
    code = "ALREADY_CONFIRMED"
    default_detail = "The file has been uploaded and confirmed."


class WrongSize(Invalid):
    code = "WRONG_SIZE"

    def __init__(self, declared_bytes: int, found: int | str) -> None:
        super().__init__(f"size_bytes said {declared_bytes}, but the upload has {found} bytes.")


class UnusableMedia(Invalid):
    code = "UNUSABLE_MEDIA"


class TooDemanding(Invalid):
    code = "TOO_DEMANDING"
    default_detail = "The media took longer to process than its length allows for."


class BadLink(Forbidden):
    code = "BAD_LINK"
    default_detail = "The link has expired, or is not one that we gave out."


class FileGone(NotFound):
    code = "FILE_GONE"
    default_detail = "The file has been deleted."


class ModeMismatch(Contradictory):
    code = "MODE_MISMATCH"


class NoDirector(Conflict):
    code = "DIRECTOR_UNAVAILABLE"
    default_detail = "director_notes needs a language model, and none is configured."


class NotTranscribed(Conflict):
    code = "NOT_TRANSCRIBED"
    default_detail = "The project has no captions or transcript yet. Analyse it first."


class NothingLeft(Conflict):
    code = "NOTHING_TO_EXPORT"
    default_detail = "The cuts leave nothing of the project."


class JobEnded(Conflict):
    code = "JOB_ENDED"


class UnitNotInCatalog(Conflict):
    code = "UNIT_NOT_IN_CATALOG"

    def __init__(self, unit: str) -> None:
        super().__init__(f"This server can't run the job: its catalog has no unit named {unit}.")


class ChildFailed(Error):
    code = "PROCESSING_FAILED"
    default_detail = "The media could not be processed."


class ChildCrashed(ChildFailed):
    pass


class WorkerLost(Unavailable):
    code = "WORKER_LOST"
    default_detail = "The worker that had the job stopped answering."


class TranscriptionFailed(UpstreamFailed):
    code = "TRANSCRIPTION_FAILED"
    default_detail = "The speech could not be transcribed."


class DirectorNotInTier(Forbidden):
    code = "TIER_LIMIT_REACHED"
    default_detail = "director_notes needs a tier that has the AI director."


class NoRoom(Invalid):
    code = "TIER_LIMIT_REACHED"


class ImportsOff(Conflict):
    code = "IMPORT_UNAVAILABLE"
    default_detail = "url can't be imported: this server allows no hosts to import from."


class ImportRefused(Invalid):
    code = "IMPORT_REFUSED"


class DownloadFailed(UpstreamFailed):
    code = "DOWNLOAD_FAILED"
    default_detail = "The video could not be downloaded."
