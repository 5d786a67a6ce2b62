"""Finds the recordings that an Ogg file has end to end. Only child processes import this.

FFmpeg stops at a recording whose codec, channels or rate differ from the last one's, so each is
opened by itself.
"""

import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from av.container import InputContainer

from coinslot.media_worker.processing.packets import open_media, video_of

# A page's signature and version, its flags, and the length of its table of segments (RFC 3533).
_PAGE = struct.Struct("<5sB20xB")
_SIGNATURE = b"OggS\0"
_BEGINS_A_STREAM = 2


def links_of(path: str, container: InputContainer) -> list[range]:
    """The bytes of each recording. Empty unless the file is a chain of sound alone."""
    if container.format.name != "ogg" or len(container.streams.audio) != 1 or video_of(container):
        return []
    edges = [*_starts(path), Path(path).stat().st_size]
    return [range(*pair) for pair in pairwise(edges)] if len(edges) > 2 else []


def open_link(path: str, link: range) -> InputContainer:
    part = f"subfile,,start,{link.start},end,{link.stop},,:{path}"
    return open_media(part, format_whitelist="ogg", protocol_whitelist="subfile,file")


def _starts(path: str) -> Iterator[int]:
    """A recording opens with the first page of each of its streams."""
    among_first_pages = False
    with Path(path).open("rb") as file:
        while len(head := file.read(_PAGE.size)) == _PAGE.size:
            signature, flags, segments = _PAGE.unpack(head)
            if signature != _SIGNATURE:
                return
            is_first = bool(flags & _BEGINS_A_STREAM)
            if is_first and not among_first_pages:
                yield file.tell() - _PAGE.size
            among_first_pages = is_first
            file.seek(sum(file.read(segments)), os.SEEK_CUR)
