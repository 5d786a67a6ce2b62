"""Calls to models that complete, with the vendors' own SDKs."""

import pytest

from tests.fakes.model_servers import KEY, MODEL, SPEECH
from tests.session_proxy.calls.app import MESSAGES, App, events_in
from tests.stack import ok, refusal

SERVERS = ("openai", "vllm", "llamacpp", "ollama")
ANSWER = "".join(f" w{number}" for number in range(12))


async def test_a_chat_costs_the_reported_usage_on_every_server_streamed_or_not(app, servers):
    for name in SERVERS:
        create = app.openai(name).chat.completions.create
        whole = await create(model="small", messages=MESSAGES)
        chunks = [c async for c in await create(model="small", messages=MESSAGES, stream=True)]

        assert whole.choices[0].message.content == ANSWER
        # No chunk is without choices, because the app didn't ask for the usage.
        assert "".join(chunk.choices[0].delta.content for chunk in chunks) == ANSWER
        assert {reply.model for reply in (whole, *chunks)} == {"small"}
        assert whole.coinslot["cost"] == chunks[-1].coinslot["cost"] == 0.058
        # Read at once: the charge is made before the reply ends.
        assert (await app.charges())[-2:] == [(f"proxy:{name}:small", 10 + 4 * 12)] * 2
    assert await app.ledger.standing() == (100_000 - 8 * 58, 0, 0)


async def test_the_backend_gets_its_key_and_the_user_and_nothing_of_the_apps(app, servers):
    sent = {"cookie": "a=b", "x-conversation-id": "c", "coinslot-tier": "pro"}
    response = await app.chat(
        headers=sent, user="someone-else", store=True, service_tier="priority"
    )

    [call] = servers.llamacpp.served
    assert call.headers["authorization"] == f"Bearer {KEY}"
    assert (call.headers["coinslot-user-id"], call.headers["coinslot-tier"]) == (
        app.user.id,
        "basic",
    )
    assert not {"cookie", "x-conversation-id"} & {name.lower() for name in call.headers}
    assert call.body == {"model": MODEL, "messages": MESSAGES, "max_tokens": 100}
    [entry, *_] = ok(await app.user.get("/api/v1/credits/history"))["entries"]
    assert entry["reference"] == response.headers["coinslot-call-id"]
    assert (response.headers["coinslot-cost"], response.headers["coinslot-unit"]) == (
        "0.058",
        "credits",
    )


async def test_cached_input_is_cheaper_and_a_call_is_rounded_up_once(app, servers):
    servers.openai.cached_tokens = 5
    options = {"stream": True, "stream_options": {"include_usage": True}}
    stream = await app.openai().chat.completions.create(model="small", messages=MESSAGES, **options)

    last = [chunk async for chunk in stream][-1]

    assert (last.choices, last.usage.prompt_tokens, last.coinslot["cost"]) == ([], 10, 0.055)
    assert await app.charges() == [("proxy:openai:small", 55)]  # 5 + 1.25 + 48


async def test_completions_responses_embeddings_and_the_model_list(app, servers):
    ollama, openai = app.openai("ollama"), app.openai()
    stream = await ollama.completions.create(model="small", prompt=["a b", "c"], stream=True)
    assert "".join([chunk.choices[0].text async for chunk in stream]) == ANSWER * 2
    assert (
        await openai.responses.create(model="small", input="one two three")
    ).output_text == ANSWER
    events = [
        e async for e in await openai.responses.create(model="small", input=MESSAGES, stream=True)
    ]
    assert (events[-1].response.model, events[-1].coinslot["cost"]) == ("small", 0.058)
    assert [call.body["store"] for call in servers.openai.served] == [False, False]
    embedded = await openai.embeddings.create(model="embed", input=["word " * 25])
    assert embedded.data[0].embedding == [0.5, -0.25]
    assert [model.id async for model in openai.models.list()] == ["small", "embed", "media"]
    assert (await openai.models.retrieve("small")).id == "small"

    assert [milli for _, milli in await app.charges()] == [3 + 4 * 24, 58, 58, 3]


async def test_every_prompt_and_output_is_paid_for_however_the_server_reports_them(app):
    asked = {"model": "small", "prompt": ["a", "b " * 30, [7] * 20], "n": 2}
    for name in ("vllm", "llamacpp"):
        for stream in (True, False):
            reply = await app.user.post(
                f"/proxy/{name}/completions", json=asked | {"stream": stream}
            )
            assert reply.status_code == 200

    # Only a whole reply of llama.cpp leaves some of them out.
    reasons = ["vllm:small", "vllm:small", "llamacpp:small", "llamacpp:small (estimated)"]
    assert await app.charges() == [(f"proxy:{reason}", 51 + 4 * 6 * 12) for reason in reasons]


async def test_images_speech_and_transcription_have_a_fixed_price(app, servers):
    openai = app.openai()
    images = await openai.images.generate(model="media", prompt="a cat", n=3, quality="high")
    speech = await openai.audio.speech.create(model="media", input="Hello", voice="alloy")
    heard = await openai.audio.transcriptions.create(model="media", file=("a.wav", SPEECH))

    assert (len(images.data), speech.content, heard.text) == (3, SPEECH, f"a.wav {len(SPEECH)}")
    assert servers.openai.served[0].body["quality"] == "low"
    assert [milli for _, milli in await app.charges()] == [6000, 2000, 2000]


async def test_anthropics_cached_tokens_add_to_the_input_and_its_totals_are_not_summed(
    app, servers
):
    servers.anthropic.cached_tokens = 4
    claude, asked = app.anthropic(), {"model": "small", "max_tokens": 5000, "messages": MESSAGES}

    whole = await claude.messages.create(**asked)
    async with claude.messages.stream(**asked) as stream:
        streamed = await stream.get_final_message()

    assert whole.content[0].text == streamed.content[0].text == ANSWER
    assert (whole.model, streamed.model, streamed.usage.output_tokens) == ("small", "small", 12)
    assert servers.anthropic.served[0].body["max_tokens"] == 100
    assert await app.charges() == [("proxy:anthropic:small", 6 + 1 + 48)] * 2
    assert [model.id async for model in claude.models.list()] == ["small"]


async def test_tokens_arrive_as_they_are_made_however_the_events_are_split(app, servers):
    server = servers.llamacpp
    server.pause_after, server.piece_bytes, server.line_end = 3, 7, "\r\n"

    async with app.chat_until(" w2") as rest:
        assert server.served[0].output_tokens == 3
        server.resume.set()
        assert [line async for line in rest if line][-1] == "data: [DONE]"

    assert await app.charges() == [("proxy:llamacpp:small", 58)]


async def test_a_reply_without_usage_is_estimated_low_and_marked(app, servers):
    servers.ollama.reports_usage = False

    whole, streamed = await app.chat("ollama"), await app.chat("ollama", stream=True)

    assert whole.json()["coinslot"]["estimated"] is True
    assert events_in(streamed.text)[-1]["coinslot"]["estimated"] is True
    assert await app.charges() == [("proxy:ollama:small (estimated)", 3 + 48)] * 2


async def test_the_sdks_show_why_a_call_was_refused(stack, servers):
    import anthropic
    import openai

    broke = await App.signed_in(stack)
    with pytest.raises(openai.APIStatusError) as refused:
        await broke.openai().chat.completions.create(model="small", messages=MESSAGES)
    assert (refused.value.status_code, refused.value.code) == (402, "INSUFFICIENT_CREDITS")
    assert "you have 0" in refused.value.body["message"]
    with pytest.raises(anthropic.NotFoundError, match="model must be one of small"):
        await broke.anthropic().messages.create(model="large", max_tokens=9, messages=MESSAGES)
    broke.user.token = "not-a-token"
    with pytest.raises(openai.AuthenticationError) as refused:
        await broke.openai().models.list()
    assert refused.value.body["message"] == "The token is missing or not valid."
    refusal(await broke.chat(), 401)
    assert servers.openai.served == []
