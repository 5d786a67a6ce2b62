"""Clips laid end to end, and what is left of them after the cuts."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from typing import NamedTuple
from uuid import UUID

from coinslot.media_worker.processing.framing import Crop

Span = tuple[int, int]


class EditKind(StrEnum):
    CUT = "cut"
    MUTE = "mute"
    BLEEP = "bleep"
    OVERLAY = "overlay"
    BROLL = "broll"
    MUSIC = "music"


class Word(NamedTuple):
    start_ms: int
    end_ms: int
    text: str


class Edit(NamedTuple):
    start_ms: int
    end_ms: int
    kind: EditKind
    reason: str = "manual"
    # The remaining fields are for the kinds that place an asset.
    asset_id: UUID | None = None
    asset_offset_ms: int = 0
    box: Crop | None = None
    volume: float | None = None


def merged(spans: Iterable[Span]) -> list[Span]:
    """Sort spans, and join those that touch or overlap."""
    result: list[Span] = []
    for start, end in sorted(spans):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(end, result[-1][1])
        elif start < end:
            result.append((start, end))
    return result


def spans_of(edits: Iterable[Edit], kind: EditKind) -> list[Span]:
    return merged((edit.start_ms, edit.end_ms) for edit in edits if edit.kind is kind)


def within(spans: Sequence[Span], start: int, end: int) -> list[Span]:
    """The parts of merged spans that lie between two moments."""
    parts = []
    for index in range(bisect_right(spans, start, key=lambda span: span[1]), len(spans)):
        if spans[index][0] >= end:
            break
        parts.append((max(spans[index][0], start), min(spans[index][1], end)))
    return parts


def between(spans: Sequence[Span], start: int, end: int) -> list[Span]:
    """The gaps that merged spans leave between two moments."""
    edges = [start, *(edge for part in within(spans, start, end) for edge in part), end]
    return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]


@dataclass(frozen=True)
class Piece:
    """A run of one clip's frames that survives, and the frame of the export where it begins."""

    clip: int
    clip_start_ms: int
    first: int
    frames: int
    position: int


class Timeline:
    """Cuts fall on whole frames, and picture, sound and captions are all placed from here.

    So no rounding adds up, however many cuts there are.
    """

    def __init__(self, durations_ms: Sequence[int], cuts: Sequence[Span], rate: Fraction) -> None:
        self.rate = rate
        self.pieces: list[Piece] = []
        self.frames = 0
        clip_start = 0
        for clip, duration in enumerate(durations_ms):
            total = max(round(duration * rate / 1000), 1)
            kept = between(cuts, clip_start, clip_start + duration)
            # What is kept grows to whole frames, so a cut never takes more than it was asked to.
            for first, end in merged(
                (
                    math.floor((start - clip_start) * rate / 1000),
                    min(math.ceil((end - clip_start) * rate / 1000), total),
                )
                for start, end in kept
            ):
                self.pieces.append(Piece(clip, clip_start, first, end - first, self.frames))
                self.frames += end - first
            clip_start += duration
        self._starts_ms = [p.clip_start_ms + self.ms(p.first) for p in self.pieces]

    def ms(self, frames: int) -> int:
        return round(frames * 1000 / self.rate)

    @property
    def duration_ms(self) -> int:
        return self.ms(self.frames)

    def pieces_of(self, clip: int) -> list[Piece]:
        return [piece for piece in self.pieces if piece.clip == clip]

    def retime(self, moment_ms: int) -> int:
        """Map a project's time to the export's. A time inside a cut maps to the cut."""
        index = bisect_right(self._starts_ms, moment_ms) - 1
        if index < 0:
            return 0
        piece = self.pieces[index]
        moved_ms = self.ms(piece.position) + moment_ms - self._starts_ms[index]
        return min(moved_ms, self.ms(piece.position + piece.frames))
