"""Captions as SRT, WebVTT and ASS. In each of them, a user's text stays text."""

import html
import re
from collections.abc import Callable, Iterable

from coinslot.media_worker.editor.editing.captions import Caption, tidy

_FONT = "Noto Sans"
# Gives a text in pieces, each after the family of the font that draws it.
InFonts = Callable[[str], list[tuple[str, str]]]

# An invisible character, which breaks any markup that the character before it began.
_JOINER = "\u2060"
# SRT has no way to escape. These begin a tag, an override, a line break or a new cue.
_SRT_MARKUP = re.compile(r"<(?=\s*[/\w].*>)|\{(?=\\|\w:)|\\(?=[Nnh])|--(?=>)", re.DOTALL)
_ASS_ESCAPES = str.maketrans({"\\": f"\\{_JOINER}", "{": r"\{", "}": r"\}", "\n": r"\N"})
_ASS_HEAD = """\
[Script Info]
ScriptType: v4.00+
PlayResX: {width}
PlayResY: {height}
ScaledBorderAndShadow: yes
YCbCr Matrix: TV.709

[V4+ Styles]
Format: Name, Fontname, Fontsize, PrimaryColour, OutlineColour, Bold, Outline, Alignment, \
MarginL, MarginR, MarginV, Encoding
Style: Caption,{font},{size:.1f},&H00FFFFFF,&H00000000,-1,{line:.2f},2,{side},{side},{foot},-1
Style: Mark,{font},{size:.1f},&H50FFFFFF,&H90000000,-1,{line:.2f},9,{side},{side},{side},-1

[Events]
Format: Layer, Start, End, Style, Text
"""


def srt(captions: Iterable[Caption]) -> str:
    return "".join(
        f"{number}\n{_clock(start, ',')} --> {_clock(end, ',')}\n{_defused(tidy(text))}\n\n"
        for number, (start, end, text) in enumerate(captions, 1)
    )


def vtt(captions: Iterable[Caption]) -> str:
    return "WEBVTT\n\n" + "".join(
        f"{_clock(start)} --> {_clock(end)}\n{html.escape(tidy(text), quote=False)}\n\n"
        for start, end, text in captions
    )


def ass(
    captions: Iterable[Caption],
    watermark: Caption | None,
    width: int,
    height: int,
    in_fonts: InFonts,
) -> str:
    """The script that is burned into a picture of that size."""
    size = _size(width, height)
    head = _ASS_HEAD.format(
        width=width,
        height=height,
        font=_FONT,
        size=size,
        line=size / 16,
        side=round(size / 2),
        foot=height // 10,
    )
    events = [_event(0, "Caption", caption, in_fonts) for caption in captions]
    return "".join([head, *events, _event(1, "Mark", watermark, in_fonts) if watermark else ""])


def row_columns(width: int, height: int) -> int:
    """How many narrow characters surely fit between the margins."""
    size = _size(width, height)
    return int((width - size) / (0.42 * size))


def _size(width: int, height: int) -> float:
    return min(width, height) / 13


def _event(layer: int, style: str, caption: Caption, in_fonts: InFonts) -> str:
    start, end = (_clock(ms)[:-1] for ms in caption[:2])
    text = "".join(
        rf"{{\fn{family}}}{run.translate(_ASS_ESCAPES)}" for family, run in in_fonts(caption.text)
    )
    return f"Dialogue: {layer},{start},{end},{style},{text}\n"


def _defused(text: str) -> str:
    return _SRT_MARKUP.sub(lambda found: found[0] + _JOINER, text)


def _clock(ms: int, point: str = ".") -> str:
    return f"{ms // 3_600_000:02}:{ms // 60_000 % 60:02}:{ms // 1000 % 60:02}{point}{ms % 1000:03}"
