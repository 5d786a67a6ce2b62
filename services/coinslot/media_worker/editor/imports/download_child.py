"""The child that runs yt-dlp. It reads a `DownloadRequest`.

It prints lines of JSON: its progress, and then the outcome.
As a library, yt-dlp reads no configuration, cookies or netrc unless it is told to.
"""

import json
import pickle
import resource
import sys
from pathlib import Path
from typing import Any

from coinslot.media_worker.editor.egress_guard import EgressGuard
from coinslot.media_worker.editor.imports.download_request import DownloadRequest

# The protocols that yt-dlp downloads by itself. For others it would start FFmpeg, unguarded.
_NATIVE = "[protocol~='^(https?|m3u8_native|http_dash_segments)$']"
_OPTIONS = {
    "format": f"bv*{_NATIVE}+ba{_NATIVE}/b{_NATIVE}/bv*{_NATIVE}/ba{_NATIVE}",
    "format_sort": ["res:1080", "vcodec:h264", "acodec:aac"],
    "noplaylist": True,
    "extract_flat": "in_playlist",
    "playlist_items": "0",
    "check_formats": False,
    "proxy": "",
    "cachedir": False,
    "quiet": True,
    "noprogress": True,
    "no_warnings": True,
    "color": "never",
    "nopart": True,
    "socket_timeout": 30,
    "retries": 2,
    "fragment_retries": 2,
    "skip_unavailable_fragments": False,
}


class NotImportable(Exception):
    """The video breaks a rule of imports, so a retry would not help."""


def _report(**news: object) -> None:
    print(json.dumps(news), flush=True)  # noqa: T201


def _no_programs(event: str, arguments: tuple[Any, ...]) -> None:
    """Only Deno may start: yt-dlp solves YouTube's challenges in it, with no network access."""
    if event == "subprocess.Popen" and Path(arguments[0]).name != "deno":
        raise PermissionError("yt-dlp may not start other programs")


def _too_large(request: DownloadRequest) -> NotImportable:
    return NotImportable(
        f"is a video of more than the {request.max_bytes:,} bytes that you can import"
    )


def _streams(info: dict[str, Any] | None, request: DownloadRequest) -> list[dict[str, Any]]:
    """What to download of a resolved page, if it is within the limits."""
    if not info or info.get("_type", "video") != "video":
        raise NotImportable("is a playlist or a channel, and not one video")
    if info.get("is_live") or info.get("live_status") == "is_upcoming":
        raise NotImportable("is a live stream")
    if (info.get("duration") or 0) > request.max_seconds:
        raise NotImportable(f"is a video longer than {request.max_seconds:,} seconds")
    streams = info.get("requested_formats") or [info]
    if sum(s.get("filesize") or s.get("filesize_approx") or 0 for s in streams) > request.max_bytes:
        raise _too_large(request)
    shared = {name: value for name, value in info.items() if name != "requested_formats"}
    return [shared | stream for stream in streams]


def download(request: DownloadRequest) -> dict[str, object]:
    from yt_dlp import YoutubeDL

    names, before_bytes, told = list[str](), 0, 0.0

    def watch(state: dict[str, Any]) -> None:
        nonlocal told
        done, total = state.get("downloaded_bytes") or 0, state.get("total_bytes") or 0
        if before_bytes + max(done, total) > request.max_bytes:
            raise _too_large(request)
        share = min(done / (total or state.get("total_bytes_estimate") or request.max_bytes), 1)
        if (share := (len(names) + share) / len(streams)) > told + 0.01:
            _report(progress=(told := share))

    with YoutubeDL(_OPTIONS | {"progress_hooks": [watch]}) as ytdl:
        info = ytdl.extract_info(request.url, download=False)
        streams = _streams(info, request)
        for stream in streams:
            name = f"stream{len(names)}"
            if not ytdl.dl(name, stream)[0]:
                raise ConnectionError("The download did not finish.")
            before_bytes += Path(name).stat().st_size
            names.append(name)
    if before_bytes > request.max_bytes:
        raise _too_large(request)
    return {"files": names, "title": str(info.get("title") or "")[:255]}


def _is_transient(error: BaseException | None) -> bool:
    """Whether the cause was the network, or the other server's own trouble."""
    from yt_dlp.networking.exceptions import HTTPError, TransportError
    from yt_dlp.utils import ContentTooShortError

    while error:
        if isinstance(error, HTTPError):
            return bool(error.status >= 500 or error.status in (408, 429))
        if isinstance(error, TransportError | ContentTooShortError | ConnectionError):
            return True
        error = getattr(error, "cause", None) or error.__cause__ or error.__context__
    return False


def main(request: DownloadRequest) -> None:
    # curl_cffi opens its sockets in C, where the guard would not see them.
    sys.modules["curl_cffi"] = None  # type: ignore[assignment]
    guard = EgressGuard(request.networks, request.hosts)
    guard.install()
    sys.addaudithook(_no_programs)
    # For any write that reports no progress. A block of yt-dlp's may pass the limit by 4 MiB.
    resource.setrlimit(resource.RLIMIT_FSIZE, (request.max_bytes + 8 * 1024**2,) * 2)
    try:
        _report(**download(request))
    except NotImportable as refusal:
        _report(refused=str(refusal))
    except Exception as error:
        if guard.refusals:
            _report(blocked=guard.refusals[-1])
        elif _is_transient(error) or "Giving up after" in str(error):
            # Without its text, which has the URL and whatever secret is in that.
            sys.exit(type(error).__name__)
        else:
            _report(refused="has no video that we can download; it may be private or removed")


if __name__ == "__main__":
    main(pickle.load(sys.stdin.buffer))  # noqa: S301
