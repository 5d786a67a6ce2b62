"""Looks at a few key frames while the probe reads a file, for a picture that changes midway."""

import contextlib
from typing import Any

import av
from av.container import InputContainer

from coinslot.media_worker.processing.packets import is_sampled

# How many key frames are decoded before they thin out.
_DENSE = 8


class PictureSurvey:
    def __init__(self, container: InputContainer) -> None:
        self.sizes = set[tuple[int, int]]()
        self.interlaced = False
        # Live recordings change without notice. An MP4 announces a change, so it costs nothing.
        self._unannounced = container.format.name.startswith(("matroska", "mpegts"))
        self._key_frames = 0

    def see(self, packet: "av.Packet[Any]") -> None:
        if not packet.is_keyframe:
            return
        self._key_frames += 1
        if packet.has_sidedata("new_extradata") or (
            self._unannounced and is_sampled(self._key_frames, _DENSE)
        ):
            decoder = packet.stream.codec_context
            with contextlib.suppress(av.FFmpegError):
                for frame in (*packet.decode(), *decoder.decode(None)):
                    self.note(frame)
            decoder.flush_buffers()

    def note(self, frame: av.VideoFrame) -> None:
        self.sizes.add((frame.width, frame.height))
        self.interlaced |= bool(frame.interlaced_frame)
