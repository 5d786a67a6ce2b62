"""Files in a folder, behind signed URLs of the gateway. Both roles must see the same folder."""

import asyncio
import contextlib
import hmac
import os
import secrets
import shutil
from collections.abc import AsyncIterator, Iterator
from datetime import datetime
from pathlib import Path
from typing import BinaryIO
from urllib.parse import urlencode

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import SetupError
from coinslot.media_worker.errors import BadLink, FileGone, WrongSize

_WRITE_BYTES = 1024**2


class Folder:
    def __init__(self, root: Path, public_url: str, secret: str, clock: Clock) -> None:
        self._root = root.expanduser().resolve()
        self._url = f"{public_url.rstrip('/')}/api/v1/files"
        self._key = hmac.digest(secret.encode(), b"links to files", "sha256")
        self._clock = clock
        try:
            self._root.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise SetupError(f"COINSLOT_STORAGE_DIR can't be used: {error.strerror}.") from None

    def upload_url(self, key: str, size_bytes: int, until: datetime) -> str:
        expires = int(until.timestamp())
        signature = self._sign("PUT", key, expires, size_bytes)
        query = {"expires": expires, "size": size_bytes, "signature": signature}
        return f"{self._url}/{key}?{urlencode(query)}"

    def download_url(self, key: str, until: datetime) -> str:
        expires = int(until.timestamp())
        query = {"expires": expires, "signature": self._sign("GET", key, expires)}
        return f"{self._url}/{key}?{urlencode(query)}"

    def check_link(self, signature: str, verb: str, key: str, expires: int, size: int = 0) -> None:
        genuine = hmac.compare_digest(
            signature.encode(), self._sign(verb, key, expires, size).encode()
        )
        if not genuine or self._clock.now().timestamp() >= expires:
            raise BadLink

    def _sign(self, verb: str, key: str, expires: int, size: int = 0) -> str:
        return hmac.digest(self._key, f"{verb} {expires} {size} {key}".encode(), "sha256").hex()

    async def receive(self, key: str, size_bytes: int, pieces: AsyncIterator[bytes]) -> None:
        """The file appears whole, or not at all."""
        with self._draft(key) as draft, draft.open("wb") as file:
            received, waiting = 0, bytearray()
            async for piece in pieces:
                received += len(piece)
                if received > size_bytes:
                    raise WrongSize(size_bytes, "more")
                waiting += piece
                if len(waiting) >= _WRITE_BYTES or received == size_bytes:
                    await asyncio.to_thread(file.write, waiting)
                    waiting = bytearray()
            if received < size_bytes:
                raise WrongSize(size_bytes, received)
            file.flush()
            await asyncio.to_thread(self._commit, draft, key)

    def open(self, key: str) -> BinaryIO:
        with _missing_as_gone():
            return self._path(key).open("rb")

    async def size(self, key: str) -> int:
        with _missing_as_gone():
            return self._path(key).stat().st_size

    async def copy(self, key: str, new_key: str) -> None:
        # A file is never written in place, so a second name is as good as a copy.
        with _missing_as_gone(), self._draft(new_key) as draft:
            try:
                draft.hardlink_to(self._path(key))
            except OSError:
                await asyncio.to_thread(shutil.copyfile, self._path(key), draft)
            await asyncio.to_thread(self._commit, draft, new_key)

    async def fetch(self, key: str, folder: Path) -> Path:
        await self.size(key)
        return self._path(key)

    async def put(self, key: str, path: Path) -> None:
        with self._draft(key) as draft:
            await asyncio.to_thread(shutil.move, path, draft)
            await asyncio.to_thread(self._commit, draft, key)

    async def remove(self, key: str) -> None:
        await asyncio.to_thread(self._unlink, key, "*")

    async def begin_parts(self, key: str) -> str:
        return secrets.token_hex(4)

    def part_url(
        self, key: str, parts_id: str, number: int, size_bytes: int, until: datetime
    ) -> str:
        return self.upload_url(f"{key}.{parts_id}.{number}.part", size_bytes, until)

    async def part_sizes(self, key: str, parts_id: str) -> dict[int, int]:
        def measure() -> dict[int, int]:
            return {n: part.stat().st_size for n, part in self._parts(key, parts_id).items()}

        with _missing_as_gone():
            return await asyncio.to_thread(measure)

    async def join_parts(self, key: str, parts_id: str, size_bytes: int) -> None:
        def join(draft: Path) -> None:
            parts = self._parts(key, parts_id)
            with draft.open("wb") as whole:
                for number in sorted(parts):
                    with parts[number].open("rb") as part:
                        shutil.copyfileobj(part, whole, _WRITE_BYTES)
            # Another request may have joined the parts meanwhile, and removed some.
            if draft.stat().st_size != size_bytes:
                raise FileGone
            self._commit(draft, key)

        with _missing_as_gone(), self._draft(key) as draft:
            await asyncio.to_thread(join, draft)
        await self.drop_parts(key, parts_id)

    async def drop_parts(self, key: str, parts_id: str) -> None:
        await asyncio.to_thread(self._unlink, key, f".{parts_id}.*.part")

    def _parts(self, key: str, parts_id: str) -> dict[int, Path]:
        found = self._path(key).parent.glob(f"{key}.{parts_id}.*.part")
        return {int(path.suffixes[-2].lstrip(".")): path for path in found}

    def _unlink(self, key: str, ending: str) -> None:
        for path in self._path(key).parent.glob(f"{key}{ending}"):
            path.unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self._root / key[:2] / key

    @contextlib.contextmanager
    def _draft(self, key: str) -> Iterator[Path]:
        draft = self._path(f"{key}.{secrets.token_hex(4)}.draft")
        draft.parent.mkdir(exist_ok=True)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)

    def _commit(self, draft: Path, key: str) -> None:
        # Credit is charged for this file, so it must outlive a power cut.
        _sync(draft)
        draft.replace(self._path(key))
        _sync(draft.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _missing_as_gone() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileGone from None
