"""Reads what a task's server sends, in bounded memory: files go to disk as they arrive."""

import asyncio
import base64
import json
import math
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.remote.errors import OutputTooLarge

MAX_FILES = 100
# A reply's JSON without its files. It may hold the model's logs.
MAX_JSON_BYTES = 8 * 1024**2
PIECE_BYTES = 64 * 1024

# In JSON, a quote that is not escaped and comes before a letter opens a string.
_DATA_URL = re.compile(rb'(?<!\\)"data:([\w.+\\/-]{0,120})(?:; ?[\w=.+-]{1,60}){0,4};base64,')
_LONGEST_DATA_URL_START = 400
_LONGEST_ESCAPE = len(r"\u0000")
_ESCAPE = re.compile(rb"\\(?:u([0-9a-fA-F]{4})|(/)|.)")
_NOT_BASE64 = bytes(n for n in range(256) if not re.match(rb"[A-Za-z0-9+/_-]", bytes([n])))


@dataclass(frozen=True)
class LocalFile:
    path: Path
    content_type: str
    size_bytes: int


class Spool:
    """A scratch folder, made on first use. Its files together may take up to `max_bytes`."""

    def __init__(self, scratch: Scratch, max_bytes: int) -> None:
        self._scratch = scratch
        self._max_bytes = max_bytes
        self._resources = AsyncExitStack()
        self._folder: Path | None = None
        self._files = self._bytes = 0

    async def clear(self) -> None:
        self._folder, self._files, self._bytes = None, 0, 0
        await self._resources.aclose()

    async def folder(self) -> Path:
        if self._folder is None:
            sandbox = await self._resources.enter_async_context(self._scratch.sandbox(0))
            self._folder = sandbox.folder
        return self._folder

    async def save(self, pieces: AsyncIterator[bytes], content_type: str) -> LocalFile:
        if self._files >= MAX_FILES:
            raise OutputTooLarge(f"The output has more than {MAX_FILES} files.")
        path, size = await self.folder() / secrets.token_hex(8), 0
        try:
            with path.open("wb") as file:
                async for piece in pieces:
                    size += len(piece)
                    if self._bytes + size > self._max_bytes:
                        raise OutputTooLarge
                    await asyncio.to_thread(file.write, piece)
        except BaseException:
            path.unlink(missing_ok=True)
            raise
        self._files, self._bytes = self._files + 1, self._bytes + size
        return LocalFile(path, content_type, size)

    async def read_json(self, pieces: AsyncIterator[bytes]) -> Any:
        """The value, with a `LocalFile` for each base64 data URL. `ValueError` if it is no JSON."""
        text, searched = bytearray(), 0
        # The key of an object that stands for a file. No reply can guess it.
        marker, files = secrets.token_hex(16), list[LocalFile]()
        async for piece in pieces:
            text += piece
            while found := _DATA_URL.search(text, searched):
                content_type = _unescaped(bytes(found[1])).decode()
                rest = text[found.end() :]
                text = text[: found.start()] + json.dumps({marker: len(files)}).encode()
                files.append(await self.save(_decoded(rest, pieces), content_type))
                searched = len(text)
                text += rest
            searched = max(searched, len(text) - _LONGEST_DATA_URL_START)
            if len(text) > MAX_JSON_BYTES:
                raise OutputTooLarge
        try:
            return json.loads(
                text,
                object_hook=lambda found: files[found[marker]] if marker in found else found,
                parse_constant=lambda _: None,
                parse_float=_finite,
                parse_int=lambda digits: int(digits) if len(digits) < 20 else _finite(digits),
            )
        except RecursionError:
            raise OutputTooLarge from None


async def pieces_of(path: Path) -> AsyncIterator[bytes]:
    with path.open("rb") as file:
        while piece := await asyncio.to_thread(file.read, PIECE_BYTES):
            yield piece


async def _decoded(buffer: bytearray, more: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Decode base64 up to the string's closing quote. What follows that is left in `buffer`."""
    digits = b""
    while (end := buffer.find(b'"')) < 0:
        # An escape, or a group of four digits, may go on in the next piece.
        escape = buffer.rfind(b"\\", -_LONGEST_ESCAPE)
        ready = escape if escape >= 0 else len(buffer)
        digits += _unescaped(bytes(buffer[:ready])).translate(None, _NOT_BASE64)
        del buffer[:ready]
        whole = len(digits) - len(digits) % 4
        yield base64.urlsafe_b64decode(digits[:whole])
        digits = digits[whole:]
        if (piece := await anext(more, None)) is None:
            raise ValueError("the JSON ends inside a data URL")
        buffer += piece
    digits += _unescaped(bytes(buffer[:end])).translate(None, _NOT_BASE64)
    del buffer[: end + 1]
    yield base64.urlsafe_b64decode(digits + b"==")


def _unescaped(text: bytes) -> bytes:
    """Some writers of JSON escape `/`, `+` or `=`. Others, such as line ends, are dropped."""
    return _ESCAPE.sub(lambda m: bytes([int(m[1], 16) % 128]) if m[1] else m[2] or b"", text)


def _finite(digits: str) -> float | None:
    return number if math.isfinite(number := float(digits)) else None
