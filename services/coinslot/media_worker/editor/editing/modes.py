"""What an analysis is asked for, and what that costs."""

from dataclasses import dataclass
from enum import StrEnum

from coinslot.chassis.errors import Invalid
from coinslot.media_worker.editor.editing.timeline import EditKind
from coinslot.media_worker.errors import ModeMismatch

ANY_LANGUAGE = "auto"
# Whisper's language codes. It writes Javanese as `jw`.
_LANGUAGES = """
    af am ar as az ba be bg bn bo br bs ca cs cy da de el en es et eu fa fi fo fr gl gu ha haw he
    hi hr ht hu hy id is it ja jw ka kk km kn ko la lb ln lo lt lv mg mi mk ml mn mr ms mt my ne
    nl nn no oc pa pl ps pt ro ru sa sd si sk sl sn so sq sr su sv sw ta te tg th tk tl tr tt uk
    ur uz vi yi yo zh
"""
_ALIASES = {"nb": "no", "jv": "jw", "iw": "he", "fil": "tl", "yue": "zh"}


class Mode(StrEnum):
    AI_EDIT = "ai_edit"
    CAPTIONS_ONLY = "captions_only"
    MANUAL = "manual"


# In thousandths of an AI minute, for each minute of footage.
RATES_MILLI = {Mode.AI_EDIT: 1000, Mode.CAPTIONS_ONLY: 500, Mode.MANUAL: 0}
_EDITING = (
    "pacing_level",
    "false_start_sensitivity",
    "cut_filler_words",
    "censor_words",
    "director_notes",
    "model_id",
)


@dataclass(frozen=True)
class AnalysisSettings:
    language: str = ""
    pacing_level: int = 0
    false_start_sensitivity: int = 0
    censor_words: tuple[str, ...] = ()
    censor_with: EditKind = EditKind.BLEEP
    director_notes: str = ""
    model_id: str = ""
    cut_filler_words: bool = False


def language_named(tag: str) -> str:
    """Whisper's code for a tag as phones write it, such as `pt-BR` or `en_US`."""
    code = tag.strip().lower().replace("_", "-").partition("-")[0]
    code = _ALIASES.get(code, code)
    if code not in ("", ANY_LANGUAGE, *_LANGUAGES.split()):
        raise Invalid("language must be auto, or a code such as en or pt-BR.", field="language")
    return code


def mode_of(settings: AnalysisSettings, claimed: Mode | None = None) -> Mode:
    """The mode that the settings imply. An app may claim one, to be sure of the price."""
    editing = [name for name in _EDITING if getattr(settings, name)]
    if editing:
        mode, cause = Mode.AI_EDIT, f"{editing[0]} is set"
    elif settings.language or claimed is Mode.CAPTIONS_ONLY:
        mode, cause = Mode.CAPTIONS_ONLY, "only language is set"
    else:
        mode, cause = Mode.MANUAL, "nothing is set"
    if claimed not in (None, mode):
        raise ModeMismatch(f"mode can't be {claimed}: {cause}, which is {mode}.", field="mode")
    return mode


def minutes_of(duration_ms: int) -> int:
    """Rounded up."""
    return -(-duration_ms // 60_000)


def cost_milli(mode: Mode, duration_ms: int) -> int:
    return minutes_of(duration_ms) * RATES_MILLI[mode]
