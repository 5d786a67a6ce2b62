"""Opens an upload with PyAV, and reads its packets. Only child processes import this."""

import contextlib
from collections.abc import Iterator
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from coinslot.media_worker import limits
from coinslot.media_worker.processing.footage import GUARDS

_OPTIONS = GUARDS | {"max_pixels": str(limits.MAX_PIXELS)}
# With these, FFmpeg reads a transport stream to its end in search of tracks, and keeps no packet.
_SEARCH_TO_THE_END = {
    "scan_all_pmts": "1",
    "fflags": "nobuffer",
    "probesize": str(1 << 50),
    "analyzeduration": str(1 << 50),
}


def open_media(path: str, **options: str) -> InputContainer:
    return av.open(path, options=_OPTIONS | options, metadata_errors="ignore")


def open_with_late_tracks(path: str) -> InputContainer:
    """A transport stream has no header that lists its tracks, and one may appear at any time."""
    container = open_media(path)
    if not is_transport_stream(container):
        return container
    container.close()
    return open_media(path, **_SEARCH_TO_THE_END)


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


def is_sampled(number: int, dense: int) -> bool:
    """Picks the first `dense` numbers and then ever fewer, so a long file costs little more."""
    return number % (1 << (number // dense).bit_length()) == 0
