"""A running jam: a short phrase of chunks, each rendered once and then served over and over."""

import asyncio
import base64
import functools
from dataclasses import dataclass, replace

from coinslot.local.simulator import audio
from coinslot.local.simulator.audio import Grid, Loop
from coinslot.local.simulator.forms import Knobs

MAX_PHRASE_CHUNKS = 4
MAX_PHRASE_FRAMES = 4_000_000  # About 21 MB once encoded; longer chunks get a shorter phrase.


@dataclass(frozen=True)
class Chunk:
    audio_base64: bytes
    metadata: dict[str, float]
    overhang: bytes


class Jam:
    def __init__(self, loop: Loop, grid: Grid, knobs: Knobs) -> None:
        self.loop = loop
        self.grid = grid
        self._knobs = Knobs().turned_to(knobs)  # Only the knobs, not the form around them.
        self._seed = 0
        self._index = 0
        self._overhang = b""
        self._rendered: dict[tuple[int, bytes], asyncio.Future[Chunk]] = {}
        self._serving = asyncio.Lock()

    async def next_chunk(self) -> tuple[int, Chunk]:
        """The next chunk and its index. A caller that gives up waiting does not skip one."""
        async with self._serving:
            chunk = await asyncio.shield(self._upcoming())
            index = self._index
            self._index, self._overhang = index + 1, chunk.overhang
            self._upcoming()  # Render ahead while this one travels.
            return index, chunk

    def update(self, knobs: Knobs, bpm: float | None) -> None:
        self.grid = replace(self.grid, bpm=bpm or self.grid.bpm)
        self._knobs = self._knobs.turned_to(knobs)
        self._rendered.clear()

    def reseed(self, loop: Loop) -> None:
        self.loop = loop
        self._seed += 1
        self._rendered.clear()

    def _upcoming(self) -> asyncio.Future[Chunk]:
        phrase_chunks = max(1, min(MAX_PHRASE_FRAMES // self.grid.frames, MAX_PHRASE_CHUNKS))
        # A chunk depends only on its turn and on what leads into it, so keys repeat after a round.
        key = (self._index % phrase_chunks, self._overhang)
        if key not in self._rendered:
            work = functools.partial(_render, self.loop, self.grid, self._knobs, self._seed, *key)
            self._rendered[key] = asyncio.get_running_loop().run_in_executor(None, work)
        return self._rendered[key]


def _render(loop: Loop, grid: Grid, knobs: Knobs, seed: int, turn: int, lead_in: bytes) -> Chunk:
    take = audio.render(loop, grid, knobs, seed=seed, turn=turn, lead_in=lead_in)
    metadata = {
        "bpm": grid.bpm,
        "bars": grid.bars,
        "beats_per_bar": grid.beats_per_bar,
        "sample_rate": grid.sample_rate,
        "channels": audio.CHANNELS,
        "total_samples": grid.frames,
        "seconds_per_bar": grid.seconds_per_bar,
        "loop_duration_seconds": grid.seconds,
        "guidance_weight": knobs.guidance_weight,
        "temperature": knobs.temperature,
        "topk": knobs.topk,
    }
    return Chunk(base64.b64encode(take.wav), metadata, take.overhang)
