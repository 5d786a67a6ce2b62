"""An upload that comes faster than the disk takes it waits at its sender."""

from urllib.parse import parse_qsl, urlsplit

from coinslot.api.media.v1.files_pb2 import PutFileRequest
from coinslot.api.media.v1.files_pb2_grpc import FileServiceStub
from coinslot.chassis.rpc.client import open_channel
from coinslot.media_worker.storage.folder import Folder
from tests.media_worker.editor import Project

PIECE_BYTES = 256 * 1024
UPLOAD_BYTES = 32 * 1024**2


async def test_little_of_an_upload_is_read_ahead_of_the_disk(stack, monkeypatch):
    project = await Project.of(await stack.sign_in())
    _, url = await project.announce(UPLOAD_BYTES)
    link = urlsplit(url)
    query = dict(parse_qsl(link.query))
    sent, leads, receive = 0, [], Folder.receive

    async def requests():
        nonlocal sent
        while sent < UPLOAD_BYTES:
            yield PutFileRequest(
                key=link.path.rpartition("/")[2],
                expires=int(query["expires"]),
                size=UPLOAD_BYTES,
                signature=query["signature"],
                body={"data": bytes(PIECE_BYTES)},
            )
            sent += PIECE_BYTES

    async def slowly(pieces):
        taken = 0
        async for piece in pieces:
            # Round trips, in which the sender gets as far ahead as it is allowed to.
            for _ in range(10):
                await stack.sql("media-worker", "SELECT 1")
            taken += len(piece)
            leads.append(sent - taken)
            yield piece

    monkeypatch.setattr(
        Folder, "receive", lambda self, key, size, pieces: receive(self, key, size, slowly(pieces))
    )
    # Past the gateway, whose own buffers would hide the service's.
    async with open_channel(stack.gateway.addresses["media-worker"], None) as channel:
        await FileServiceStub(channel).PutFile(requests())
    assert max(leads) <= 2 * 1024**2
