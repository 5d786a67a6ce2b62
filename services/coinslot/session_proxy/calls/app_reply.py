"""The reply to an app: a call's task writes it, and the RPC's handler passes it on."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping

from google.api.httpbody_pb2 import HttpBody
from pydantic_core import to_json

from coinslot.chassis.errors import Error, Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.statuses import HTTP_LENGTH, HTTP_STATUS, shown_detail
from coinslot.chassis.telemetry.tracing import support_id
from coinslot.session_proxy.calls.sse import Event

# An app that reads nothing for this long has hung up.
STALL_SECONDS = 60

JSON = "application/json"
EVENTS = "text/event-stream"
_JSON_LINES = ("application/x-ndjson", "application/jsonl")


class AppReply:
    def __init__(self, call: Call) -> None:
        # These headers go with a refusal too.
        self.headers = call.reply_headers
        self.content_type = JSON
        self.begun = False
        self.hung_up = False
        self.on_hangup: Callable[[], None] = lambda: None
        self._body_headers: dict[str, str] = {}
        self._tail = b""
        self._pieces = asyncio.Queue[bytes | Exception | None]()
        self._written = asyncio.Event()

    def describe(self, status: int, content_type: str, headers: Mapping[str, str]) -> None:
        """Say what the body is. Until its first piece is sent, a refusal can take its place."""
        self.content_type = content_type
        self._body_headers = {**headers, HTTP_STATUS: str(status)}
        if content_type.startswith(EVENTS):
            # Or else a proxy in front of the gateway may hold events back.
            self._body_headers |= {"cache-control": "no-cache", "x-accel-buffering": "no"}

    async def send(self, piece: bytes) -> None:
        """Return once the piece is on its way, so that a slow app slows the backend."""
        if self.hung_up:
            return
        self._written.clear()
        self._put(piece)
        stall = asyncio.get_running_loop().call_later(STALL_SECONDS, self._stalled)
        try:
            await self._written.wait()
        finally:
            stall.cancel()

    def end(self, last_piece: bytes) -> None:
        if not self.begun:
            self._body_headers[HTTP_LENGTH] = str(len(last_piece))
        self._put(last_piece)
        self._pieces.put_nowait(None)

    def cut_short(self, error: Error, receipt: Mapping[str, object]) -> None:
        """Say why, in the stream itself if it has begun and its format has a way to."""
        cause = {"code": error.code, "message": shown_detail(error), "support_id": support_id.get()}
        notice = to_json({"type": "error", "error": cause, "coinslot": receipt})
        in_band = self.begun and HTTP_LENGTH not in self._body_headers
        if in_band and self.content_type.startswith(EVENTS):
            # OpenAI's and Anthropic's SDKs both raise an exception for this event.
            self.end(self._ending_with(b"\n\n") + Event(b"error", notice).encoded())
        elif in_band and self.content_type.startswith(_JSON_LINES):
            self.end(self._ending_with(b"\n") + notice + b"\n")
        else:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """Answer with a refusal or, if the body has begun, cut the connection."""
        self._pieces.put_nowait(error)

    def hang_up(self) -> None:
        self.hung_up = True
        self._written.set()
        self.on_hangup()

    async def pieces(self) -> AsyncIterator[HttpBody]:
        while (piece := await self._pieces.get()) is not None:
            if isinstance(piece, Exception):
                raise piece
            yield HttpBody(content_type=self.content_type, data=piece)
            self._written.set()

    def _put(self, piece: bytes) -> None:
        if not self.begun:
            self.begun = True
            self.headers |= self._body_headers
        self._tail = piece[-2:]
        self._pieces.put_nowait(piece)

    def _ending_with(self, separator: bytes) -> bytes:
        """The bytes that close the event or the line in which the backend broke off."""
        return b"" if self._tail.endswith(separator) else separator

    def _stalled(self) -> None:
        self.fail(Invalid(f"The reply was not read for {STALL_SECONDS} s."))
        self.hang_up()
