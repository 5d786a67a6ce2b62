"""What a call costs when it does not simply complete."""

import asyncio
import logging

import httpx
import pytest
from aiohttp import web

from tests.clock import eventually
from tests.fakes.model_servers import KEY
from tests.session_proxy.calls.app import MESSAGES, App, events_in
from tests.stack import ok, refusal

RENDER = "/proxy/photo/render/beach"


async def started(app, server, path):
    """A call that has reached its backend."""
    before = len(server.served)
    call = asyncio.create_task(app.user.post(path))
    await eventually(lambda: len(server.served) > before)
    return call


async def test_a_backend_that_fails_costs_nothing_and_gives_nothing_away(app, servers, caplog):
    caplog.set_level(logging.DEBUG, "coinslot")
    server, secret = servers.llamacpp, [{"role": "user", "content": "my-private-prompt"}]
    body = {"error": {"message": f"Too long for {server.origin} with {KEY}"}}
    headers = {"location": servers.vllm.origin, "retry-after": "7", "coinslot-http-status": "200"}
    replies = {}
    for given, shown in {
        500: 502,
        401: 502,
        404: 502,
        307: 502,
        200: 502,
        429: 429,
        400: 400,
    }.items():
        server.instead = lambda given=given: web.json_response(body, status=given, headers=headers)
        reply = replies[given] = await app.chat(messages=secret, stream=True)
        refusal(reply, shown)
        assert KEY not in reply.text
        assert "127.0.0.1" not in reply.text + str(reply.headers)
    server.instead, server.break_after = None, 5
    refusal(await app.chat(messages=secret), 502)

    assert "Too long" in replies[400].json()["error"]["message"]
    assert replies[429].headers["retry-after"] == "7"
    assert (servers.vllm.served, await app.ledger.standing()) == ([], (100_000, 0, 0))
    logged = str([vars(record) for record in caplog.records])
    assert "status 500" in logged
    assert KEY not in logged
    assert "my-private-prompt" not in logged


@pytest.mark.parametrize("backend_keys", ["timeout_seconds = 0.2"])
async def test_a_silent_backend_costs_nothing(app, servers):
    servers.photo.open.clear()
    refusal(await app.user.post("/proxy/photo/upscale"), 504)
    assert await app.ledger.standing() == (100_000, 0, 0)


@pytest.mark.long
async def test_a_stream_that_breaks_off_pays_for_what_was_relayed(app, servers):
    import anthropic
    import openai

    # Each breaks once the app has the fifth token. What the proxy has not read by then is lost.
    for server in (servers.vllm, servers.anthropic):
        server.pause_after = server.break_after = 5
    asked, text = {"model": "small", "messages": MESSAGES, "max_tokens": 50, "stream": True}, ""
    stream = await app.openai("vllm").chat.completions.create(**asked)
    with pytest.raises(openai.APIError, match="could not be completed"):  # noqa: PT012
        async for chunk in stream:
            text += chunk.choices[0].delta.content
            if text.endswith("w4"):
                servers.vllm.resume.set()
    with pytest.raises(anthropic.APIError, match="could not be completed"):  # noqa: PT012
        async for event in await app.anthropic().messages.create(**asked):
            if "w4" in event.to_json():
                servers.anthropic.resume.set()
    servers.vllm.break_after = 0
    assert "UPSTREAM_FAILED" in (await app.chat("vllm", stream=True)).text

    assert text == " w0 w1 w2 w3 w4"
    # Only Anthropic's stream says early that the input is 10 tokens. No output, no charge.
    assert await app.charges() == [
        ("proxy:vllm:small (estimated)", 3 + 4 * 5),
        ("proxy:anthropic:small (estimated)", 10 + 4 * 5),
    ]


async def test_other_replies_that_break_off_are_free_and_visibly_broken(app, servers):
    for path, length in (("/proxy/photo/upscale", 100), (RENDER, None)):
        servers.photo.streams("image/png", b"half", breaks=True, length=length)
        async with app.stream(path) as response:
            pieces = response.aiter_raw()
            assert await anext(pieces) == b"half"
            app.stack.clock.advance(3)
            servers.photo.open.set()
            with pytest.raises(httpx.TransportError):
                await anext(pieces)
    assert await app.ledger.standing() == (100_000, 0, 0)


async def test_hanging_up_cancels_the_backend_and_pays_for_what_was_had(app, servers):
    servers.llamacpp.pause_after = 4
    async with app.chat_until(" w3"):
        pass
    await eventually(lambda: servers.llamacpp.served[0].cancelled)
    assert await app.settled() == [("proxy:llamacpp:small (estimated)", 3 + 4 * 4)]

    servers.photo.open.clear()
    (await started(app, servers.photo, "/proxy/photo/upscale")).cancel()
    assert len(await app.settled()) == 1

    timed = await started(app, servers.photo, RENDER)
    app.stack.clock.advance(3)
    timed.cancel()
    assert (await app.settled())[1:] == [("proxy:photo:POST /render/{scene}", 1500)]

    servers.photo.streams("image/png", b"begun")
    async with app.stream("/proxy/photo/upscale") as response:
        assert response.status_code == 200
    assert (await app.settled())[2:] == [("proxy:photo:POST /upscale", 4000)]
    await eventually(lambda: all(call.cancelled for call in servers.photo.served))


async def test_hanging_up_before_anthropics_first_word_pays_for_the_prompt_alone(app, servers):
    servers.anthropic.pause_after = 0
    async with app.chat_until("ping", "anthropic", "v1/messages"):
        pass
    assert await app.settled() == [("proxy:anthropic:small (estimated)", 10)]


@pytest.mark.parametrize("backend_keys", ['on_hangup = "finish"'])
async def test_a_backend_that_bills_regardless_is_read_to_its_end(app, servers):
    servers.llamacpp.pause_after = 4
    async with app.chat_until(" w3"):
        pass
    ok(await app.chat("vllm"))  # By its end, the proxy has long heard of the hang-up.
    servers.llamacpp.resume.set()

    assert (await app.settled())[1:] == [("proxy:llamacpp:small", 58)]


async def test_a_timed_call_pays_for_its_time_and_ends_when_credit_does(stack, servers):
    app = await App.signed_in(stack, 4000)
    servers.photo.open.clear()
    call = await started(app, servers.photo, RENDER)
    stack.clock.advance(2.0001)
    servers.photo.open.set()
    assert (await call).headers["coinslot-cost"] == "1.001"

    servers.photo.open.clear()
    call = await started(app, servers.photo, RENDER)
    stack.clock.advance(7)
    response = await call
    assert (response.status_code, await app.ledger.standing()) == (402, (0, 0, 0))
    assert "credit ran out" in response.json()["error"]["message"]
    assert (await app.charges())[1] == ("proxy:photo:POST /render/{scene} (out of credit)", 2999)

    await app.ledger.grant(1000)
    servers.photo.streams("text/event-stream", b'data: {"done": 0.1}\n\n')
    async with app.stream(RENDER) as response:
        stack.clock.advance(2)
        progress, notice = events_in((await response.aread()).decode())
    assert (progress, notice["error"]["code"]) == ({"done": 0.1}, "INSUFFICIENT_CREDITS")
    assert await app.ledger.standing() == (0, 0, 0)


async def test_at_max_seconds_a_reply_that_began_is_paid_for_and_silence_is_not(app, servers):
    servers.photo.open.clear()
    call = await started(app, servers.photo, RENDER)
    app.stack.clock.advance(21)
    refusal(await call, 504, "TIME_LIMIT_REACHED")

    servers.photo.streams("application/x-ndjson", b"{}\n")
    async with app.stream(RENDER) as response:
        app.stack.clock.advance(21)
        assert b"TIME_LIMIT_REACHED" in (await response.aread()).splitlines()[1]
    assert [milli for _, milli in await app.charges()] == [10_000]


async def test_a_long_call_keeps_its_hold_and_a_stopping_proxy_settles_it(stack, app, servers):
    async def hold_lasts():
        query = "SELECT expires_at FROM charges WHERE earmarks <> '[]'"
        [(expires_at,)] = await stack.sql("billing-ledger", query)
        return 20 < (expires_at - stack.clock.now()).total_seconds() <= 30

    servers.llamacpp.pause_after = 4
    async with app.chat_until(" w3"):
        for _ in range(4):
            await eventually(hold_lasts)
            stack.clock.advance(10)
        await stack.stop("session-proxy")

    assert await app.ledger.standing() == (100_000 - 19, 0, 0)


async def test_without_the_ledger_new_calls_wait_and_running_ones_are_settled_later(
    stack, app, servers
):
    servers.llamacpp.pause_after = 4
    async with app.chat_until(" w3") as rest:
        await stack.stop("billing-ledger")
        refusal(await app.chat(), 503)
        servers.llamacpp.resume.set()
        assert [line async for line in rest if line][-1] == "data: [DONE]"

    await stack.start("billing-ledger")

    async def charged():
        return await stack.sql("billing-ledger", "SELECT charged_milli FROM charges WHERE ended")

    assert [tuple(row) for row in await eventually(charged)] == [(58,)]
    assert len(servers.llamacpp.served) == 1


async def test_a_call_outlives_its_token_but_not_its_sign_in(stack, app, servers):
    servers.llamacpp.pause_after = 4
    async with app.chat_until(" w3") as rest:
        ok(await app.user.post("/auth/logout", json={"refresh_token": app.user.refresh_token}))
        stack.clock.advance(3)
        with pytest.raises(httpx.TransportError):
            [line async for line in rest]
    await eventually(lambda: servers.llamacpp.served[0].cancelled)

    other = await App.signed_in(stack, 1000)
    async with other.chat_until(" w3") as rest:
        stack.clock.advance(hours=25)
        stack.hosts["session-proxy"].gate.end_streams()
        servers.llamacpp.resume.set()
        assert [line async for line in rest if line][-1] == "data: [DONE]"
