"""Users who chat through the metered proxy, hang up, and race for the last of their credit."""

import asyncio
import json
import time
from contextlib import suppress
from functools import partial
from uuid import uuid4

import aiohttp

from tests.fakes.model_servers import MODEL
from tests.faults.chaos.auditor.chats import Chat
from tests.faults.chaos.auditor.evidence import milli_of
from tests.faults.chaos.backends import ANSWER_WORDS, BREAK
from tests.faults.chaos.users.app import RETRIED, Surprise

_RACERS = 12
_TRIES = 3
# The proxy's own refusals. Any other error may be the gateway's, in place of a lost reply.
_REFUSALS = ("INSUFFICIENT_CREDITS", "CREDIT_HELD", "CALL_REPEATED", "UPSTREAM_FAILED")


async def _chat(app, ending, **how):
    """An app that got nothing asks again, with the same key."""
    key = str(uuid4())
    for _ in range(_TRIES):
        chat = await _ask(app, key, **how)
        if chat.words:
            break
        await app.wait(0.5)
    return chat.ending == ending


async def _race(app):
    calls = (_ask(app, str(uuid4()), "scarce", stream=n % 2 == 0) for n in range(_RACERS))
    return {"whole", "refused"} <= {chat.ending for chat in await asyncio.gather(*calls)}


async def _ask(app, key, backend="openai", *, stream=True, hangs_up=False, wish="answer"):
    chat = Chat(f"{wish} {uuid4().hex[:12]}", key, time.time(), backend)
    app.diary.chats.append(chat)
    body = {
        # The `http` backend passes the body on as it is.
        "model": MODEL if backend == "http" else "small",
        "messages": [{"role": "user", "content": chat.prompt}],
        "max_tokens": ANSWER_WORDS,
    }
    path = f"/proxy/{backend}/{'v1/messages' if backend == 'anthropic' else 'chat/completions'}"
    headers = {"idempotency-key": key, "anthropic-version": "2023-06-01"}
    try:
        with suppress(aiohttp.ClientError, TimeoutError):
            async with app.request("POST", path, headers, json=body | {"stream": stream}) as reply:
                if reply.status != 200:
                    _note_error(chat, reply.status, json.loads(await reply.read()))
                elif stream:
                    await _read_stream(chat, reply, app.random.randint(1, 5) if hangs_up else None)
                else:
                    _note(chat, json.loads(await reply.read()))
                    chat.ending = "whole"
    finally:
        chat.ended_at = time.time()
    return chat


async def _read_stream(chat, reply, enough_words):
    async for line in reply.content:
        if line.startswith(b"data: {") and line.endswith(b"\n"):
            _note(chat, json.loads(line.removeprefix(b"data: ")))
        if chat.words == enough_words and chat.ending == "lost":
            chat.ending = "hung up"
            reply.close()
            return


def _note(chat, event):
    for choice in event.get("choices", ()):
        chat.words += len((choice.get("delta") or choice["message"])["content"].split())
    for block in (event.get("delta", {}), *event.get("content", ())):
        chat.words += len(block.get("text", "").split())
    if receipt := event.get("coinslot"):
        chat.told_milli = milli_of(receipt["cost"])
        chat.ending = "broken off" if "error" in event else "whole"


def _note_error(chat, status, body):
    if body.get("code") in _REFUSALS:
        chat.ending = "refused"
    elif status not in RETRIED:
        raise Surprise(f"a chat was answered {status}: {body}")


ACTIVITIES = {
    "chat, streamed": partial(_chat, ending="whole"),
    "chat, in one piece": partial(_chat, ending="whole", stream=False),
    "chat, hung up": partial(_chat, ending="hung up", hangs_up=True),
    "chat, broken off": partial(_chat, ending="broken off", wish=BREAK),
    "chat with Anthropic's API": partial(_chat, ending="whole", backend="anthropic"),
    "chat with Anthropic's API, hung up": partial(
        _chat, ending="hung up", backend="anthropic", hangs_up=True
    ),
    "call at a fixed price": partial(_chat, ending="whole", backend="http", stream=False),
    "chats that race for the last credit": _race,
}
