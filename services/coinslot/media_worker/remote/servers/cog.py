"""Cog's own HTTP server. It reports only by webhook, and remembers no prediction that has ended."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from coinslot.chassis.errors import SetupError, Transient
from coinslot.media_worker.remote.errors import ServerBusy, ServerUnreachable, TaskUnavailable
from coinslot.media_worker.remote.servers.connection import Answer, Connection
from coinslot.media_worker.remote.servers.interface import (
    LostSubmission,
    Phase,
    PredictionRequest,
    Report,
    TaskServer,
    progress_in,
    seconds_in,
)
from coinslot.media_worker.remote.spool import Spool

_PHASES = {
    "starting": Phase.WAITING,
    "processing": Phase.RUNNING,
    "succeeded": Phase.SUCCEEDED,
    "failed": Phase.FAILED,
    "canceled": Phase.CANCELLED,
    "aborted": Phase.FAILED,
}
_BROKEN = ("SETUP_FAILED", "DEFUNCT")


def report_of(prediction: Any) -> Report | None:
    """Replicate runs Cog, so its predictions have this shape too."""
    if not isinstance(prediction, dict) or str(prediction.get("status")) not in _PHASES:
        return None
    return Report(
        _PHASES[prediction["status"]],
        progress_in(prediction.get("logs")),
        seconds_in(prediction.get("metrics"), "predict_time"),
        prediction.get("output"),
        str(prediction.get("error") or ""),
    )


class Cog(TaskServer):
    """A handle is the job's id, and then when the server started, which shows a restart."""

    reports_by_webhook: ClassVar[bool] = True

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def submit(self, request: PredictionRequest, spool: Spool) -> tuple[str, Report]:
        try:
            status, started_at = await self._health(spool)
        except Transient as error:
            raise ServerUnreachable(error.detail) from None
        if status in _BROKEN:
            raise TaskUnavailable(f"Cog is {status}")
        if status == "STARTING":
            raise ServerBusy("Cog is starting")
        body = {
            "id": str(request.job_id),
            "input": request.input,
            "webhook": request.webhook_url,
            "webhook_events_filter": ["start", "logs", "completed"],
        }
        # Not PUT: an HTTP client repeats that by itself, and Cog would run an ended one again.
        answer = await self._call("POST", "predictions", spool, body, prefer="respond-async")
        if answer.status == 409 or (answer.status == 503 and "status" in answer.fields):
            raise answer.busy()
        if not answer.ok:
            raise self._connection.refusal(answer)
        return f"{request.job_id} {started_at}", Report(Phase.WAITING)

    async def find(self, _lost: LostSubmission, _spool: Spool, /) -> Sequence[str]:
        """If Cog took the job, its first webhook is on the way, and that stores a handle."""
        return []

    async def poll(self, handle: str, spool: Spool) -> Report:
        """Cog can't be asked for a result. A poll only finds out that no webhook will come."""
        status, started_at = await self._health(spool)
        started_before = handle.partition(" ")[2]
        if status in _BROKEN or "" < started_before < started_at:
            return Report(Phase.FAILED, error=f"Cog crashed or restarted, and is {status}")
        return Report(Phase.WAITING)

    async def cancel(self, handle: str, spool: Spool) -> None:
        await self._call("POST", f"predictions/{handle.partition(' ')[0]}/cancel", spool)

    async def check(self, spool: Spool) -> str:
        status, _ = await self._health(spool)
        if status not in ("READY", "BUSY", "STARTING"):
            raise SetupError(f"Its /health-check says {status or 'nothing that Cog would'}.")
        return f"Cog is {status}"

    @staticmethod
    def read_webhook(body: Any, /) -> Report | None:
        return report_of(body)

    async def _health(self, spool: Spool) -> tuple[str, str]:
        health = (await self._call("GET", "health-check", spool)).fields
        setup = health.get("setup")
        started_at = setup.get("started_at") if isinstance(setup, dict) else None
        return str(health.get("status", "")), str(started_at or "")

    async def _call(
        self,
        method: str,
        path: str,
        spool: Spool,
        body: Mapping[str, Any] | None = None,
        **headers: str,
    ) -> Answer:
        connection = self._connection
        headers |= connection.authorization()
        return await connection.call(
            method, connection.url(path), spool, json=body, headers=headers
        )
