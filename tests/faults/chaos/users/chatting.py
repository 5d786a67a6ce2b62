"""Users who chat through the metered proxy, hang up, and race for the last of their credit."""

import asyncio
import json
import time
from contextlib import suppress
from functools import partial
from uuid import uuid4

import aiohttp

from tests.faults.chaos.auditor.chats import SCARCE_UNIT, UNIT, Chat
from tests.faults.chaos.auditor.evidence import milli_of
from tests.faults.chaos.backends import BREAK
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
    calls = (_ask(app, str(uuid4()), SCARCE_UNIT, stream=n % 2 == 0) for n in range(_RACERS))
    return {"whole", "refused"} <= {chat.ending for chat in await asyncio.gather(*calls)}


async def _ask(app, key, unit=UNIT, *, stream=True, hangs_up=False, wish="answer"):
    chat = Chat(f"{wish} {uuid4().hex[:12]}", key, time.time(), unit)
    app.diary.chats.append(chat)
    body = {"model": "small", "messages": [{"role": "user", "content": chat.prompt}]}
    path, headers = f"/proxy/{unit}/chat/completions", {"idempotency-key": key}
    try:
        with suppress(aiohttp.ClientError, TimeoutError):
            async with app.request("POST", path, headers, json=body | {"stream": stream}) as reply:
                if reply.status != 200:
                    _note_error(chat, reply.status, json.loads(await reply.read()))
                elif stream:
                    await _read_stream(chat, reply, app.random.randint(1, 5) if hangs_up else None)
                else:
                    _note(chat, json.loads(await reply.read()))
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
    "chats that race for the last credit": _race,
}
