"""fal's queue. A handle is the path of a request's `response_url`."""

import json
from typing import Any
from urllib.parse import urljoin, urlsplit
from uuid import UUID

from coinslot.chassis.errors import SetupError, UpstreamFailed
from coinslot.media_worker.remote.errors import TaskLost
from coinslot.media_worker.remote.servers.connection import Answer, Connection
from coinslot.media_worker.remote.servers.interface import (
    Phase,
    PredictionRequest,
    Report,
    TaskServer,
    progress_in,
    seconds_in,
)
from coinslot.media_worker.remote.spool import Spool

# fal's media URLs are public, and we copy the files at once.
_MEDIA_LIFE = json.dumps({"expiration_duration_seconds": 86_400})
_PASSING_FAULTS = (429, 502, 503, 504)


class Fal(TaskServer):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def submit(self, request: PredictionRequest, spool: Spool) -> tuple[str, Report]:
        connection = self._connection
        headers = {
            "x-fal-object-lifecycle-preference": _MEDIA_LIFE,
            "x-fal-request-timeout": str(connection.task.time_limit_seconds),
        }
        answer = await connection.call(
            "POST",
            connection.url(connection.task.model),
            spool,
            params={"fal_webhook": request.webhook_url},
            headers=headers | connection.authorization("Key"),
            json=request.input,
        )
        if not answer.ok:
            raise connection.refusal(answer)
        if not isinstance(url := answer.fields.get("response_url"), str):
            raise UpstreamFailed("its reply has no response_url")
        # Only the path, so that the key goes to no host but the catalog's.
        return f"/{urlsplit(url).path.strip('/')}", Report(Phase.WAITING)

    async def poll(self, handle: str, spool: Spool) -> Report:
        answer = await self._call("GET", f"{handle}/status", spool, params={"logs": "1"})
        status = answer.fields
        if answer.status == 404:
            raise TaskLost("fal doesn't know the request")
        match status.get("status"):
            case "IN_QUEUE":
                return Report(Phase.WAITING)
            case "IN_PROGRESS":
                lines = [str(line.get("message")) for line in (status.get("logs") or [])[-20:]]
                return Report(Phase.RUNNING, progress_in("\n".join(lines)))
            case "COMPLETED":
                seconds = seconds_in(status.get("metrics"), "inference_time")
                return await self._result(handle, spool, seconds, str(status.get("error") or ""))
        raise UpstreamFailed(f"it answered {answer.status}, with no status")

    async def _result(self, handle: str, spool: Spool, seconds: float | None, error: str) -> Report:
        """A failure is COMPLETED too. The result's status then says whose fault it was."""
        answer = await self._call("GET", handle, spool)
        if answer.ok and not error:
            if answer.body is None:
                raise UpstreamFailed("its result is not JSON")
            return Report(Phase.SUCCEEDED, seconds=seconds, output=answer.body)
        if answer.status in _PASSING_FAULTS and not error:
            raise UpstreamFailed(f"its result answered {answer.status}")
        if answer.status == 422:
            raise self._connection.refusal(answer)
        # 499 is "the client closed the request".
        phase = Phase.CANCELLED if answer.status == 499 else Phase.FAILED
        return Report(phase, seconds=seconds, error=error or f"its result is a {answer.status}")

    async def cancel(self, handle: str, spool: Spool) -> None:
        answer = await self._call("PUT", f"{handle}/cancel", spool)
        if answer.status in _PASSING_FAULTS:
            raise UpstreamFailed(f"it answered {answer.status}")

    async def check(self, spool: Spool) -> str:
        app = "/".join(self._connection.task.model.split("/")[:2])
        answer = await self._call("GET", f"/{app}/requests/{UUID(int=0)}/status", spool)
        if answer.status in (401, 403):
            raise SetupError(f"fal answered {answer.status}. Check the key.")
        return "fal answers"

    async def _call(self, method: str, path: str, spool: Spool, **options: Any) -> Answer:
        connection = self._connection
        url, headers = urljoin(connection.task.url, path), connection.authorization("Key")
        return await connection.call(method, url, spool, headers=headers, **options)
