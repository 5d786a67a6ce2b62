"""Turns packets' timestamps into seconds from the start of the clip. For child processes only."""

import math
from typing import Any

import av
from av.container import InputContainer
from av.stream import Stream

from coinslot.media_worker.processing.packets import (
    is_transport_stream,
    open_media,
    packets_of,
    video_of,
)

# In these formats, recordings can be joined end to end, and each keeps its own timestamps.
_JOINABLE = ("mpegts", "ogg")
# The steps in time that FFmpeg's command takes for such a join.
_MAX_STEP_BACK, _MAX_STEP_FORWARD = 0.1, 10
# How far apart in time a transport stream may store the packets of one moment.
_INTERLEAVE_SECONDS = 2


class StreamClock:
    """At a join, the stream goes on where it had got to, as it does in FFmpeg's command."""

    def __init__(self, container: InputContainer, origin: float) -> None:
        self.offset = -origin
        # The place in the file of the last join, if there has been one.
        self.joined_at: int | None = None
        # The timestamp that the next packet should have.
        self.expected: float | None = None
        self._joinable = container.format.name in _JOINABLE
        self._position = 0

    def span(self, packet: "av.Packet[Any]") -> tuple[float, float] | None:
        """When a packet starts and ends. Call this for each packet of the stream, in order."""
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is None:
            return None
        tick = float(packet.time_base)
        length = (packet.duration or 0) * tick
        if self._joinable and packet.dts is not None:
            self._position = packet.pos or self._position
            self._adjust(packet.dts * tick, length)
            self.expected = packet.dts * tick + length
        start = stamp * tick + self.offset
        return start, start + length

    def _adjust(self, stamp: float, length: float) -> None:
        step = 0 if self.expected is None else stamp - self.expected
        if not -_MAX_STEP_BACK - length <= step <= _MAX_STEP_FORWARD:
            self.offset -= step
            self.joined_at = self._position


class _Follower(StreamClock):
    """The clock of a track that keeps in sync with a leader: the picture, or else the first track.

    A track can begin late or pause, so a step in its own timestamps need not be a join.
    """

    def __init__(self, container: InputContainer, leader: StreamClock) -> None:
        super().__init__(container, -leader.offset)
        self._leader = leader

    def _adjust(self, stamp: float, length: float) -> None:
        leader = self._leader
        if leader.expected is None:
            return
        reached = 0 if self.expected is None else self.expected + self.offset
        step = math.inf if self.expected is None else stamp - self.expected
        went_back = step < -_MAX_STEP_BACK - length
        near = -_INTERLEAVE_SECONDS <= stamp - leader.expected <= _MAX_STEP_FORWARD
        if leader.joined_at != self.joined_at and self._position > (leader.joined_at or 0):
            self.joined_at = leader.joined_at
        elif not (went_back or step > _MAX_STEP_FORWARD):
            return
        elif not near or (went_back and self.offset == leader.offset):
            # The leader has yet to reach this join, or has ended.
            self.offset = max(leader.expected + leader.offset, reached) - stamp
            return
        # Following the leader far back would overwrite sound, which is worse than losing sync.
        overlaps = stamp + leader.offset < reached - _INTERLEAVE_SECONDS
        self.offset = reached - stamp if overlaps else leader.offset


def clocks_of(container: InputContainer) -> dict[int, StreamClock]:
    """By the streams' indexes. In a transport stream, each clock must be given all its packets."""
    origin = origin_of(container)
    if not is_transport_stream(container):
        return {stream.index: StreamClock(container, origin) for stream in container.streams}
    leader = StreamClock(container, origin)
    followers = {stream.index: _Follower(container, leader) for stream in container.streams}
    return {**followers, _leader_of(container).index: leader}


def origin_of(container: InputContainer) -> float:
    """The timestamp, in seconds, at which the clip begins."""
    if not is_transport_stream(container):
        return (container.start_time or 0) / av.time_base
    # FFmpeg's figure counts the tracks of later recordings too.
    starts = list[float]()
    with open_media(container.name) as opening:
        clocks = {stream.index: StreamClock(opening, 0) for stream in opening.streams}
        for packet in packets_of(opening):
            clock = clocks[packet.stream.index]
            if packet.stream.type in ("audio", "video") and (span := clock.span(packet)):
                elapsed = abs(span[0] - starts[0]) if starts else 0
                if clock.joined_at is not None or elapsed > 2 * _INTERLEAVE_SECONDS:
                    break
                starts.append(span[0])
    return min(starts, default=0)


def _leader_of(container: InputContainer) -> Stream:
    streams: list[Stream] = [*video_of(container), *container.streams.audio]
    return streams[0]
