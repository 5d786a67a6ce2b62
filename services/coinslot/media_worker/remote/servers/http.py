"""Any server: one POST of the input as JSON, whose reply is the output."""

from typing import Any, ClassVar

import aiohttp

from coinslot.chassis.errors import UpstreamFailed
from coinslot.media_worker.remote.errors import OutputTooLarge, TaskFailed, TaskLost
from coinslot.media_worker.remote.servers.connection import Connection, answer_of
from coinslot.media_worker.remote.servers.interface import (
    Phase,
    PredictionRequest,
    Report,
    TaskServer,
)
from coinslot.media_worker.remote.spool import MAX_JSON_BYTES, PIECE_BYTES, Spool


class Http(TaskServer):
    synchronous: ClassVar[bool] = True

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def submit(self, request: PredictionRequest, spool: Spool) -> tuple[str, Report]:
        connection = self._connection
        headers = {"idempotency-key": str(request.job_id), "coinslot-user-id": str(request.user_id)}
        async with connection.http.stream(
            "POST",
            connection.task.url,
            json=request.input,
            headers=headers | connection.authorization(),
            timeout_seconds=connection.task.time_limit_seconds,
            read_bufsize=PIECE_BYTES,
        ) as response:
            if 200 <= response.status < 300:
                return "", Report(Phase.SUCCEEDED, output=await _output(response, spool))
            answer = await answer_of(response, spool)
        # A bare 503 may come from a proxy after the work was done, so it is not submitted again.
        if answer.status == 503 and "retry-after" in answer.headers:
            raise answer.busy()
        refusal = connection.refusal(answer)
        raise TaskFailed(refusal.detail) if isinstance(refusal, UpstreamFailed) else refusal

    async def poll(self, _handle: str, _spool: Spool) -> Report:
        raise TaskLost("a plain HTTP call can't be resumed")

    async def cancel(self, _handle: str, _spool: Spool) -> None:
        """Hanging up has done all that can be done."""

    async def check(self, spool: Spool) -> str:
        await self._connection.call("OPTIONS", self._connection.task.url, spool)
        return "answers"


async def _output(response: aiohttp.ClientResponse, spool: Spool) -> Any:
    pieces, content_type = response.content.iter_chunked(PIECE_BYTES), response.content_type
    if response.status == 204:
        return None
    if content_type.endswith(("/json", "+json")):
        try:
            return await spool.read_json(pieces)
        except ValueError:
            raise TaskFailed("its reply is not the JSON that it claims to be") from None
    if content_type != "text/plain":
        return await spool.save(pieces, content_type)
    text = bytearray()
    async for piece in pieces:
        text += piece
        if len(text) > MAX_JSON_BYTES:
            raise OutputTooLarge
    try:
        return text.decode(response.charset or "utf-8", "replace")
    except LookupError:
        return text.decode("utf-8", "replace")
