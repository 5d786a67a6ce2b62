"""The text that is burned into an export: its script, and the fonts that it needs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from coinslot.media_worker.editor.editing import subtitles
from coinslot.media_worker.editor.editing.captions import Caption, columns, tidy
from coinslot.media_worker.editor.editing.sentences import is_unspaced
from coinslot.media_worker.editor.engine import fonts
from coinslot.media_worker.processing.framing import Size

_SCRIPT, _FONTS = "text.ass", "fonts"
_MAX_NAMED_CHARACTERS = 20


@dataclass(frozen=True)
class Lettering:
    filters: list[str]
    warnings: list[str]


def prepare(
    folder: Path, lines: Sequence[Caption], watermark: Caption | None, canvas: Size
) -> Lettering:
    """Write what the filter reads to `folder`. Reading a font blocks for a moment."""
    if not lines and not watermark:
        return Lettering([], [])
    main, row_columns = fonts.main_font(), subtitles.row_columns(*canvas)
    used, missing = {main.path}, dict[str, None]()

    def in_fonts(text: str) -> list[tuple[str, str]]:
        # libass falls back only to the machine's own fonts, so the script names each of ours.
        runs = fonts.runs(_breakable(tidy(text), row_columns))
        for font, run in runs:
            if font:
                used.add(font.path)
            else:
                missing.update(dict.fromkeys(fonts.clusters(run)))
        return [((font or main).family, run) for font, run in runs]

    script = subtitles.ass(lines, watermark, *canvas, in_fonts)
    (folder / _SCRIPT).write_text(script, encoding="utf-8")
    # libass loads every font in its folder.
    (folder / _FONTS).mkdir()
    for path in used:
        (folder / _FONTS / path.name).symlink_to(path)
    warnings = [_warning(list(missing))] if missing else []
    return Lettering([f"ass={_SCRIPT}:fontsdir={_FONTS}"], warnings)


def _breakable(text: str, row_columns: int) -> str:
    """libass wraps only at spaces, so add some to Chinese or Thai that is too wide for a row."""

    def divided(found: re.Match[str]) -> str:
        width = columns(found[0])
        if width <= row_columns or not is_unspaced(found[0]):
            return found[0]
        even, rows = width / math.ceil(width / row_columns), [""]
        for cluster in fonts.clusters(found[0]):
            # A row may not begin with punctuation.
            if columns(rows[-1]) >= (even if cluster[0].isalnum() else row_columns + 2):
                rows.append("")
            rows[-1] += cluster
        return " ".join(rows)

    return re.sub(r"\S+", divided, text)


def _warning(missing: list[str]) -> str:
    shown = missing[:_MAX_NAMED_CHARACTERS]
    names = ", ".join(f"{cluster[:4]} (U+{ord(cluster[0]):04X})" for cluster in shown)
    more = f" and {len(missing) - len(shown)} more" if missing != shown else ""
    return f"The built-in fonts lack these characters, which may show as boxes: {names}{more}."
