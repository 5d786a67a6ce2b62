"""What a kind of server must provide. Each kind is listed in `registry.py`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any, ClassVar, Protocol
from uuid import UUID

from coinslot.media_worker.remote.servers.connection import Connection
from coinslot.media_worker.remote.spool import Spool

# A line of a progress bar, such as tqdm's.
_PERCENT = re.compile(r"(?:^|[\r\n:])\s*(\d{1,3})%\s*(?:\||$)", re.MULTILINE)
_LOG_TAIL = 2000


class Phase(StrEnum):
    WAITING = "waiting"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Report:
    """What a server says of a prediction."""

    phase: Phase
    # From 0 to 1.
    progress: float = 0
    # The billable time, if the server says.
    seconds: float | None = None
    # JSON, in which a file is a URL or a `LocalFile`.
    output: Any = None
    # For the log.
    error: str = ""

    @property
    def ended(self) -> bool:
        return self.phase not in (Phase.WAITING, Phase.RUNNING)


@dataclass(frozen=True)
class PredictionRequest:
    job_id: UUID
    user_id: UUID
    input: Mapping[str, Any]
    webhook_url: str


@dataclass(frozen=True)
class LostSubmission:
    """A submission that may or may not have reached the server."""

    webhook_url: str
    input_digest: str
    submitted_at: datetime


class TaskServer(Protocol):
    """One task's server. A handle is any text by which the class can find a prediction again.

    A `Transient` error means that the call may be repeated, except where `submit` says otherwise.
    Any other error fails the job.
    """

    # `submit` lasts until the prediction has ended, and hanging up is the only way to cancel.
    synchronous: ClassVar[bool] = False
    # The server can't be polled for a result, so a webhook's body is more than a cue to poll.
    reports_by_webhook: ClassVar[bool] = False

    def __init__(self, connection: Connection) -> None: ...

    async def submit(self, request: PredictionRequest, spool: Spool) -> tuple[str, Report]:
        """Start a prediction, and return its handle. Send the request once only.

        Raise `ServerBusy` only if it is certain that nothing was started. After any other
        `Transient` error the prediction is looked for with `find`, and never submitted again.
        """

    async def find(self, _lost: LostSubmission, _spool: Spool, /) -> Sequence[str] | None:
        """The handles that may be the lost submission's. None if the server can't be searched."""
        return None

    async def poll(self, handle: str, spool: Spool) -> Report: ...

    async def cancel(self, handle: str, spool: Spool) -> None:
        """Ask the server to stop. It is no error if the prediction has ended."""

    async def check(self, spool: Spool) -> str:
        """For `coinslot doctor`: what was found, or a `SetupError`. It must start nothing."""

    @staticmethod
    def read_webhook(_body: Any, /) -> Report | None:
        """Only for `reports_by_webhook`. None if the body is no report."""
        return None

    def download_headers(self, _url: str, /) -> Mapping[str, str]:
        """The headers for downloading an output's file."""
        return {}


def seconds_in(metrics: object, name: str) -> float | None:
    value = metrics.get(name) if isinstance(metrics, dict) else None
    usable = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    return max(float(value), 0) if usable and value is not None else None


def progress_in(logs: object) -> float:
    found = _PERCENT.findall(logs[-_LOG_TAIL:]) if isinstance(logs, str) else []
    return min(int(found[-1]) / 100, 1) if found else 0
