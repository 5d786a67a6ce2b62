"""Renders clips, with their edits, to one MP4, or to an M4A of their sound alone.

Each clip's picture is decoded and encoded once, by an FFmpeg of its own, and the parts are joined
without another encoding. So memory depends on neither the number of clips nor that of cuts.
A clip with many placements is done in several parts, for the same reason.
"""

import asyncio
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from uuid import UUID

from coinslot.media_worker.editor.editing import captions, placements
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.timeline import Edit, EditKind, Piece, Timeline, spans_of
from coinslot.media_worker.editor.engine import lettering, music, sound
from coinslot.media_worker.editor.engine.layers import Layers
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Footage, Picture, Source, frame_rate
from coinslot.media_worker.processing.framing import Framing, Size
from coinslot.media_worker.processing.sandbox import Progress, Sandbox, together

# The picture size for a project that has only sound.
_BLANK = Size(1280, 720)
# Enough for frames that are stored out of order.
_RUN_UP_MS = 500
_SOUND, _PARTS = "sound.m4a", "parts.txt"
_DISCOLOURED = (
    "Some footage is in Dolby Vision profile 5, and has wrong colours, because the server had no "
    "Vulkan driver. Convert it to HDR10 or SDR, and upload it again."
)


@dataclass(frozen=True)
class Composition:
    """All that decides an export, apart from the clips."""

    edits: Sequence[Edit] = ()
    # The captions to burn in, on the project's timeline.
    captions: Sequence[Caption] = ()
    framing: Framing = field(default_factory=Framing)
    watermark: str = ""
    audio_only: bool = False
    # None leaves the level as it was recorded.
    loudness_lufs: float | None = None


@dataclass(frozen=True)
class Rendered:
    path: Path
    size: Size
    duration_ms: int
    warnings: Sequence[str] = ()


def timeline_of(footages: list[Footage], edits: Sequence[Edit]) -> Timeline:
    durations_ms = [footage.duration_ms for footage in footages]
    return Timeline(durations_ms, spans_of(edits, EditKind.CUT), frame_rate(footages))


async def render(
    sandbox: Sandbox,
    sources: Sequence[Source],
    composition: Composition,
    progress: Progress,
    assets: Mapping[UUID, Source] | None = None,
) -> Rendered:
    timeline = timeline_of([source.footage for source in sources], composition.edits)
    pictures = [source.footage.picture for source in sources if source.footage.picture]
    canvas = composition.framing.canvas(pictures[0].size if pictures else _BLANK)
    assets = assets or {}
    lengths_ms = {asset_id: asset.footage.duration_ms for asset_id, asset in assets.items()}
    shown = list(placements.showings(composition.edits, timeline, lengths_ms))
    seen = [showing for showing in shown if showing.edit.kind in placements.PICTURES]
    heard = [showing for showing in shown if showing.edit.kind is EditKind.MUSIC]
    layers = Layers(seen, assets, canvas, timeline.rate)
    mix = music.mixed_in(heard, assets, timeline.rate, sound.RATE)
    track = sound.Sound(
        sandbox, sources, timeline, composition.edits, mix, composition.loudness_lufs
    )
    if composition.audio_only:
        await track.render([*ffmpeg.FAST_START, _SOUND], progress)
        return Rendered(sandbox.folder / _SOUND, Size(0, 0), timeline.duration_ms)
    lines = list(captions.retimed(composition.captions, timeline))
    mark = composition.watermark
    watermark = Caption(0, timeline.duration_ms + 1000, mark) if mark else None
    text = await asyncio.to_thread(lettering.prepare, sandbox.folder, lines, watermark, canvas)
    await together(
        _Parts(sandbox, timeline, composition, canvas, layers, text.filters, progress).render(
            sources
        ),
        # The picture takes far longer, so it alone reports progress.
        track.render([_SOUND], lambda _: None),
    )
    inputs = ("-f", "concat", "-auto_convert", "0", "-i", _PARTS, "-i", _SOUND)
    await ffmpeg.run(sandbox, [*inputs, "-c", "copy", *ffmpeg.FAST_START, "export.mp4"])
    placed = (assets[showing.asset_id].footage.picture for showing in seen)
    discoloured = any(p and p.dolby_vision == "no_driver" for p in (*pictures, *placed))
    warnings = [*text.warnings, _DISCOLOURED] if discoloured else text.warnings
    return Rendered(sandbox.folder / "export.mp4", canvas, timeline.duration_ms, warnings)


@dataclass(frozen=True)
class _Parts:
    sandbox: Sandbox
    timeline: Timeline
    composition: Composition
    canvas: Size
    layers: Layers
    text_filters: list[str]
    progress: Progress

    async def render(self, sources: Sequence[Source]) -> None:
        listing = list[str]()
        for clip, source in enumerate(sources):
            for pieces in self._runs(self.timeline.pieces_of(clip)):
                frames, out = sum(piece.frames for piece in pieces), f"part{len(listing)}.mp4"
                await self._render_part(source, pieces, frames, out)
                listing.append(f"file {out}\nduration {float(frames / self.timeline.rate):.6f}\n")
        (self.sandbox.folder / _PARTS).write_text("".join(listing))

    def _runs(self, pieces: list[Piece]) -> Iterator[list[Piece]]:
        """A clip's pieces, for one FFmpeg at a time."""
        if not pieces:
            return
        whole = pieces[0].position, pieces[-1].position + pieces[-1].frames
        for first, end in self.layers.runs(*whole):
            run = []
            for piece in pieces:
                start, stop = max(piece.position, first), min(piece.position + piece.frames, end)
                if start < stop:
                    moved = {"first": piece.first + start - piece.position, "position": start}
                    run.append(dataclasses.replace(piece, frames=stop - start, **moved))
            yield run

    async def _render_part(
        self, source: Source, pieces: list[Piece], frames: int, out: str
    ) -> None:
        rate, position = self.timeline.rate, pieces[0].position
        if picture := source.footage.picture:
            inputs = ffmpeg.untrusted(source.path, picture)
            resumed = position != self.timeline.pieces_of(pieces[0].clip)[0].position
            seeking, _ = ffmpeg.seek(picture, self.timeline.ms(pieces[0].first) - _RUN_UP_MS)
            if resumed and seeking:
                # Frames keep their times and `fps` pads the start, so frame numbers stay right.
                inputs[:0] = "-copyts", "-start_at_zero", *seeking
            filters = [
                *ffmpeg.restored(picture),
                f"fps={rate}:start_time=0",
                # The sound may outlast the picture, whose last frame then stays.
                "tpad=stop=-1:stop_mode=clone",
                f"trim=end_frame={pieces[-1].first + pieces[-1].frames}",
                f"select='{_is_kept(pieces)}'",
                *self._framed(picture),
            ]
        else:
            width, height = self.canvas
            inputs = ["-f", "lavfi", "-i", f"color=black:{width}x{height}:rate={rate}"]
            filters = [f"trim=end_frame={frames}", "format=yuv420p", ffmpeg.BT709]
        # Whatever is laid over the picture sees the export's clock.
        placed, laid_over = self.layers.over(position, position + frames)
        filters += [f"setpts=N+{position}", *laid_over, *self.text_filters, "setpts=N"]
        graph = f"[0:{picture.stream if picture else 0}]{','.join(filters)}[out]"
        # In a file, because thousands of cuts would not fit on a command line.
        (self.sandbox.folder / "filters.txt").write_text(graph)
        output = (
            "-map",
            "[out]",
            "-r",
            str(rate),
            "-frames:v",
            str(frames),
            *ffmpeg.ENCODER,
            *ffmpeg.BARE,
        )
        await ffmpeg.run(
            self.sandbox,
            [*inputs, *placed, "-/filter_complex", "filters.txt", *output, out],
            lambda share: self.progress((position + share * frames) / self.timeline.frames),
            self.timeline.ms(frames),
        )

    def _framed(self, picture: Picture) -> list[str]:
        framing = self.composition.framing
        region = framing.region(picture.size)
        size = framing.fitted(region, self.canvas)
        filters = [*ffmpeg.as_shown(picture), "crop={}:{}:{}:{}".format(*region)]
        filters += ffmpeg.resized(picture, *size)
        if size != self.canvas:
            filters.append("pad={}:{}:-1:-1".format(*self.canvas))
        return filters


def _is_kept(pieces: Sequence[Piece]) -> str:
    """An expression of the frame number `n`. It is a binary search, and so quick and shallow."""
    if len(pieces) == 1:
        return f"between(n,{pieces[0].first},{pieces[0].first + pieces[0].frames - 1})"
    half = len(pieces) // 2
    return f"if(lt(n,{pieces[half].first}),{_is_kept(pieces[:half])},{_is_kept(pieces[half:])})"
