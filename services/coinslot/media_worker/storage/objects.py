"""What a place to keep files must do."""

from datetime import datetime
from pathlib import Path
from typing import Protocol

UNKNOWN_TYPE = "application/octet-stream"

# A file is served as one of these or as bytes. List no type that can run script, such as SVG.
_TYPES = {
    ".mp4": "video/mp4",
    ".jpg": "image/jpeg",
    ".json": "application/json",
    ".png": "image/png",
    ".m4a": "audio/mp4",
    ".mov": "video/quicktime",
    ".webm": "video/webm",
    ".webp": "image/webp",
    ".gif": "image/gif",
    ".avif": "image/avif",
    ".heic": "image/heic",
    ".mp3": "audio/mpeg",
    ".wav": "audio/wav",
    ".ogg": "audio/ogg",
    ".flac": "audio/flac",
    ".glb": "model/gltf-binary",
    ".zip": "application/zip",
}
_SUFFIXES = {kind: suffix for suffix, kind in _TYPES.items()} | {"image/jpg": ".jpg"}


def content_type(key: str) -> str:
    return _TYPES.get(Path(key).suffix, UNKNOWN_TYPE)


def suffix_for(media_type: str) -> str:
    """Empty for a type that is served as bytes."""
    return _SUFFIXES.get(media_type.replace("/x-", "/"), "")


class Objects(Protocol):
    """An object that is missing raises `FileGone`, except where it is being removed."""

    def upload_url(self, key: str, size_bytes: int, until: datetime) -> str: ...

    def download_url(self, key: str, until: datetime) -> str: ...

    async def size(self, key: str) -> int: ...

    async def copy(self, key: str, new_key: str) -> None: ...

    async def fetch(self, key: str, folder: Path) -> Path:
        """A local file to read, which is put in `folder` if it is not local already."""

    async def put(self, key: str, path: Path) -> None:
        """Store a local file. The file at `path` may be moved."""

    async def remove(self, key: str) -> None: ...

    async def begin_parts(self, key: str) -> str:
        """Begin a set of parts that will become the object, and return the set's id."""

    def part_url(
        self, key: str, parts_id: str, number: int, size_bytes: int, until: datetime
    ) -> str: ...

    async def part_sizes(self, key: str, parts_id: str) -> dict[int, int]:
        """The parts that have arrived, by number."""

    async def join_parts(self, key: str, parts_id: str, size_bytes: int) -> None:
        """Replace the parts, which have all arrived, by one object of this size."""

    async def drop_parts(self, key: str, parts_id: str) -> None: ...
