"""The folder's signed URLs, and the message that gives an upload's URLs."""

import asyncio
import os
import re
from collections.abc import AsyncIterator

from google.api.httpbody_pb2 import HttpBody

from coinslot.api.media.v1 import files_pb2, uploads_pb2
from coinslot.chassis.errors import OutOfRange
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.statuses import HTTP_LENGTH
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.errors import BadLink
from coinslot.media_worker.storage.folder import Folder
from coinslot.media_worker.storage.objects import Objects, content_type
from coinslot.media_worker.storage.uploads import UploadLinks

_PIECE_BYTES = 256 * 1024
_RANGE = re.compile(r"bytes=\s*([0-9]{0,19})-([0-9]{0,19})", re.IGNORECASE)


def byte_range(header: str, size: int) -> range | None:
    """The one range that a header asks for. As HTTP allows, any other header is ignored."""
    found = _RANGE.fullmatch(header.strip())
    first, last = found.groups() if found else ("", "")
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    if first:
        wanted = range(int(first), min(int(last) + 1, size) if last else size)
    else:
        wanted = range(max(size - int(last), 0), size)
    if wanted.start >= wanted.stop:
        raise OutOfRange(f"Range starts past the end of the file, which has {size} bytes.")
    return wanted


def upload_message(links: UploadLinks) -> uploads_pb2.Upload:
    return uploads_pb2.Upload(
        received_bytes=links.received_bytes,
        parts=[uploads_pb2.UploadPart(**vars(part)) for part in links.parts],
        upload_url=links.url,
        upload_expires_at=timestamp(links.expires_at),
    )


class FileRpc:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects

    @property
    def _folder(self) -> Folder:
        if not isinstance(self._objects, Folder):
            raise BadLink
        return self._objects

    async def put_file(
        self, requests: AsyncIterator[files_pb2.PutFileRequest], call: Call
    ) -> files_pb2.PutFileResponse:
        link = await anext(requests)
        self._folder.check_link(link.signature, "PUT", link.key, link.expires, link.size)

        async def pieces() -> AsyncIterator[bytes]:
            yield link.body.data
            async for request in requests:
                yield request.body.data

        await self._folder.receive(link.key, link.size, pieces())
        return files_pb2.PutFileResponse()

    async def get_file(self, link: files_pb2.GetFileRequest, call: Call) -> AsyncIterator[HttpBody]:
        self._folder.check_link(link.signature, "GET", link.key, link.expires)
        with self._folder.open(link.key) as file:
            size = os.fstat(file.fileno()).st_size
            if part := byte_range(call.metadata.get("range", ""), size):
                call.answer_with(206)
                call.reply_headers["content-range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
            part = part or range(size)
            call.reply_headers |= {
                HTTP_LENGTH: str(len(part)),
                "accept-ranges": "bytes",
                # A key's content never changes.
                "cache-control": "private, max-age=3600, immutable",
                "etag": f'"{link.key}"',
                # A model or a user chose these bytes, and they are served from our own origin.
                "x-content-type-options": "nosniff",
                "content-security-policy": "sandbox",
            }
            for start in part[::_PIECE_BYTES]:
                count = min(_PIECE_BYTES, part.stop - start)
                data = await asyncio.to_thread(os.pread, file.fileno(), count, start)
                yield HttpBody(content_type=content_type(link.key), data=data)
