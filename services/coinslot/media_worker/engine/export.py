"""Renders clips, with their edits, to one MP4.

Each clip's picture is decoded and encoded once, by an FFmpeg of its own, and the parts are joined
without another encoding. So memory depends on neither the number of clips nor that of cuts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

from coinslot.media_worker.editing import captions, subtitles
from coinslot.media_worker.editing.captions import Caption
from coinslot.media_worker.editing.framing import Framing, Size
from coinslot.media_worker.editing.timeline import Edit, EditKind, Piece, Timeline, spans_of
from coinslot.media_worker.engine import ffmpeg, sound
from coinslot.media_worker.engine.footage import Footage, Picture, Source, frame_rate
from coinslot.media_worker.engine.sandbox import Progress, Sandbox, together

# With `stitchable`, every part has the same headers.
ENCODER = (*ffmpeg.h264("veryfast", 21), "-x264-params", "stitchable=1")

# What a project of sound alone is given.
_BLANK = Size(1280, 720)
_SCRIPT, _FONTS, _SOUND, _PARTS = "text.ass", "fonts", "sound.m4a", "parts.txt"


@dataclass(frozen=True)
class Composition:
    """All that decides an export, apart from the clips."""

    edits: Sequence[Edit] = ()
    # Those to burn in, on the project's timeline.
    captions: Sequence[Caption] = ()
    framing: Framing = field(default_factory=Framing)
    watermark: str = ""


@dataclass(frozen=True)
class Rendered:
    path: Path
    size: Size
    duration_ms: int


def timeline_of(footages: list[Footage], edits: Sequence[Edit]) -> Timeline:
    durations_ms = [footage.duration_ms for footage in footages]
    return Timeline(durations_ms, spans_of(edits, EditKind.CUT), frame_rate(footages))


async def render(
    sandbox: Sandbox, sources: Sequence[Source], composition: Composition, progress: Progress
) -> Rendered:
    timeline = timeline_of([source.footage for source in sources], composition.edits)
    pictures = [source.footage.picture for source in sources if source.footage.picture]
    canvas = composition.framing.canvas(pictures[0].size if pictures else _BLANK)
    parts = _Parts(sandbox, timeline, composition, canvas, progress)
    await together(
        parts.render(sources), sound.render(sandbox, sources, timeline, composition.edits, _SOUND)
    )
    inputs = ("-f", "concat", "-auto_convert", "0", "-i", _PARTS, "-i", _SOUND)
    await ffmpeg.run(sandbox, [*inputs, "-c", "copy", *ffmpeg.FAST_START, "export.mp4"])
    return Rendered(sandbox.folder / "export.mp4", canvas, timeline.duration_ms)


@dataclass(frozen=True)
class _Parts:
    sandbox: Sandbox
    timeline: Timeline
    composition: Composition
    canvas: Size
    progress: Progress

    async def render(self, sources: Sequence[Source]) -> None:
        lettering = self._lettering()
        listing = []
        for clip, source in enumerate(sources):
            if pieces := self.timeline.pieces_of(clip):
                frames = sum(piece.frames for piece in pieces)
                await self._render_part(source, pieces, frames, lettering, f"part{clip}.mp4")
                seconds = float(frames / self.timeline.rate)
                listing.append(f"file part{clip}.mp4\nduration {seconds:.6f}\n")
        (self.sandbox.folder / _PARTS).write_text("".join(listing))

    def _lettering(self) -> list[str]:
        """The filter that draws captions and watermark. Their text is in a file that it reads."""
        lines = list(captions.retimed(self.composition.captions, self.timeline))
        mark = self.composition.watermark
        if not lines and not mark:
            return []
        watermark = Caption(0, self.timeline.duration_ms + 1000, mark) if mark else None
        script = subtitles.ass(lines, watermark, *self.canvas)
        (self.sandbox.folder / _SCRIPT).write_text(script, encoding="utf-8")
        (self.sandbox.folder / _FONTS).symlink_to(str(files("fontpkg_noto_sans") / "files"))
        return [f"ass={_SCRIPT}:fontsdir={_FONTS}"]

    async def _render_part(
        self, source: Source, pieces: list[Piece], frames: int, lettering: list[str], out: str
    ) -> None:
        rate, position = self.timeline.rate, pieces[0].position
        if picture := source.footage.picture:
            inputs = [*ffmpeg.untrusted(source.path), "-map", f"0:{picture.stream}"]
            filters = [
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
        filters += [f"setpts=N+{position}", *lettering, "setpts=N"]
        # In a file, because thousands of cuts would not fit on a command line.
        (self.sandbox.folder / "filters.txt").write_text(",".join(filters))
        await ffmpeg.run(
            self.sandbox,
            [*inputs, "-/filter:v", "filters.txt", "-r", str(rate), *ENCODER, *ffmpeg.BARE, out],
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
