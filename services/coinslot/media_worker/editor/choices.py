"""Settings as they are saved and sent: a message's fields that are set, by name.

So a preset, a draft and a request are laid over each other as dictionaries, and read once.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from google.protobuf.json_format import MessageToDict, ParseDict
from google.protobuf.message import Message

from coinslot.api.media.v1 import choices_pb2 as pb
from coinslot.chassis.errors import Invalid, NotFound
from coinslot.chassis.rpc.wire import choice
from coinslot.media_worker.editor.editing import modes
from coinslot.media_worker.editor.editing.modes import AnalysisSettings
from coinslot.media_worker.editor.editing.timeline import EditKind
from coinslot.media_worker.processing.framing import ASPECT_RATIOS, ORIGINAL, Crop, Framing

Saved = Mapping[str, Any]

_SIDES = {"x": 0, "y": 0, "width": 0, "height": 0}
_MIN_LUFS, _MAX_LUFS = -36, -8


def saved(message: Message) -> dict[str, Any]:
    return MessageToDict(message, preserving_proto_field_name=True)


def analysis_settings(fields: Saved) -> AnalysisSettings:
    read = ParseDict(dict(fields), pb.AnalysisSettings(), ignore_unknown_fields=True)
    return AnalysisSettings(
        language=modes.language_named(read.language),
        pacing_level=read.pacing_level,
        false_start_sensitivity=read.false_start_sensitivity,
        censor_words=tuple(filter(None, map(str.strip, read.censor_words))),
        censor_with=choice(read, "censor_with", (EditKind.BLEEP, EditKind.MUTE)) or EditKind.BLEEP,
        director_notes=read.director_notes.strip(),
        model_id=read.model_id.lower(),
        cut_filler_words=read.cut_filler_words,
    )


@dataclass(frozen=True)
class ExportOptions:
    framing: Framing
    burn_captions: bool
    audio_only: bool
    loudness_lufs: float | None


def export_options(fields: Saved) -> ExportOptions:
    read = ParseDict(dict(fields), pb.ExportSettings(), ignore_unknown_fields=True)
    crop = Crop(**fields["crop"]) if read.HasField("crop") else Crop()
    ratio = choice(read, "aspect_ratio", ASPECT_RATIOS) or ORIGINAL
    if read.loudness_lufs and not _MIN_LUFS <= read.loudness_lufs <= _MAX_LUFS:
        raise Invalid(
            f"loudness_lufs must be from {_MIN_LUFS} to {_MAX_LUFS}, or 0 for no change.",
            field="loudness_lufs",
        )
    framing = Framing(ratio, crop, read.resolution)
    return ExportOptions(framing, read.burn_captions, read.audio_only, read.loudness_lufs or None)


def edit_fields(message: Message) -> dict[str, Any]:
    """The fields that are set in a request to add, change or override an edit."""
    fields = {name: value for name, value in saved(message).items() if name != "project_id"}
    if fields.pop("kind", None) and (kind := choice(message, "kind", list(EditKind))):
        fields["kind"] = kind
    return fields | {"box": _SIDES | fields["box"]} if "box" in fields else fields


@contextlib.contextmanager
def naming(index: int, whose: str = "") -> Iterator[None]:
    """Prefix an error, whose text begins with a field's name, with the override that it is in."""
    try:
        yield
    except (Invalid, NotFound) as error:
        error.detail = f"{whose}edit_overrides[{index}].{error.detail}"
        error.facts["field"] = "edit_overrides"
        raise


def overrides(messages: Sequence[pb.EditOverride]) -> list[dict[str, Any]]:
    found = []
    for index, message in enumerate(messages):
        with naming(index):
            found.append(edit_fields(message))
    return found
