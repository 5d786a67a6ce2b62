"""Server-sent events, read from pieces that may be split anywhere."""

from typing import NamedTuple

from coinslot.chassis.errors import UpstreamFailed

MAX_EVENT_BYTES = 4 * 1024 * 1024


class Event(NamedTuple):
    name: bytes
    # Empty for a comment, which servers send to keep a connection alive.
    data: bytes

    def encoded(self) -> bytes:
        if not self.data:
            return b":\n\n"
        return b"event: %b\ndata: %b\n\n" % self if self.name else b"data: %b\n\n" % self.data


class EventParser:
    def __init__(self) -> None:
        self._rest = b""
        self._after_return = False

    def feed(self, piece: bytes) -> list[Event]:
        """The events that this piece completes. A line may end in LF, CRLF or CR."""
        if self._after_return:
            piece = piece.removeprefix(b"\n")
        self._after_return = piece.endswith(b"\r")
        lines = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        *blocks, self._rest = (self._rest + lines).split(b"\n\n")
        if len(self._rest) > MAX_EVENT_BYTES:
            raise UpstreamFailed(f"an event of more than {MAX_EVENT_BYTES} bytes")
        return [_parsed(block) for block in blocks if block]


def _parsed(block: bytes) -> Event:
    name, data = b"", []
    for line in block.split(b"\n"):
        field, _, value = line.partition(b":")
        if field == b"data":
            data.append(value.strip())
        elif field == b"event":
            name = value.strip()
    return Event(name, b"\n".join(data))
