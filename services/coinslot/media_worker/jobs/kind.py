"""What a kind of job must provide. Each kind is listed in `media_worker/kinds.py`."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.processing.sandbox import Progress
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files

if TYPE_CHECKING:
    from coinslot.media_worker.jobs.queue import Queue

# JSON, kept on the row of a completed job.
Result: TypeAlias = Mapping[str, Any]
# Writes what a job made. It runs in the transaction that completes the job, with the job and its
# project locked, and only if the attempt still owns the job. So it commits at most once.
SaveResult: TypeAlias = Callable[[Transaction], Awaitable[Result | None]]


@dataclass(frozen=True)
class Attempt:
    """One try at a job, and the worker's resources."""

    job: Job
    progress: Progress
    database: Database
    queue: "Queue"
    files: Files
    scratch: Scratch
    settings: Settings
    clock: Clock


class JobSpec(Protocol):
    """A kind is a frozen dataclass that inherits from this class. An instance is one job's spec.

    The spec is stored as JSON at submission, and holds all that the worker may know of the user's
    tier. Queued jobs outlive an upgrade, so never rename a field, and give a new one a default.
    A stored job whose kind is not listed any more gets the defaults here.
    """

    # Stored on the job, and shown to apps.
    kind: ClassVar[str]
    # True if the service starts these jobs by itself. They then send the user no notification,
    # and don't count towards the user's limit of open jobs.
    automatic: ClassVar[bool] = False

    @staticmethod
    def reply_fields(_result: Result, _files: Files, /) -> Mapping[str, Any]:
        """The fields that a completed job's result adds to the `Job` message."""
        return {}

    @staticmethod
    def notification_body(_result: Result, /) -> str:
        """The text below "Your ... is ready"."""
        return ""


class JobKind(JobSpec, Protocol):
    """A kind that runs in the worker itself, in one of its `job_slots`."""

    async def run(self, attempt: Attempt) -> SaveResult:
        """Do the work, and leave every change that a user could see to the returned function.

        It may be cancelled at any point, and run again. `Invalid`, `NotFound` and `LimitReached`
        fail the job at once, with their text. Other errors are retried. A failed job is free.
        """

    @staticmethod
    def reply_fields(result: Result, _files: Files, /) -> Mapping[str, Any]:
        return result


Kinds: TypeAlias = Mapping[str, type[JobSpec]]
