"""An app's request, whose body is read only as fast as it is used."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, ExitStack

from coinslot.api.proxy.v1.proxy_pb2 import ProxyRequest
from coinslot.chassis.errors import Error, Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.gate import LARGE_REQUEST_BYTES
from coinslot.session_proxy.calls.errors import BodyTooLarge

# How long the next piece of a body may take.
SILENCE_SECONDS = 30

# Counts bytes against the memory that a replica gives to large requests.
RoomFor = Callable[[int], AbstractContextManager[None]]


class AppRequest:
    """Use it in a `with` block, which frees the room that its body took."""

    def __init__(
        self,
        method: str,
        call: Call,
        first: ProxyRequest,
        rest: AsyncIterator[ProxyRequest],
        max_bytes: int,
        room_for: RoomFor,
    ) -> None:
        self.method = method
        self.user_id = call.user_id
        self.headers = call.metadata
        self.content_type = first.body.content_type
        # The segments after `/proxy/NAME/`, still encoded. `first.path` is only partly decoded, so
        # it can't tell an encoded slash from an encoded percent sign.
        self.path = call.path.split("/")[3:]
        # gateway/edge.lua moves these two out of the transcoder's way.
        self.query = self.headers.get("coinslot-query", "")
        self.length = self.headers.get("coinslot-length")
        # Whether the body has been read to its end, or else what went wrong with it.
        self.received = False
        self.failure: Error | None = None
        self._unread = [first.body.data]
        self._rest = rest
        self._size = len(self._unread[0])
        self._max_bytes = max_bytes
        self._room_for = room_for
        self._room = ExitStack()

    def __enter__(self) -> None:
        if max(int(self.length or 0), self._size) > self._max_bytes:
            raise BodyTooLarge(self._max_bytes)

    def __exit__(self, *_: object) -> None:
        self._room.close()

    async def whole(self) -> bytes:
        while piece := await self._next():
            if self._size > LARGE_REQUEST_BYTES:
                self._room.enter_context(self._room_for(len(piece)))
            self._unread.append(piece)
        return self._take_unread()

    async def passed_on(self) -> bytes | AsyncIterator[bytes]:
        """A small body whole, so that a slow upload keeps no backend waiting; else in pieces."""
        while self._size <= LARGE_REQUEST_BYTES and (piece := await self._next()):
            self._unread.append(piece)
        return self._take_unread() if self.received else self._pieces()

    async def _pieces(self) -> AsyncIterator[bytes]:
        yield self._take_unread()
        try:
            while piece := await self._next():
                yield piece
        except Error as error:
            # The HTTP client would report this as the backend's failure.
            self.failure = error
            raise

    def _take_unread(self) -> bytes:
        pieces, self._unread = self._unread, []
        return b"".join(pieces)

    async def _next(self) -> bytes:
        """The next piece, which is empty only at the end."""
        # Asking gRPC for the end of a body that is known to be whole would cost a round trip.
        if self.length and self._size == int(self.length):
            self.received = True
            return b""
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                async for request in self._rest:
                    if piece := request.body.data:
                        self._size += len(piece)
                        if self._size > self._max_bytes:
                            raise BodyTooLarge(self._max_bytes)
                        return piece
        except TimeoutError:
            raise Invalid(f"No more of the body arrived for {SILENCE_SECONDS} s.") from None
        if self._size < int(self.length or 0):
            raise Invalid("The body is shorter than its Content-Length.")
        self.received = True
        return b""
