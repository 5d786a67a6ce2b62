"""No call keeps a backend or a hold without end."""

import httpx
import pytest
from aiohttp import web

from coinslot.session_proxy.calls import app_reply, call
from tests.clock import eventually
from tests.stack import refusal

UPSCALE = "/proxy/photo/upscale"


async def test_a_call_that_reaches_the_longest_time_with_no_reply_is_free(
    app, servers, monkeypatch
):
    monkeypatch.setattr(call, "MAX_CALL_SECONDS", 0.3)
    servers.photo.open.clear()
    refusal(await app.user.post(UPSCALE), 504)
    assert await app.ledger.standing() == (100_000, 0, 0)


async def test_an_app_that_reads_nothing_for_too_long_is_cut_off(app, servers, monkeypatch):
    monkeypatch.setattr(app_reply, "STALL_SECONDS", 0.3)
    ended = []

    async def pour(request):
        response = web.StreamResponse()
        await response.prepare(request)
        try:
            for _ in range(100):
                await response.write(bytes(2**20))
        finally:
            ended.append(True)
        return response

    servers.photo.answer = pour
    async with app.stream(UPSCALE) as reply:
        await eventually(lambda: ended)
        with pytest.raises(httpx.TransportError):
            await reply.aread()
