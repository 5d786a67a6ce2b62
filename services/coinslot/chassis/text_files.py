"""Decodes the files that people write."""

import codecs
import re


def text_of(raw: bytes) -> str:
    """Decode a file as Windows editors save it, too."""
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UnicodeError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    return re.sub(r"\r\n?", "\n", text)
