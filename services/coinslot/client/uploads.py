"""Sends an asset's file, in parts if it is large, so that a failure repeats little."""

from typing import IO, Any

from coinslot.client.connection import Call, Connection

_PART_BYTES = 8 * 1024**2
# Few enough that a slow connection sends them before their URLs expire.
_PARTS_FOR_EACH_ASK = 4
_CONFIRM_TIMEOUT_SECONDS = 610


async def send(
    connection: Connection, created: dict[str, Any], source: IO[bytes], size: int
) -> dict[str, Any]:
    """Takes the reply that created the asset, and returns the confirmed asset."""

    async def put(url: str, offset: int, count: int) -> None:
        source.seek(offset)
        body = await connection.transport.read(source, count)
        request = connection.request("PUT", url, content=body)
        await connection.retrying(Call("PUT", url), lambda: connection.transport.send(request))

    async def post(action: str, seconds: float | None = None) -> dict[str, Any]:
        path = f"/api/v1/assets/{created['asset']['id']}/{action}"
        reply: dict[str, Any] = await connection.call(
            Call("POST", path, {}, repeatable=True, timeout=seconds)
        )
        return reply

    if size <= _PART_BYTES:
        await put(created["upload_url"], 0, size)
    else:
        while parts := (await post("upload"))["parts"]:
            for part in parts[:_PARTS_FOR_EACH_ASK]:
                await put(part["url"], int(part["offset_bytes"]), int(part["size_bytes"]))
    return await post("confirm", _CONFIRM_TIMEOUT_SECONDS)
