"""What a place to keep files must do."""

from datetime import datetime
from pathlib import Path
from typing import Protocol

_TYPES = {
    ".mp4": "video/mp4",
    ".jpg": "image/jpeg",
    ".json": "application/json",
    ".png": "image/png",
    ".m4a": "audio/mp4",
    ".mov": "video/quicktime",
}


def content_type(key: str) -> str:
    return _TYPES.get(Path(key).suffix, "application/octet-stream")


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
