"""Listens to short stretches of each sound track while the probe reads a file."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from coinslot.media_worker.processing import alternates
from coinslot.media_worker.processing.footage import ChannelFault, SoundTrack
from coinslot.media_worker.processing.packets import is_sampled, is_transport_stream
from coinslot.media_worker.processing.sound_decoder import SoundDecoder, Stereo
from coinslot.media_worker.processing.stream_clock import StreamClock

RATE = alternates.RATE
_WINDOW = RATE // 4
# A decoder needs a few packets before its output is right.
_RUN_UP_SECONDS = 0.1
# How many windows are heard before they thin out. Comparing tracks takes more evidence.
_DENSE_ALONE, _DENSE_COMPARED = 16, 480
# Between windows, one packet in so many is decoded, to notice a change of format.
_FORMAT_CHECK_PACKETS = 16
# A channel that is 20 dB below the other holds only hiss or crosstalk.
_DEAD_CHANNEL = 0.01
_OPPOSED_CORRELATION = -0.5
_NO_LANGUAGE = ("und", "unk", "mul", "mis", "zxx")
_MAX_TAG_CHARACTERS = 100


class SoundSurvey:
    def __init__(
        self, container: InputContainer, stream: av.AudioStream, clock: StreamClock, *, alone: bool
    ) -> None:
        self.stream = stream
        self.decoder = SoundDecoder(container, clock, RATE)
        self.windows = defaultdict[int, Stereo](lambda: np.zeros((_WINDOW, 2), np.float32))
        self._container, self._clock = container, clock
        self._dense = _DENSE_ALONE if alone else _DENSE_COMPARED
        self._packets = 0

    def hear(self, packet: "av.Packet[Any]", start: float, end: float) -> None:
        self._packets += 1
        if not self._sampled(start * RATE, (end + _RUN_UP_SECONDS) * RATE):
            self.decoder.skip()
            if not self.decoder.formats or self._packets % _FORMAT_CHECK_PACKETS == 0:
                self.decoder.frames(packet)
            return
        for first, block in self.decoder.decode(packet):
            for number in self._sampled(first, first + len(block)):
                offset = first - number * _WINDOW
                part = block[max(-offset, 0) : _WINDOW - offset]
                self.windows[number][max(offset, 0) :][: len(part)] = part

    def _sampled(self, first: float, end: float) -> list[int]:
        numbers = range(max(int(first // _WINDOW), 0), math.ceil(end / _WINDOW))
        return [number for number in numbers if is_sampled(number, self._dense)]

    def tag(self, name: str) -> str:
        text = {key.lower(): value for key, value in self.stream.metadata.items()}.get(name, "")
        return "".join(filter(str.isprintable, text)).strip()[:_MAX_TAG_CHARACTERS]

    @property
    def language(self) -> str:
        language = self.tag("language").lower()
        return "" if language in _NO_LANGUAGE else language

    def channel_fault(self) -> ChannelFault | None:
        powers = np.zeros((2, 2))
        for window in self.windows.values():
            centred = window - window.mean(axis=0)
            powers += centred.T @ centred
        (left, shared), (_, right) = powers
        if min(left, right) < _DEAD_CHANNEL * max(left, right):
            return "one_sided"
        return "opposed" if shared < _OPPOSED_CORRELATION * math.sqrt(left * right) else None

    def mono(self, numbers: Sequence[int]) -> alternates.Windows:
        """The windows as they would be heard, with any fault of the channels repaired."""
        right = -1 if self.channel_fault() == "opposed" else 1
        weights = np.array([0.5, 0.5 * right], np.float32)
        return np.stack([self.windows[number] @ weights for number in numbers])

    def track(self, *, by_default: bool) -> SoundTrack:
        return SoundTrack(
            stream=self.stream.index,
            channels=self.stream.codec_context.channels,
            language=self.language,
            title=self.tag("title") or self.tag("name"),
            by_default=by_default,
            channel_fault=self.channel_fault(),
            irregular=len(self.decoder.formats) > 1
            or self._clock.joined_at is not None
            # FFmpeg's command would move a transport stream's sound to the start of the clip.
            or is_transport_stream(self._container),
        )


def sound_tracks(surveys: Sequence[SoundSurvey]) -> tuple[SoundTrack, ...]:
    """Every track is heard by default, unless it is a translation or repeats another's sound."""
    ranked = sorted(surveys, key=lambda s: Disposition.default not in s.stream.disposition)
    language = ranked[0].language if ranked else ""
    heard = [s for s in ranked if not language or s.language in ("", language)]
    numbers = sorted({number for survey in heard for number in survey.windows})
    if len(heard) > 1 and numbers:
        heard = [heard[n] for n in alternates.distinct([s.mono(numbers) for s in heard])]
    return tuple(survey.track(by_default=survey in heard) for survey in surveys)
