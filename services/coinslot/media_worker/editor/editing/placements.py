"""Validates an edit, whether it comes from a user, a draft or a language model."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple
from uuid import UUID

from coinslot.chassis.errors import Invalid
from coinslot.media_worker import limits
from coinslot.media_worker.editor.editing.timeline import Edit, EditKind, Span, Timeline
from coinslot.media_worker.errors import LimitReached, NoSuch
from coinslot.media_worker.processing.footage import AssetKind
from coinslot.media_worker.processing.framing import Crop
from coinslot.media_worker.processing.spans import check_span

PICTURES = (EditKind.OVERLAY, EditKind.BROLL)
PLACEMENTS = (*PICTURES, EditKind.MUSIC)
DEFAULT_VOLUME = 0.5


@dataclass(frozen=True)
class Material:
    """What the rules need to know of an asset."""

    kind: AssetKind
    # 0 for an image, which lasts as long as it is asked to.
    duration_ms: int
    has_sound: bool


class Region(Crop):
    FIELD = "box"


def edit_of(values: Mapping[str, Any]) -> Edit:
    """Build an edit from a row's or a request's fields. Missing fields get their defaults."""
    known = {name: values[name] for name in Edit._fields if values.get(name) is not None}
    known = {"start_ms": 0, "end_ms": 0} | known | {"kind": EditKind(known.get("kind", "cut"))}
    if "asset_id" in known:
        known["asset_id"] = UUID(str(known["asset_id"])) if known["asset_id"] else None
    if "box" in known:
        known["box"] = Crop(**asdict(Region(**known["box"])))
    return Edit(**known)


def values_of(edit: Edit) -> dict[str, Any]:
    return edit._asdict() | {"box": asdict(edit.box) if edit.box else None}


def checked(edit: Edit, duration_ms: int, materials: Mapping[UUID, Material]) -> Edit:
    """Validate and normalise an edit. `materials` must hold only the owner's assets."""
    check_span(edit.start_ms, edit.end_ms, duration_ms)
    if edit.kind not in PLACEMENTS:
        if edit.asset_id:
            raise Invalid("asset_id is only for overlay, broll and music.", field="asset_id")
        return Edit(*edit[:4])
    if not edit.asset_id:
        raise Invalid(f"asset_id is needed for {edit.kind}.", field="asset_id")
    if not (asset := materials.get(edit.asset_id)):
        raise NoSuch("asset")
    music = edit.kind is EditKind.MUSIC
    if not (asset.has_sound if music else asset.kind != "audio"):
        needed = "sound" if music else "a picture"
        raise Invalid(f"asset_id must have {needed}, for {edit.kind}.", field="asset_id")
    if not 0 <= edit.asset_offset_ms < max(asset.duration_ms, 1):
        length = f"{asset.duration_ms} ms long" if asset.duration_ms else "an image"
        raise Invalid(
            f"asset_offset_ms must be from 0 to {max(asset.duration_ms - 1, 0)}: "
            f"the asset is {length}.",
            field="asset_offset_ms",
        )
    volume = DEFAULT_VOLUME if edit.volume is None else edit.volume
    if not 0 <= volume <= 2:
        raise Invalid("volume must be from 0 to 2.", field="volume")
    box = edit.box if edit.kind is EditKind.OVERLAY else None
    return edit._replace(box=box, volume=volume if music else None)


def part_within(edit: Edit, span: Span, length_ms: int) -> Edit | None:
    """The part of an edit inside a span, timed from there. `length_ms` is its asset's length."""
    start_ms, end_ms = max(edit.start_ms, span[0]), min(edit.end_ms, span[1])
    offset_ms = edit.asset_offset_ms + start_ms - edit.start_ms if length_ms else 0
    if start_ms >= end_ms or offset_ms >= max(length_ms, 1):
        return None
    return edit._replace(
        start_ms=start_ms - span[0], end_ms=end_ms - span[0], asset_offset_ms=offset_ms
    )


class Showing(NamedTuple):
    """A placement between two frames of the export. A cut shortens it, and never makes it jump."""

    first: int
    end: int
    edit: Edit
    asset_id: UUID


def showings(
    edits: Iterable[Edit], timeline: Timeline, lengths_ms: Mapping[UUID, int]
) -> Iterator[Showing]:
    """Where each placement shows in the export. A placement ends early if its asset does."""
    for edit in edits:
        if edit.asset_id:
            start_ms, end_ms = timeline.retime(edit.start_ms), timeline.retime(edit.end_ms)
            if length_ms := lengths_ms[edit.asset_id]:
                end_ms = min(end_ms, start_ms + length_ms - edit.asset_offset_ms)
            first, end = (round(ms * timeline.rate / 1000) for ms in (start_ms, end_ms))
            if first < end:
                yield Showing(first, end, edit, edit.asset_id)


def check_load(shown: Iterable[Showing]) -> None:
    """Limit the pictures on screen and the pieces of music: each needs a decoder in memory."""
    steps, music = [], 0
    for showing in shown:
        if showing.edit.kind in PICTURES:
            steps += [(showing.first, 1), (showing.end, -1)]
        else:
            music += 1
    if music > limits.MAX_MUSIC:
        raise LimitReached(f"An export can have at most {limits.MAX_MUSIC} pieces of music.")
    layers = 0
    for _, step in sorted(steps):
        if (layers := layers + step) > limits.MAX_LAYERS:
            raise LimitReached(f"At most {limits.MAX_LAYERS} overlays and B-rolls can overlap.")
