"""Backends of kind http: bytes pass as they are, and only to the listed routes."""

import asyncio
import random

import pytest
from aiohttp import web

from tests.clock import eventually
from tests.stack import refusal

UPSCALE = "/proxy/photo/upscale"
MIB = 2**20


async def status_of_raw(app, target):
    """HTTP clients tidy a path before they send it, so this one is written by hand."""
    reader, writer = await asyncio.open_connection("127.0.0.1", app.stack.gateway.port)
    head = f"GET {target} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {app.user.token}\r\n\r\n"
    writer.write(head.encode())
    status = int((await reader.readline()).split()[1])
    writer.close()
    return status


async def test_a_body_and_its_query_pass_as_bytes(app, servers):
    photo, query = random.Random(1).randbytes(3 * MIB), "body=x&path=a%2Fb&backend=c+d&body=%FF"

    response = await app.user.post(
        f"{UPSCALE}?{query}", {"content-type": "image/x-raw; v=1"}, content=photo
    )
    free = await app.user.get("/proxy/photo/styles/old%20film")

    assert (response.content, response.headers["content-type"]) == (photo, "image/png")
    assert (free.status_code, free.content) == (200, b"")
    upload, style = servers.photo.served
    assert (upload.target, style.target) == (f"/upscale?{query}", "/styles/old%20film")
    assert upload.headers["content-type"] == "image/x-raw; v=1"
    assert await app.charges() == [("proxy:photo:POST /upscale", 4000)]


async def test_no_path_reaches_an_unlisted_route(app, servers):
    for path in (
        "styles/../admin",
        "styles/%2e%2e/admin",
        "styles/..%2Fadmin",
        "styles/a%2fb",
        "styles/%252e%252e%252fadmin",
        "styles/a%5C..%5Cadmin",
        "styles/..;",
        "styles/a%0d%0ax:y",
        "styles/a%00",
        "styles/",
        "styles/a/b",
        "upscale",
    ):
        assert await status_of_raw(app, f"/proxy/photo/{path}") in (400, 404), path
    assert servers.photo.served == []

    assert await status_of_raw(app, "/proxy/photo/styles/a%3Fb%23c") == 200
    assert servers.photo.served[0].target == "/styles/a%3Fb%23c"


async def test_a_status_passes_but_no_header_that_steers_the_gateway_or_the_app(app, servers):
    headers = {
        "coinslot-http-status": "402",
        "coinslot-http-body": "{}",
        "coinslot-cost": "0",
        "set-cookie": "a=b",
        "location": servers.photo.origin,
        "content-disposition": 'attachment; filename="é.png"',
    }
    for status, body in ((201, b"made"), (204, b""), (422, b'{"detail": "too dark"}')):

        async def answer(_, status=status, body=body):
            return web.Response(status=status, body=body, headers=headers)

        servers.photo.answer = answer
        response = await app.user.post(UPSCALE)
        assert (response.status_code, response.content) == (status, body)
        assert response.headers["coinslot-cost"] == ("4" if status < 300 else "0")
        assert not {"set-cookie", "location"} & response.headers.keys()
        assert status > 300 or "%C3%A9.png" in response.headers["content-disposition"]
    assert await app.ledger.standing() == (92_000, 0, 0)


@pytest.mark.parametrize("backend_keys", ['max_body = "2 MiB"'])
async def test_a_body_over_the_limit_is_refused_declared_or_not(app, servers):
    async def undeclared():
        for _ in range(9):
            yield bytes(MIB // 4)

    for path in (UPSCALE, "/proxy/openai/chat/completions"):
        for body in (bytes(2 * MIB + 1), undeclared()):
            response = await app.user.post(path, content=body)
            assert "2,097,152 bytes" in refusal(response, 413, "BODY_TOO_LARGE")
    assert await app.ledger.standing() == (100_000, 0, 0)


async def test_a_large_upload_reaches_the_backend_before_it_ends(app, servers):
    async def upload():
        yield bytes(2 * MIB)
        await eventually(lambda: servers.photo.served)
        yield b"the end"

    assert (await app.user.post(UPSCALE, content=upload())).content.endswith(b"the end")


async def test_an_app_that_stops_reading_stops_the_backend(app, servers):
    written = 0

    async def pour(request):
        nonlocal written
        response = web.StreamResponse()
        await response.prepare(request)
        while written < 200:
            await response.write(bytes(MIB))
            written += 1
        return response

    async def has_stalled():
        before = written
        await app.chat()
        return written == before

    servers.photo.answer = pour
    async with app.stream(UPSCALE):
        await eventually(has_stalled)
        assert written < 50
