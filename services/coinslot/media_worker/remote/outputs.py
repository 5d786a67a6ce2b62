"""Copies a prediction's files into our storage, since a server's links expire."""

import asyncio
import json
import mimetypes
import re
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from yarl import URL

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient, UpstreamFailed
from coinslot.chassis.http import HttpClient
from coinslot.chassis.security.addresses import AddressRefused
from coinslot.chassis.work.background import backoff
from coinslot.media_worker.remote.errors import OutputTooLarge, OutputUnavailable
from coinslot.media_worker.remote.json_paths import leaves, replaced
from coinslot.media_worker.remote.servers.interface import TaskServer
from coinslot.media_worker.remote.spool import PIECE_BYTES, LocalFile, Spool
from coinslot.media_worker.remote.task_job import OutputFile
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.storage.objects import UNKNOWN_TYPE, suffix_for

MAX_VALUE_BYTES = 256 * 1024
MAX_DEPTH = 20

_LINK = re.compile(r"https?://\S+", re.IGNORECASE)
_MEDIA_TYPE = re.compile(r"[\w.+-]{1,60}/[\w.+-]{1,100}", re.ASCII)
# Neither PostgreSQL nor protobuf can hold NUL, or half of a surrogate pair.
_UNSTORABLE = re.compile(r"[\x00\ud800-\udfff]")
_AT_ONCE = 16
_TRIES = 6
_MAX_REDIRECTS = 5
_DOWNLOAD_SECONDS = 600


@dataclass(frozen=True)
class OutputSource:
    server: TaskServer
    # The task's own server. The operator chose it, so it may be at a private address.
    origin: URL


@dataclass(frozen=True)
class OutputCopier:
    files: Files
    http: HttpClient
    # Dials only the addresses that the address rule allows.
    guarded_http: HttpClient
    clock: Clock
    _copies: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_AT_ONCE))

    async def copy(
        self, user_id: UUID, output: Any, source: OutputSource, spool: Spool
    ) -> tuple[Any, list[OutputFile]]:
        """The output with null in place of each file, and those files, stored but not yet kept."""
        output = _storable(output, MAX_DEPTH)
        found = {
            path: leaf
            for path, leaf in leaves(output)
            if isinstance(leaf, LocalFile) or (isinstance(leaf, str) and _LINK.fullmatch(leaf))
        }
        value = replaced(output, ((path, None) for path in found))
        if len(json.dumps(value, ensure_ascii=False).encode()) > MAX_VALUE_BYTES:
            raise OutputTooLarge(f"The output has more than {MAX_VALUE_BYTES:,} bytes of text.")
        local = {
            path: leaf if isinstance(leaf, LocalFile) else await self._download(leaf, source, spool)
            for path, leaf in found.items()
        }
        stored = []
        for path, file in local.items():
            kind = file.content_type.lower()
            kind = kind if _MEDIA_TYPE.fullmatch(kind) else UNKNOWN_TYPE
            key = await self._store(user_id, file, suffix_for(kind))
            stored.append(
                OutputFile(path=path, key=key, content_type=kind, size_bytes=file.size_bytes)
            )
        return value, stored

    async def _store(self, user_id: UUID, file: LocalFile, suffix: str) -> str:
        path = file.path.rename(file.path.with_suffix(suffix))
        for failures in range(1, _TRIES):
            try:
                async with self._copies:
                    return await self.files.store(user_id, None, path)
            except Transient:
                await self.clock.sleep(backoff(failures, 1.0, 16.0))
        return await self.files.store(user_id, None, path)

    async def _download(self, link: str, source: OutputSource, spool: Spool) -> LocalFile:
        for failures in range(1, _TRIES + 1):
            try:
                async with self._copies:
                    # As it is: to encode it again would break a signed URL.
                    return await self._follow(URL(link, encoded=True), source, spool)
            except AddressRefused:
                cause = "it links to a private address; see COINSLOT_ALLOWED_NETWORKS"
                break
            except ValueError:
                cause = "it has a malformed link"
                break
            except Transient as error:
                cause = error.detail
                await self.clock.sleep(backoff(failures, 0.5, 16.0))
        raise OutputUnavailable(cause)

    async def _follow(self, url: URL, source: OutputSource, spool: Spool) -> LocalFile:
        for _ in range(_MAX_REDIRECTS + 1):
            http = self.http if url.origin() == source.origin else self.guarded_http
            async with http.stream(
                "GET",
                url,
                headers=source.server.download_headers(str(url)),
                timeout_seconds=_DOWNLOAD_SECONDS,
                read_bufsize=PIECE_BYTES,
            ) as response:
                if response.status == 200:
                    kind = response.content_type
                    if kind.endswith("/octet-stream"):
                        kind = mimetypes.guess_type(url.path)[0] or kind
                    return await spool.save(response.content.iter_chunked(PIECE_BYTES), kind)
            if response.status == 429 or response.status >= 500:
                raise UpstreamFailed(f"a link answered {response.status}")
            if not (300 <= response.status < 400 and "location" in response.headers):
                raise OutputUnavailable(f"a link answered {response.status}")
            url = url.join(URL(response.headers["location"], encoded=True))
        raise OutputUnavailable("a link redirects too often")


def _storable(value: Any, depth: int) -> Any:
    if depth < 0:
        raise OutputTooLarge(f"The output is nested more than {MAX_DEPTH} deep.")
    match value:
        case str():
            return _UNSTORABLE.sub("\ufffd", value)
        case list():
            return [_storable(item, depth - 1) for item in value]
        case dict():
            return {_storable(k, depth): _storable(item, depth - 1) for k, item in value.items()}
    return value
