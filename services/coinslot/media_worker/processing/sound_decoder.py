"""Decodes a sound track to stereo at one rate, however often the track's own format changes."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

import av
import numpy as np
from av.container import InputContainer
from numpy.typing import NDArray

from coinslot.media_worker.processing import ogg_chain
from coinslot.media_worker.processing.packets import (
    is_transport_stream,
    open_with_late_tracks,
    packets_of,
)
from coinslot.media_worker.processing.stream_clock import StreamClock, clocks_of

# A row for each moment, with left and right from -1 to 1.
Stereo = NDArray[np.float32]

# These formats store no times. FFmpeg counts them up, at the sample rate that it met first.
UNTIMED = ("aac", "mp3")
# Timestamps are rounded, so a smaller gap or overlap is not a real one.
_JITTER_SECONDS = 0.03
# A transport stream's track may change among these codecs. Each decoder reads all of its family.
_FRAME_STARTS = {
    "eac3": re.compile(rb"\x0b\x77"),
    "aac": re.compile(rb"\xff[\xf0\xf1\xf8\xf9]"),
    "aac_latm": re.compile(rb"\x56[\xe0-\xff]"),
    "mp3float": re.compile(rb"\xff[\xf2-\xf7\xfa-\xff]"),
}


class SoundDecoder:
    def __init__(self, container: InputContainer, clock: StreamClock, rate: int) -> None:
        # Each sample format, channel layout and sample rate that has been met.
        self.formats = set[tuple[str, str, int]]()
        self._timed = container.format.name not in UNTIMED
        self._clock, self._rate = clock, rate
        self._format: tuple[str, str, int] | None = None
        self._resampler = av.AudioResampler()
        self._position: int | None = None
        self._may_change_codec = is_transport_stream(container)
        self._codecs: dict[str, av.AudioCodecContext] = {}

    def frames(self, packet: "av.Packet[Any]") -> list[av.AudioFrame]:
        """A damaged packet gives no frames, and so becomes a moment of silence."""
        try:
            frames = [frame for frame in self._decode(packet) if isinstance(frame, av.AudioFrame)]
        except av.FFmpegError:
            return []
        self.formats.update(map(_format_of, frames))
        return frames

    def _decode(self, packet: "av.Packet[Any]") -> Sequence[object]:
        if self._may_change_codec and packet.size and not _is_raw(packet):
            for name, start in _FRAME_STARTS.items():
                if start.match(memoryview(packet)):
                    if name not in self._codecs:
                        self._codecs[name] = cast(av.AudioCodecContext, av.Codec(name).create())
                    return self._codecs[name].decode(packet)
        return packet.decode()

    def skip(self) -> None:
        """Note that a packet was passed over, so the next one does not follow the last."""
        self._position = None

    def decode(self, packet: "av.Packet[Any]") -> Iterator[tuple[int, Stereo]]:
        """Blocks of sound, each with the number of its first sample in the clip."""
        # A packet with no place in the file shares another's header, and its time is a guess.
        stamped = self._timed and packet.pos is not None
        for frame in self.frames(packet):
            if _format_of(frame) != self._format:
                yield from self._resampled(None)
                self._format = _format_of(frame)
                self._resampler = av.AudioResampler("s16", "stereo", self._rate, threads=1)
            if frame.time is not None and (stamped or self._position is None):
                due = round((frame.time + self._clock.offset) * self._rate)
                if self._position is None or abs(due - self._position) > self._jitter:
                    self._position = due
            yield from self._resampled(frame)
        if not packet.size:
            yield from self._resampled(None)
            self._format = None

    @property
    def _jitter(self) -> float:
        return _JITTER_SECONDS * self._rate

    def _resampled(self, frame: av.AudioFrame | None) -> Iterator[tuple[int, Stereo]]:
        for block in self._resampler.resample(frame) if self._format else ():
            first = self._position or 0
            self._position = first + block.samples
            yield first, block.to_ndarray().reshape(-1, 2).astype(np.float32) / np.float32(32768)


def whole_track(path: str, stream: int, rate: int) -> Iterator[tuple[int, Stereo]]:
    with open_with_late_tracks(path) as container:
        if not (links := ogg_chain.links_of(path, container)):
            yield from _decoded(container, stream, rate)
    end = 0
    for link in links:
        start = end
        with ogg_chain.open_link(path, link) as part:
            for first, block in _decoded(part, part.streams.audio[0].index, rate):
                end = start + first + len(block)
                yield start + first, block


def _decoded(container: InputContainer, stream: int, rate: int) -> Iterator[tuple[int, Stereo]]:
    clocks = clocks_of(container)
    decoder = SoundDecoder(container, clocks[stream], rate)
    for packet in packets_of(container, None if is_transport_stream(container) else stream):
        clocks[packet.stream.index].span(packet)
        if packet.stream.index == stream:
            yield from decoder.decode(packet)


def _is_raw(packet: "av.Packet[Any]") -> bool:
    """Raw samples can begin with any bytes, so these say nothing of the codec."""
    return bool(packet.stream.codec_context.name.startswith("pcm"))


def _format_of(frame: av.AudioFrame) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate
