"""A model server that does no work. It answers a chat at once, and a streamed one on a cue.

After `POST /play`, a stream whose prompt is `TALK` sends events that hold the time at which they
were sent. Any other stream stays silent. When the play is over, they all end.
"""

import asyncio
import json
import random
import sys
import time

import uvloop
from aiohttp import web

from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child

MODEL = "instant"
TALK = "Talk."
INPUT_TOKENS, OUTPUT_TOKENS = 12, 9
EVENTS_A_SECOND = 20
# Longer than the time between two renewals of the streams' holds.
PLAY_SECONDS = 10

_HEAD = {"id": "chatcmpl-1", "created": 1, "model": MODEL}
_USAGE = {
    "prompt_tokens": INPUT_TOKENS,
    "completion_tokens": OUTPUT_TOKENS,
    "total_tokens": INPUT_TOKENS + OUTPUT_TOKENS,
}
_MESSAGE = {"role": "assistant", "content": "The capital of France is Paris, of course."}
_CHOICE = {"index": 0, "message": _MESSAGE, "finish_reason": "stop"}
_REPLY = json.dumps(_HEAD | {"object": "chat.completion", "choices": [_CHOICE], "usage": _USAGE})


def _event(**fields):
    return f"data: {json.dumps(_HEAD | {'object': 'chat.completion.chunk'} | fields)}\n\n".encode()


def _delta(text, finish_reason=None):
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": finish_reason}
    return _event(choices=[choice])


class InstantModel:
    def __init__(self):
        self._proxied_calls = 0
        self._cue = asyncio.Event()

    async def chat(self, request):
        body = await request.json()
        self._proxied_calls += "coinslot-call-id" in request.headers
        if not body.get("stream"):
            return web.json_response(text=_REPLY)
        response = web.StreamResponse(headers={"content-type": "text/event-stream"})
        await response.prepare(request)
        await response.write(_delta(""))
        await self._cue.wait()
        if body["messages"][0]["content"] == TALK:
            await self._talk(response)
        else:
            await asyncio.sleep(PLAY_SECONDS + 1)
        await response.write(_delta("", "stop") + _event(choices=[], usage=_USAGE))
        await response.write(b"data: [DONE]\n\n")
        return response

    async def _talk(self, response):
        # Real streams are not in step with each other.
        start = time.monotonic() + random.random() / EVENTS_A_SECOND
        for sent in range(PLAY_SECONDS * EVENTS_A_SECOND):
            await asyncio.sleep(start + sent / EVENTS_A_SECOND - time.monotonic())
            await response.write(_delta(f"@{time.monotonic_ns()}@"))

    async def play(self, _):
        self._cue.set()
        self._cue.clear()
        return web.Response()

    async def proxied_calls(self, _):
        return web.json_response(self._proxied_calls)


async def start(supervisor):
    """Its port."""
    port = free_port()
    child = Child("instant-model", [sys.executable, "-m", __name__, str(port)])
    await supervisor.start(child, ready=lambda: listens(port))
    return port


if __name__ == "__main__":
    model, app = InstantModel(), web.Application()
    app.router.add_post("/v1/chat/completions", model.chat)
    app.router.add_post("/play", model.play)
    app.router.add_get("/proxied-calls", model.proxied_calls)
    options = {"access_log": None, "backlog": 2048, "loop": uvloop.new_event_loop()}
    web.run_app(app, host=LOOPBACK, port=int(sys.argv[1]), shutdown_timeout=1, **options)
