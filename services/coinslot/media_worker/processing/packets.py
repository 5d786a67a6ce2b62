"""Opens an upload with PyAV, and times its packets. Only child processes import this."""

import contextlib
from collections.abc import Iterator
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from coinslot.media_worker import limits
from coinslot.media_worker.processing.footage import GUARDS

_OPTIONS = GUARDS | {"max_pixels": str(limits.MAX_PIXELS)}
# In these formats, recordings can be joined end to end, and each keeps its own timestamps.
_JOINABLE = ("mpegts", "ogg")
# The steps in time that FFmpeg's command takes for such a join.
_MAX_STEP_BACK, _MAX_STEP_FORWARD = 0.1, 10


def open_media(path: str, **options: str) -> InputContainer:
    return av.open(path, options=_OPTIONS | options, metadata_errors="ignore")


def packets_of(container: InputContainer, stream: int | None = None) -> Iterator["av.Packet[Any]"]:
    """The packets of one stream or of all, and then an empty one that flushes each decoder."""
    # PyAV fails after the last packet if a stream has appeared midway, as in a broadcast.
    with contextlib.suppress(IndexError):
        yield from container.demux(*([] if stream is None else [container.streams[stream]]))


def video_of(container: InputContainer) -> list[av.VideoStream]:
    """The moving pictures. A song's cover is a video stream too, and is left out."""
    return [s for s in container.streams.video if Disposition.attached_pic not in s.disposition]


def is_transport_stream(container: InputContainer) -> bool:
    return container.format.name == "mpegts"


def origin_of(container: InputContainer) -> float:
    """The timestamp, in seconds, at which the clip begins."""
    return (container.start_time or 0) / av.time_base


class StreamClock:
    """Turns one stream's timestamps into seconds from the start of the clip."""

    def __init__(self, container: InputContainer) -> None:
        self.offset = -origin_of(container)
        self.crossed_a_join = False
        self._joinable = container.format.name in _JOINABLE
        self._expected: float | None = None

    def span(self, packet: "av.Packet[Any]") -> tuple[float, float] | None:
        """When a packet starts and ends. Call this for each packet of the stream, in order."""
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is None:
            return None
        tick = float(packet.time_base)
        length = (packet.duration or 0) * tick
        if self._joinable and packet.dts is not None:
            decoded_at = packet.dts * tick
            step = 0 if self._expected is None else decoded_at - self._expected
            if not -_MAX_STEP_BACK - length <= step <= _MAX_STEP_FORWARD:
                self.offset -= step
                self.crossed_a_join = True
            self._expected = decoded_at + length
        start = stamp * tick + self.offset
        return start, start + length


def is_sampled(number: int, dense: int) -> bool:
    """Picks the first `dense` numbers and then ever fewer, so a long file costs little more."""
    return number % (1 << (number // dense).bit_length()) == 0
