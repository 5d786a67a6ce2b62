"""The child that reads a file from end to end, and prints its `Footage` or why it is unusable."""

import dataclasses
import itertools
import json
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

from coinslot.media_worker import limits
from coinslot.media_worker.processing.footage import FORMATS, GUARDS, Footage, Picture

_OPTIONS = GUARDS | {"max_pixels": str(limits.MAX_PIXELS)}
_HDR_TRANSFERS = {16: "smpte2084", 18: "arib-std-b67"}
_WEBM_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_UNSPECIFIED = 2
_MIN_MS = 100
# Writers round the length that they declare, and encoders pad.
_SLACK_SECONDS = 0.5
_PACKETS_TO_A_FRAME = 3000
_DAMAGED = "The file is cut short or damaged. Export it again, and upload all of it."
_SIZE = (
    f"The picture must be from {limits.MIN_SIDE} to {limits.MAX_SIDE} pixels a side, "
    f"and at most {limits.MAX_PIXELS:,} pixels in all."
)


class UnusableFile(Exception):
    pass


def read_footage(path: str) -> Footage:
    try:
        container = _open(path)
    except av.FFmpegError:
        raise UnusableFile(
            f"The file is cut short, or is not video or audio in {FORMATS}."
        ) from None
    with container:
        # A song's cover is a picture too, and an iPhone adds a spatial track that nothing decodes.
        video = [
            s for s in container.streams.video if Disposition.attached_pic not in s.disposition
        ]
        audio = [s for s in container.streams.audio if s.codec_context]
        if not video and not audio:
            raise UnusableFile("The file has neither picture nor sound.")
        if video and not video[0].codec_context:
            raise UnusableFile("The picture is in a codec that we can't decode.")
        streams: list[Stream] = [*video[:1], *audio[:1]]
        try:
            seconds, rates = _measure(container, streams)
            picture = _picture(path, video[0], rates[video[0].index]) if video else None
            if audio:
                _first_frame(path, audio[0].index)
        except av.FFmpegError:
            raise UnusableFile(_DAMAGED) from None
        return Footage(round(seconds * 1000), picture, audio[0].index if audio else None)


def _open(path: str) -> InputContainer:
    return av.open(path, options=_OPTIONS, metadata_errors="ignore")


def _measure(container: InputContainer, streams: list[Stream]) -> tuple[float, dict[int, float]]:
    """The real length, and each stream's packets a second. A header can claim anything."""
    origin = (container.start_time or 0) / av.time_base
    packets, starts, ends = Counter[int](), dict[int, float](), dict[int, float]()
    for packet in container.demux():
        stamp = packet.dts if packet.pts is None else packet.pts
        index = packet.stream.index
        if packet.is_corrupt and _declares_its_length(container):
            raise UnusableFile(_DAMAGED)
        if stamp is None or packet.is_discard:
            continue
        start = float(stamp * packet.time_base) - origin
        packets[index] += 1
        starts[index] = min(starts.get(index, start), start)
        end = start + float((packet.duration or 0) * packet.time_base)
        ends[index] = max(ends.get(index, end), end)
        if end * 1000 > limits.MAX_PROJECT_MS:
            raise UnusableFile(f"The file is longer than {limits.MAX_PROJECT_HOURS} hours.")
    if any(not packets[stream.index] for stream in streams):
        raise UnusableFile(_DAMAGED)
    declared = (container.duration or 0) / av.time_base
    if _declares_its_length(container) and declared > origin + max(ends.values()) + _SLACK_SECONDS:
        raise UnusableFile(_DAMAGED)
    seconds = max(ends[stream.index] for stream in streams)
    # The last packet of sound is padded to its full size.
    if declared and 0 < seconds - declared < 0.1:
        seconds = declared
    if seconds * 1000 < _MIN_MS:
        raise UnusableFile(f"The file is a still image, or shorter than {_MIN_MS} ms.")
    return seconds, {i: packets[i] / max(ends[i] - starts[i], 0.001) for i in packets}


def _declares_its_length(container: InputContainer) -> bool:
    """For the other formats FFmpeg guesses, from the bit rate or the size of the file."""
    return container.format.name.startswith(("mov", "matroska", "avi", "flac"))


def _picture(path: str, stream: av.VideoStream, frames_per_second: float) -> Picture:
    context = stream.codec_context
    width, height = round(context.width * (stream.sample_aspect_ratio or 1)), context.height
    if (
        not limits.MIN_SIDE <= min(width, height) <= max(width, height) <= limits.MAX_SIDE
        or width * height > limits.MAX_PIXELS
    ):
        raise UnusableFile(_SIZE)
    frame = _first_frame(path, stream.index)
    if round(frame.rotation / 90) % 2:
        width, height = height, width
    tags = {name.lower(): value for name, value in stream.metadata.items()}
    decoder = _WEBM_ALPHA.get(context.name, "") if tags.get("alpha_mode") == "1" else ""
    return Picture(
        stream=stream.index,
        width=width,
        height=height,
        frames_per_second=frames_per_second,
        hdr=_HDR_TRANSFERS.get(context.color_trc, ""),
        names_its_matrix=context.colorspace != _UNSPECIFIED,
        alpha=bool(decoder) or any(part.is_alpha for part in frame.format.components),
        decoder=decoder,
    )


def _first_frame(path: str, index: int) -> Any:
    with _open(path) as container:
        for frame in _frames(container, index):
            return frame
    raise UnusableFile(_DAMAGED)


def _frames(container: InputContainer, index: int) -> Iterator[object]:
    for packet in itertools.islice(container.demux(container.streams[index]), _PACKETS_TO_A_FRAME):
        try:
            yield from packet.decode()
        except av.InvalidDataError:
            # A recording may begin between two key frames.
            continue


if __name__ == "__main__":
    try:
        json.dump(dataclasses.asdict(read_footage(sys.argv[1])), sys.stdout)
    except UnusableFile as refusal:
        json.dump({"refused": str(refusal)}, sys.stdout)
