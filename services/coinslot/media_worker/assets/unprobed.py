"""Uploads on a server without the media packages: they are kept as they came, and never decoded."""

import functools
import importlib.util
from pathlib import Path

import filetype

from coinslot.media_worker.errors import UnusableMedia
from coinslot.media_worker.storage.objects import suffix_for

_PACKAGES = ("av", "imageio_ffmpeg", "PIL", "pillow_heif")


@functools.cache
def can_probe() -> bool:
    return all(map(importlib.util.find_spec, _PACKAGES))


def identify(path: Path) -> tuple[str, str]:
    """The asset's kind and its key's suffix, by the file's first bytes."""
    content_type: str = filetype.guess_mime(str(path)) or ""
    kind = content_type.partition("/")[0]
    if kind not in ("image", "video", "audio"):
        raise UnusableMedia("The file is not an image, a video or a sound that we know.")
    return kind, suffix_for(content_type)
