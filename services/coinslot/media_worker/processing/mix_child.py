"""`mix_child.py FILE OUT DURATION_MS TRACKS` repairs and adds up sound tracks, to stereo FLAC."""

import contextlib
import json
import sys
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain

import av
import numpy as np

from coinslot.media_worker.processing.footage import SoundTrack
from coinslot.media_worker.processing.sound_decoder import Stereo, whole_track

RATE = 48_000
# Rows are the channels read, and columns the channels written. No repair drops a channel.
_REPAIRS = {
    None: [[1, 0], [0, 1]],
    "opposed": [[1, 0], [0, -1]],
    "one_sided": [[1, 1], [1, 1]],
}


def seconds_of(path: str, track: SoundTrack) -> Iterator[Stereo]:
    """A track, a second at a time. Its gaps are silent, and so is all that follows its end."""
    repair = np.array(_REPAIRS[track.channel_fault], np.float32)
    second, start = np.zeros((RATE, 2), np.float32), 0
    for first, block in whole_track(path, track.stream, RATE):
        while True:
            offset = first - start
            part = block[max(-offset, 0) : max(RATE - offset, 0)]
            second[max(offset, 0) :][: len(part)] = part
            if offset + len(block) <= RATE:
                break
            yield second @ repair
            second, start = np.zeros_like(second), start + RATE
    yield second @ repair
    while True:
        yield np.zeros_like(second)


def mixed(path: str, tracks: list[SoundTrack], samples: int) -> Iterator[av.AudioFrame]:
    readers = [seconds_of(path, track) for track in tracks]
    for start in range(0, samples, RATE):
        total = np.sum([next(reader) for reader in readers], axis=0)[: samples - start]
        frame = av.AudioFrame.from_ndarray(total.reshape(1, -1), "flt", "stereo")
        frame.sample_rate, frame.pts, frame.time_base = RATE, start, Fraction(1, RATE)
        yield frame


def limited(frames: Iterator[av.AudioFrame]) -> Iterator[av.AudioFrame]:
    """Each track keeps its level, so their sum can be over full scale."""
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add_abuffer(
            format="flt", sample_rate=RATE, layout="stereo", time_base=Fraction(1, RATE)
        ),
        graph.add("alimiter", "level=0:latency=1"),
        graph.add("abuffersink"),
    ).configure()
    for frame in chain(frames, [None]):
        graph.push(frame)
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while isinstance(ready := graph.pull(), av.AudioFrame):
                yield ready


def main(path: str, out: str, duration_ms: str, tracks: str) -> None:
    heard = [SoundTrack(**fields) for fields in json.loads(tracks)]
    with av.open(out, "w") as container:
        stream = container.add_stream("flac", RATE, {"compression_level": "0"}, layout="stereo")
        for frame in limited(mixed(path, heard, int(duration_ms) * RATE // 1000)):
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


if __name__ == "__main__":
    main(*sys.argv[1:])
