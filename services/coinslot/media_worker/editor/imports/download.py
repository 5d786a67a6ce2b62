"""Has a child download a video, and makes one checked file of what it brings."""

import json
import os
import pickle
from pathlib import Path

from coinslot.chassis.security.addresses import AddressRefused
from coinslot.chassis.telemetry import tracing
from coinslot.media_worker.editor.editing.captions import tidy
from coinslot.media_worker.editor.imports.download_request import DownloadRequest
from coinslot.media_worker.errors import (
    ChildFailed,
    DownloadFailed,
    ImportRefused,
    UnusableMedia,
)
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import GUARDS, Source
from coinslot.media_worker.processing.probe import probe
from coinslot.media_worker.processing.sandbox import Progress, Sandbox, python

# Deno is outside the address rule, so it must not look for updates.
CHILD_ENVIRONMENT = {"YTDLP_NO_PLUGINS": "1", "DENO_NO_UPDATE_CHECK": "1"}


async def download(
    sandbox: Sandbox, request: DownloadRequest, progress: Progress
) -> tuple[str, Source]:
    """The video's title, and the video."""
    env = {n: v for n, v in os.environ.items() if n.startswith("SSL_")} | CHILD_ENVIRONMENT
    command = python("coinslot.media_worker.editor.imports.download_child")
    try:
        with tracing.client_span("ext.import.download", {}):
            async with sandbox.run("yt-dlp", command, fed=True, env=env) as child:
                child.stdin.write(pickle.dumps(request))
                child.stdin.close()
                async for line in child.stdout:
                    if line.startswith(b"{") and "progress" in (news := json.loads(line)):
                        progress(news["progress"])
    except ChildFailed as failure:
        raise DownloadFailed(failure.detail) from None
    if "blocked" in news:
        raise AddressRefused(f"url {news['blocked']}.")
    if "refused" in news:
        raise ImportRefused(f"url {news['refused']}.")
    path = await _joined(sandbox, [sandbox.folder / name for name in news["files"]])
    footage = await probe(sandbox, path)
    # A plain file states no length beforehand, and a page may state any.
    if footage.duration_ms // 1000 > request.max_seconds:
        raise ImportRefused(f"url is a video longer than {request.max_seconds:,} seconds.")
    title = tidy(news["title"].encode(errors="replace").decode()).replace("\n", " ")
    return title, Source(path, footage)


async def _joined(sandbox: Sandbox, streams: list[Path]) -> Path:
    if len(streams) == 1 and not _is_transport_stream(streams[0]):
        return streams[0]
    guards = [text for name, value in GUARDS.items() for text in (f"-{name}", value)]
    inputs = [text for path in streams for text in (*guards, "-i", f"file:{path}")]
    maps = ("-map", "0:V:0?", "-map", f"{len(streams) - 1}:a:0?", "-c", "copy")
    # Matroska takes the codecs that MP4 doesn't.
    for name, options in (("joined.mp4", ffmpeg.FAST_START), ("joined.mkv", ffmpeg.BARE)):
        try:
            await ffmpeg.run(sandbox, [*inputs, *maps, *options, name])
        except ChildFailed:
            continue
        return sandbox.folder / name
    raise UnusableMedia("What was downloaded is not video or audio.")


def _is_transport_stream(path: Path) -> bool:
    """Each of its packets is 188 bytes long, and begins with a G."""
    with path.open("rb") as file:
        return file.read(3 * 188)[::188] == b"GGG"
