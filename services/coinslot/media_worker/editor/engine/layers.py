"""B-roll and overlays, as FFmpeg's inputs and filters. They go on after the clip's crop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from uuid import UUID

from coinslot.media_worker import limits
from coinslot.media_worker.editor.editing.placements import Showing
from coinslot.media_worker.editor.editing.timeline import EditKind, Span
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Picture, Source
from coinslot.media_worker.processing.framing import Box, Crop, Size


@dataclass(frozen=True)
class Layers:
    shown: Sequence[Showing]
    assets: Mapping[UUID, Source]
    canvas: Size
    rate: Fraction

    def runs(self, first: int, end: int) -> list[Span]:
        """Divide a stretch of the export, so that no FFmpeg opens more than a few assets."""
        starts = sorted(s.first for s in self.shown if first <= s.first < end)
        return list(pairwise(sorted({first, *starts[:: limits.MAX_LAYERS][1:], end})))

    def over(self, first: int, end: int) -> tuple[list[str], list[str]]:
        """The inputs after the clip's own, and the filters that follow its last."""
        here = [showing for showing in self.shown if showing.first < end and showing.end > first]
        # B-roll stands in for the speaker, so overlays go over it.
        here.sort(key=lambda showing: (showing.edit.kind is EditKind.OVERLAY, showing.first))
        inputs, filters = list[str](), list[str]()
        for number, showing in enumerate(here, 1):
            path, footage, _ = self.assets[showing.asset_id]
            if not (picture := footage.picture):
                continue
            start, stop = max(showing.first, first), min(showing.end, end)
            if footage.duration_ms:
                played_ms = float((start - showing.first) * 1000 / self.rate)
                skipped_ms = showing.edit.asset_offset_ms + played_ms
                reading, chain = ffmpeg.frames_from(path, picture, skipped_ms, self.rate)
                inputs += reading
                chain.append(f"trim=end_frame={stop - start}")
            else:
                # One frame, scaled once, which `overlay` repeats.
                inputs += ["-f", "image2", "-pattern_type", "none", "-i", f"file:{path}"]
                chain = [f"settb={1 / self.rate}"]
            sizing, box = self._sized(showing, picture)
            chain += [*sizing, f"setpts=N+{start}"]
            window = ",".join(f"{(frame - 0.5) / self.rate:.6f}" for frame in (start, stop))
            filters.append(
                f"null[under{number}];[{number}:{picture.stream}]{','.join(chain)}[over{number}];"
                f"[under{number}][over{number}]overlay={box.x}:{box.y}:enable='between(t,{window})'"
            )
        return inputs, filters

    def _sized(self, showing: Showing, picture: Picture) -> tuple[list[str], Box]:
        filters = ffmpeg.as_shown(picture)
        if showing.edit.kind is EditKind.BROLL:
            box = Box(*self.canvas, 0, 0)
            filters.append("crop={}:{}:{}:{}".format(*_inside(self.canvas, picture.size, Crop())))
        else:
            box = _inside(picture.size, self.canvas, showing.edit.box or Crop())
        return [*filters, *ffmpeg.resized(picture, box.width, box.height, keep_alpha=True)], box


def _inside(shape: Size, whole: Size, region: Crop) -> Box:
    """The largest box of a shape in the middle of a region, on even pixels."""
    room_x, room_y = whole.width * region.width, whole.height * region.height
    scale = min(room_x / shape.width, room_y / shape.height)
    width, height = (min(max(int(a * scale + 0.5) // 2 * 2, 2), b) for a, b in zip(shape, whole))  # noqa: B905
    x = whole.width * region.x + (room_x - width) / 2
    y = whole.height * region.y + (room_y - height) / 2
    return Box(width, height, max(round(x), 0) // 2 * 2, max(round(y), 0) // 2 * 2)
