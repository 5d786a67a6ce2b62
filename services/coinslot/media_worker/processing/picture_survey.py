"""Looks at a few key frames while the probe reads a file, for a picture that changes midway."""

import contextlib
from typing import Any

import av
from av.container import InputContainer

from coinslot.media_worker.processing.packets import is_sampled

# How many key frames are decoded before they thin out.
_DENSE = 8
# By codec: the bits of a unit's first byte that give its type, and their value in the unit that
# states the picture's size.
_PARAMETER_SET = {"h264": (0x1F, 7), "hevc": (0x7E, 33 << 1)}


class PictureSurvey:
    def __init__(self, container: InputContainer) -> None:
        self.sizes = set[tuple[int, int]]()
        self.interlaced = False
        self._container = container
        self._key_frames = 0

    def see(self, packet: "av.Packet[Any]") -> None:
        if not (packet.is_keyframe and self._may_change_format(packet)):
            return
        self._key_frames += 1
        if is_sampled(self._key_frames, _DENSE):
            decoder = packet.stream.codec_context
            with contextlib.suppress(av.FFmpegError):
                for frame in (*packet.decode(), *decoder.decode(None)):
                    self.note(frame)
            decoder.flush_buffers()

    def _may_change_format(self, packet: "av.Packet[Any]") -> bool:
        """False for the frames of a camera's MP4, so that an ordinary upload decodes none."""
        if self._container.format.name.startswith(("matroska", "mpegts")):
            return True
        if packet.has_sidedata("new_extradata"):
            return True
        return _has_parameter_set(memoryview(packet), packet.stream.codec_context.name)

    def note(self, frame: av.VideoFrame) -> None:
        self.sizes.add((frame.width, frame.height))
        self.interlaced |= bool(frame.interlaced_frame)


def _has_parameter_set(data: memoryview, codec: str) -> bool:
    """In an MP4, a frame is a row of units, each after its length in four bytes."""
    if codec not in _PARAMETER_SET:
        return False
    (mask, kind), at = _PARAMETER_SET[codec], 0
    # The set comes before the picture, after a few short units at most.
    for _ in range(8):
        if at + 4 < len(data) and data[at + 4] & mask == kind:
            return True
        at += 4 + int.from_bytes(data[at : at + 4])
    return False
