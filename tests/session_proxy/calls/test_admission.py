"""No request gets more than was held, whatever it says and however many race."""

import asyncio
import json

import pytest

from tests.clock import eventually
from tests.entitlement.world import give
from tests.fakes.model_servers import Habits
from tests.session_proxy.calls.app import MESSAGES, App
from tests.stack import ok, refusal

PIXEL = "data:image/png;base64," + "A" * 200_000


def said(*parts):
    return [{"role": "user", "content": list(parts)}]


async def test_no_field_lifts_the_cap_on_output(app, servers):
    tricks = [
        {"n_predict": -1, "n_cmpl": 4},
        {"max_tokens": -1},
        {"max_tokens": 10**30, "max_completion_tokens": None},
        {"Max_Tokens": 900, "max_completion_tokens": 900.0},
    ]
    for name in ("openai", "vllm", "llamacpp", "ollama"):
        server = getattr(servers, name)
        server.answer_tokens = 900
        for trick in (*tricks, {"max_completion_tokens": 7}):
            ok(await app.chat(name, **trick))
        assert [call.output_tokens for call in server.served] == [100, 100, 100, 100, 7]


async def test_every_one_of_n_outputs_is_held_and_paid_for(stack, servers):
    app = await App.signed_in(stack, 1000)
    servers.llamacpp.answer_tokens = 900

    ok(await app.chat(n=5))

    # llama.cpp reports the tokens of only the first output.
    [call], [(_, charged)] = servers.llamacpp.served, await app.charges()
    assert 5 * 16 <= call.output_tokens < 250
    assert charged == call.input_tokens + 4 * call.output_tokens <= 1000


async def test_the_cap_is_lowered_to_what_the_user_can_afford(stack, servers):
    app = await App.signed_in(stack, 400)
    servers.llamacpp.answer_tokens = 900

    response = await app.chat()

    [call] = servers.llamacpp.served
    assert 16 <= call.output_tokens == int(response.headers["coinslot-max-output-tokens"]) < 100
    assert await app.ledger.standing() == (400 - 10 - 4 * call.output_tokens, 0, 0)
    refusal(short := await app.chat(), 402, "INSUFFICIENT_CREDITS")
    assert short.json()["needed"] > short.json()["available"] > 0
    assert len(await stack.sql("billing-ledger", "SELECT FROM charges")) == 1


async def test_a_stream_that_ignores_its_cap_is_cut_and_costs_no_more_than_the_hold(app, servers):
    servers.llamacpp.answer_tokens, servers.llamacpp.pause_after = 9000, 2000
    servers.llamacpp.habits = Habits(caps=())

    response = await app.chat(stream=True)

    assert "UPSTREAM_FAILED" in response.text
    [(_, charged)] = await app.charges()
    assert 400 < charged < 700


async def test_what_cannot_be_held_is_refused_by_name(app, servers):
    by_url = {"type": "image_url", "image_url": {"url": f"{servers.photo.origin}/a.png"}}
    source = {"type": "image", "source": {"type": "url", "url": servers.photo.origin}}
    nested = said({"type": "tool_result", "tool_use_id": "t", "content": [source]})
    chat, responses = "openai/chat/completions", "openai/v1/responses"
    cases = [
        (chat, {"messages": said(by_url)}, "image by URL"),
        (chat, {"messages": said({"image_url": by_url["image_url"]})}, "type None"),
        (chat, {"messages": said({"type": "file", "file": {"file_id": "f"}})}, "type file"),
        (chat, {"messages": [{"role": "assistant", "audio": {"id": "a"}}]}, "audio"),
        (chat, {"web_search_options": {"search_context_size": "low"}}, "web_search_options"),
        (responses, {"previous_response_id": "resp_1"}, "previous_response_id"),
        (responses, {"background": True}, "background"),
        (responses, {"input": [{"id": "msg_1"}]}, "item_reference"),
        (responses, {"input": said({"type": "input_image", "file_id": "f"})}, "file id"),
        (responses, {"tools": [{"type": "web_search"}]}, "web_search"),
        ("anthropic/v1/messages", {"messages": nested}, "image by URL"),
        ("anthropic/v1/messages", {"tools": [{"type": "web_search_20250305"}]}, "web_search"),
    ]
    for path, fields, named in cases:
        response = await app.user.post(f"/proxy/{path}", json={"model": "small"} | fields)
        assert named in refusal(response, 400, "NOT_SUPPORTED")
    assert servers.openai.served == servers.anthropic.served == []


async def test_an_image_in_the_body_is_held_as_an_image_and_not_by_its_bytes(stack, servers):
    rich, poor = await App.signed_in(stack, 6000), await App.signed_in(stack, 4000)
    image = {"type": "image_url", "image_url": {"url": PIXEL}}
    smuggled = {"type": "text", "text": "hi", "uuid": "u", "image_url": servers.photo.origin}

    ok(await rich.chat(messages=said(image, smuggled)))
    refusal(await poor.chat(messages=said(image)), 402)

    [call] = servers.llamacpp.served
    assert call.body["messages"] == said(image, {"type": "text", "text": "hi"})


async def test_bad_requests_are_told_why_and_cost_nothing(app, servers):
    for fields, status, named in [
        ({"model": "large"}, 404, "small"),
        ({"model": None}, 400, "small"),
        ({"n": "5"}, 400, "n must"),
        ({"n": 0}, 400, "n must"),
        ({"max_tokens": "9"}, 400, "max_tokens"),
        ({"stream": "true"}, 400, "stream"),
        ({"messages": "hi"}, 400, "messages"),
        ({"model": "embed"}, 400, "not sold for text"),
        ({"model": "media"}, 400, "not sold for text"),
    ]:
        assert named in refusal(await app.chat("openai", **fields), status)
    for path, body in [
        ("chat/completions", b""),
        ("chat/completions", b"[]"),
        ("chat/completions", b"[" * 5000),
        ("completions", b'{"model": "small", "prompt": [{"multimodal_data": []}]}'),
        ("images/generations", b'{"model": "small", "prompt": "free?"}'),
        ("audio/speech", json.dumps({"model": "media", "input": "a" * 4097})),
        ("audio/transcriptions", b'{"model": "media"}'),
    ]:
        refusal(await app.user.post(f"/proxy/openai/{path}", content=body), 400)
    for path in ("openai/files", "openai/responses/resp_1", "openai/", "nobody/models"):
        refusal(await app.user.get(f"/proxy/{path}"), 404)
        refusal(await app.user.post(f"/proxy/{path}"), 404)
    assert (servers.openai.served, await app.charges()) == ([], [])

    with_bom = b"\xef\xbb\xbf" + json.dumps({"model": " Small", "messages": MESSAGES}).encode()
    ok(await app.user.post("/proxy/openai/v1/chat/completions/", content=with_bom))


async def test_twelve_calls_racing_on_two_replicas_get_only_what_is_paid_for(stack, servers):
    app, twin = await App.signed_in(stack, 9000), await stack.twin()
    servers.photo.open.clear()
    users = [app.user, app.user.via(twin)] * 6
    calls = [asyncio.create_task(user.post("/proxy/photo/upscale")) for user in users]

    await eventually(lambda: sum(call.done() for call in calls) == 10)
    servers.photo.open.set()
    replies = await asyncio.gather(*calls)

    assert sorted(reply.status_code for reply in replies) == [200] * 2 + [429] * 10
    waiting = next(reply for reply in replies if reply.status_code == 429)
    refusal(waiting, 429, "CREDIT_HELD")
    assert waiting.headers["retry-after"] == "1"
    assert (len(servers.photo.served), await app.ledger.standing()) == (2, (1000, 0, 0))
    refusal(await app.user.post("/proxy/photo/upscale"), 402)

    servers.llamacpp.answer_tokens = 900
    await asyncio.gather(*(app.chat() for _ in range(12)))
    used = sum(call.input_tokens + 4 * call.output_tokens for call in servers.llamacpp.served)
    assert used > 0
    assert await app.ledger.standing() == (1000 - used, 0, 0)


async def test_a_key_that_comes_again_is_refused_while_it_runs_and_once_it_is_charged(
    stack, app, servers
):
    key, other = {"idempotency-key": "k"}, await App.signed_in(stack, 1000)
    servers.llamacpp.break_after = 0
    refusal(await app.chat(headers=key), 502)

    # The first try cost nothing, so the key is still good.
    servers.llamacpp.break_after, servers.llamacpp.pause_after = None, 0
    running = asyncio.create_task(app.chat(headers=key))
    await eventually(lambda: len(servers.llamacpp.served) == 2)
    meanwhile = await app.chat(headers=key)
    servers.llamacpp.resume.set()
    call_id = ok(await running)["coinslot"]["call_id"]

    for repeat in (meanwhile, await app.chat(headers=key)):
        assert call_id in refusal(repeat, 409, "CALL_REPEATED")
        assert repeat.headers["coinslot-call-id"] == call_id
    assert await app.charges() == [("proxy:llamacpp:small", 58)]
    ok(await other.chat(headers=key))
    refusal(await app.chat(headers={"idempotency-key": "k" * 256}), 400)


async def test_prices_show_what_is_locked_and_an_upgrade_unlocks_it(stack, app, servers):
    prices = ok(await app.user.get("/api/v1/prices"))
    common = {"unit": "credits", "requires": "", "locked": False}
    small, embed = prices["models"][:2]
    assert small == common | {
        "backend": "openai",
        "name": "small",
        "input_per_million": 1000,
        "cached_input_per_million": 250,
        "output_per_million": 4000,
        "max_output_tokens": 100,
    }
    assert embed == common | {"backend": "openai", "name": "embed", "input_per_million": 100}
    timed, hd = prices["routes"][1:3]
    assert (timed["per_second"], timed["max_seconds"]) == (0.5, 20)
    assert (hd["name"], hd["requires"], hd["locked"]) == ("POST /render/hd", "hd", True)
    for spelling in ("hd", "HD", "%68d"):
        refusal(await app.user.post(f"/proxy/photo/render/{spelling}"), 403, "FEATURE_REQUIRED")

    await give(await stack.sign_in_admin(), app.user, "pro")

    assert not ok(await app.user.get("/api/v1/prices"))["routes"][2]["locked"]
    assert (await app.user.post("/proxy/photo/render/hd")).status_code == 200
    assert [call.headers["coinslot-tier"] for call in servers.photo.served] == ["pro"]


async def test_an_unlimited_allowance_and_enforcement_off_let_calls_through(stack, servers):
    staff, broke = await App.signed_in(stack), await App.signed_in(stack, 8)
    admin = await stack.sign_in_admin()
    await give(admin, staff.user, "staff")
    ok(await staff.chat())
    assert await staff.charges() == [("proxy:llamacpp:small", 58)]

    flag = {"name": "billing_enforcement", "enabled": False}
    ok(await admin.post("/api/v1/admin/flags", json=flag))
    ok(await broke.chat())

    entries = ok(await broke.user.get("/api/v1/credits/history"))["entries"]
    assert (entries[0]["waived"], await broke.ledger.standing()) == (0.05, (0, 0, 0))


@pytest.mark.parametrize("backend_keys", ["max_calls = 1\nmax_queued = 1\nmax_calls_per_user = 2"])
async def test_a_full_backend_queues_by_priority_and_a_user_has_a_cap(stack, app, servers):
    pro = await App.signed_in(stack, 4000)
    await give(await stack.sign_in_admin(), pro.user, "pro", reason="enterprise_contract")
    servers.photo.open.clear()
    first = asyncio.create_task(app.user.post("/proxy/photo/upscale"))
    await eventually(lambda: servers.photo.served)
    second = asyncio.create_task(app.user.post("/proxy/photo/upscale"))

    async def both_are_held():
        return (await app.ledger.balance()).held_milli == 8000

    await eventually(both_are_held)
    refusal(await app.user.post("/proxy/photo/upscale"), 429, "TOO_MANY_CALLS")
    third = asyncio.create_task(pro.user.post("/proxy/photo/upscale"))

    refusal(await second, 429, "BACKEND_BUSY")
    assert len(servers.photo.served) == 1
    servers.photo.open.set()
    assert [(await call).status_code for call in (first, third)] == [200, 200]
    assert await app.ledger.standing() == (96_000, 0, 0)
