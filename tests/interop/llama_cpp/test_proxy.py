"""The vendors' SDKs chat with llama.cpp through the proxy.

A charge is checked against the usage in the reply, and against the server's own counters.
"""

import re
from typing import NamedTuple

import openai
import pytest

from tests.clock import eventually
from tests.session_proxy.calls.app import App
from tests.stack import ok

STORY = [{"role": "user", "content": "Write a long story about a cat."}]
# With no randomness, the story is longer than any cap here.
SMALL = {"model": "small", "temperature": 0}
WITH_USAGE = {"stream": True, "stream_options": {"include_usage": True}}


class Tokens(NamedTuple):
    # Without the cached tokens.
    read: int
    written: int


def price(read, cached, written):
    return 3 * read + cached + 10 * written


def price_of(usage):
    cached = usage.prompt_tokens_details.cached_tokens
    return price(usage.prompt_tokens - cached, cached, usage.completion_tokens)


async def charges(app):
    return [milli for _, milli in await app.settled()]


@pytest.fixture
async def app(up):
    return await App.signed_in(up, 100_000)


@pytest.fixture
async def work(llama):
    """`await work()` is what the server has done since the test began."""

    async def totals():
        text = (await llama.get("/metrics")).text
        names = ("prompt_tokens_total", "tokens_predicted_total")
        return [int(re.search(rf"^llamacpp:{name} (\d+)", text, re.MULTILINE)[1]) for name in names]

    async def since():
        return Tokens(*(now - then for now, then in zip(await totals(), before, strict=True)))

    before = await totals()
    return since


@pytest.mark.parametrize("streamed", [False, True])
async def test_a_chat_is_charged_the_usage_that_the_server_reports(app, work, streamed):
    question = [{"role": "user", "content": "What is the capital of France?"}]
    create = app.openai().chat.completions.create
    if streamed:
        *chunks, reply = [c async for c in await create(messages=question, **SMALL, **WITH_USAGE)]
        text = "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    else:
        reply = await create(messages=question, **SMALL)
        text = reply.choices[0].message.content

    usage, cached = reply.usage, reply.usage.prompt_tokens_details.cached_tokens
    assert ("Paris" in text, reply.model) == (True, "small")
    assert await work() == (usage.prompt_tokens - cached, usage.completion_tokens)
    assert await app.settled() == [("proxy:openai:small", price_of(usage))]
    assert reply.coinslot["cost"] == price_of(usage) / 1000


async def test_a_repeated_prompt_is_cached_and_costs_less_even_if_no_usage_is_asked_for(app, work):
    asked = {"messages": [{"role": "user", "content": "Name three rivers."}], "max_tokens": 4}
    first = await app.openai().chat.completions.create(**asked, **SMALL)
    after_first = await work()
    chunks = [
        c async for c in await app.openai().chat.completions.create(**asked, **SMALL, stream=True)
    ]

    assert all(chunk.choices and not chunk.usage for chunk in chunks)
    # The server always reads the last token again.
    assert await work() == (after_first.read + 1, 8)
    assert await charges(app) == [price_of(first.usage), price(1, first.usage.prompt_tokens - 1, 4)]


@pytest.mark.parametrize("field", ["n_predict", "max_completion_tokens"])
async def test_a_field_that_beats_the_cap_at_the_server_does_not_through_the_proxy(
    app, llama, work, field
):
    body = SMALL | {"messages": STORY, "max_tokens": 3, field: 6}
    ok(await llama.post("/v1/chat/completions", json=body))
    assert (await work()).written == 6
    ok(await app.user.post("/proxy/openai/chat/completions", json=body))
    assert (await work()).written == 6 + 3


async def test_little_credit_lowers_the_cap_and_the_server_obeys_it(up, work):
    app = await App.signed_in(up, 850)
    create = app.openai().chat.completions.with_raw_response.create
    raw = await create(messages=STORY, **SMALL, extra_body={"n_predict": -1, "n_cmpl": 2})
    reply, cap = raw.parse(), int(raw.headers["coinslot-max-output-tokens"])

    assert [choice.finish_reason for choice in reply.choices] == ["length"]
    assert (await work()).written == cap < 85
    assert await app.ledger.standing() == (850 - price_of(reply.usage), 0, 0)


async def test_each_output_of_a_stream_reports_its_own_usage_and_all_are_charged(app, work):
    create = app.openai().chat.completions.create
    stream = await create(messages=STORY, n=2, max_tokens=8, **SMALL, **WITH_USAGE)
    first, second = [chunk.usage async for chunk in stream if chunk.usage]

    assert (first.completion_tokens, second.completion_tokens, (await work()).written) == (8, 8, 16)
    assert await app.settled() == [("proxy:openai:small", price_of(first) + price(0, 0, 8))]


async def test_a_whole_reply_reports_only_its_first_output_so_the_rest_is_estimated(app, work):
    prompts = ["Once upon a time", "My cat sat on the mat and then " * 5]
    reply = await app.openai().completions.create(prompt=prompts, max_tokens=8, **SMALL)
    done = await work()

    assert (reply.usage.prompt_tokens, reply.usage.completion_tokens, done.written) == (4, 8, 16)
    assert reply.coinslot["estimated"]
    [charge] = await charges(app)
    assert 0.7 <= charge / price(done.read, 0, done.written) <= 1


async def test_a_hang_up_stops_the_server_and_pays_for_no_more_than_was_done(app, llama):
    stream = await app.openai().chat.completions.create(messages=STORY, **SMALL, stream=True)
    text = ""
    async for chunk in stream:
        text += chunk.choices[0].delta.content or ""
        if len(text.split()) == 8:
            break
    [slot] = [slot for slot in (await llama.get("/slots")).json() if slot["is_processing"]]
    await stream.close()

    async def stopped():
        now = (await llama.get("/slots")).json()[slot["id"]]
        return not now["is_processing"] and now

    written = (await eventually(stopped, timeout=30))["next_token"][0]["n_decoded"]
    [(reason, charge)] = await app.settled()
    assert written < 100
    assert reason == "proxy:openai:small (estimated)"
    assert price(0, 0, 8) < charge <= price(len(STORY[0]["content"]), 0, written)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"messages": [{"role": "user", "content": "cat " * 2000}]}, "context size"),
        ({"messages": STORY, "n": 3}, "number of slots"),
    ],
)
async def test_a_refusal_shows_the_servers_reason_and_is_free(app, fields, cause):
    with pytest.raises(openai.BadRequestError, match=cause):
        await app.openai().chat.completions.create(**fields, **SMALL, stream=True)
    assert await app.settled() == []


async def test_completions_are_charged_their_usage(app):
    asked = SMALL | {"prompt": "Once upon a time", "max_tokens": 4}
    whole = await app.openai().completions.create(**asked)
    *_, last = [
        chunk async for chunk in await app.openai().completions.create(**asked, **WITH_USAGE)
    ]

    assert whole.usage.completion_tokens == last.usage.completion_tokens == 4
    assert await charges(app) == [price_of(whole.usage), price_of(last.usage)]


async def test_responses_are_capped_and_charged_their_usage(app, work):
    asked = SMALL | {"input": STORY[0]["content"], "max_output_tokens": 4}
    whole = await app.openai().responses.create(**asked)
    *_, last = [event async for event in await app.openai().responses.create(**asked, stream=True)]

    def expected(usage):
        cached = usage.input_tokens_details.cached_tokens
        return price(usage.input_tokens - cached, cached, 4)

    assert (await work()).written == 8
    assert await charges(app) == [expected(whole.usage), expected(last.response.usage)]


async def test_anthropics_messages_are_capped_and_charged_their_usage(app, work):
    asked = {"model": "small", "messages": STORY, "max_tokens": 4}
    whole = await app.anthropic().messages.create(**asked)
    async with app.anthropic().messages.stream(**asked) as stream:
        usages = [whole.usage, (await stream.get_final_message()).usage]

    assert await work() == (sum(usage.input_tokens for usage in usages), 8)
    assert await charges(app) == [
        price(usage.input_tokens, usage.cache_read_input_tokens, 4) for usage in usages
    ]
