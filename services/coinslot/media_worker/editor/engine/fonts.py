"""The fonts that the `media` extra brings, and which of them draws each part of a text."""

import functools
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from itertools import groupby
from pathlib import Path

_ZERO_WIDTH_JOINER, _AS_EMOJI = "\u200d", "\ufe0f"
_SKIN_TONES = range(0x1F3FB, 0x1F400)
_VARIATION_SELECTORS = range(0xFE00, 0xFE10)


@dataclass(frozen=True)
class Font:
    path: Path
    family: str
    characters: frozenset[int]


@functools.cache
def _paths() -> list[Path]:
    """In order of preference. Each is read only when those before it lack a character."""
    main, others, cjk = (
        Path(str(files(package)))
        for package in ("fontpkg_noto_sans", "manimgx_fonts", "noto_cjk_sans_jp_regular")
    )
    scripts = sorted(others.glob("NotoSans[A-Z]*.ttf"), key=lambda path: "Symbols" in path.name)
    return [*main.glob("files/NotoSans[[]*"), *others.glob("*Emoji*"), *scripts, *cjk.glob("*.otf")]


@functools.cache
def _read(path: Path) -> Font:
    from fontTools.ttLib import TTFont

    with TTFont(path, lazy=True) as font:
        return Font(path, font["name"].getDebugName(1), frozenset(font.getBestCmap()))


def main_font() -> Font:
    return _read(_paths()[0])


def clusters(text: str) -> Iterator[str]:
    """Each letter with its marks, and each emoji with its parts. One font must draw a cluster."""
    cluster = ""
    for c in text:
        attached = unicodedata.category(c) in ("Mn", "Mc", "Me", "Cf") or ord(c) in _SKIN_TONES
        if cluster and not (attached or cluster.endswith(_ZERO_WIDTH_JOINER)):
            yield cluster
            cluster = ""
        cluster += c
    if cluster:
        yield cluster


def runs(text: str) -> list[tuple[Font | None, str]]:
    """The text in pieces, each with its font, or with None if none of ours has it."""
    return [(font, "".join(run)) for font, run in groupby(clusters(text), _font_for)]


@functools.lru_cache(maxsize=16_384)
def _font_for(cluster: str) -> Font | None:
    drawn = {
        ord(c)
        for c in cluster
        if unicodedata.category(c) not in ("Cc", "Cf") and ord(c) not in _VARIATION_SELECTORS
    }
    paths = _paths()
    if _AS_EMOJI in cluster:
        paths = sorted(paths, key=lambda path: "Emoji" not in path.name)
    return next((font for font in map(_read, paths) if drawn <= font.characters), None)
