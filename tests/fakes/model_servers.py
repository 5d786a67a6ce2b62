"""Language-model servers, each with the habits of the real one. A token is a word.

A test steers a server through its attributes, and reads `served` for what the server really did.
"""

import asyncio
import json
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from aiohttp import web

from coinslot.local.ports import LOOPBACK

KEY = "key-of-the-model-server"
MODEL = "/models/private-135M.gguf"
TEMPLATE_TOKENS = 7
SPEECH = bytes(range(256)) * 40


@dataclass(frozen=True)
class Habits:
    # The fields that cap a chat's output. The first that is present counts.
    caps: tuple[str, ...]
    # The fields that multiply outputs, likewise.
    counts: tuple[str, ...] = ("n",)
    refuses: tuple[str, ...] = ()
    reports_cached: bool = True
    # Of several outputs, a stream reports each by itself, and a whole reply only the first.
    reports_each_output: bool = False
    # What a chunk has for its usage, before the last one.
    early_usage: dict | None = None


HABITS = {
    "openai": Habits(("max_completion_tokens",), refuses=("max_tokens", "n_predict")),
    "vllm": Habits(("max_completion_tokens", "max_tokens"), reports_cached=False),
    "llamacpp": Habits(
        ("n_predict", "max_completion_tokens", "max_tokens"),
        counts=("n_cmpl", "n"),
        reports_each_output=True,
    ),
    "ollama": Habits(
        ("max_tokens",),
        counts=(),
        reports_cached=False,
        early_usage={"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0},
    ),
    "anthropic": Habits(("max_tokens",), counts=()),
}


@dataclass
class Served:
    path: str
    headers: dict
    body: dict
    input_tokens: int = 0
    output_tokens: int = 0
    cancelled: bool = False


def _words_in(value):
    if isinstance(value, dict):
        return sum(_words_in(value.get(key)) for key in ("content", "text"))
    if isinstance(value, list):
        return sum(map(_words_in, value))
    return len(value.split()) if isinstance(value, str) else int(isinstance(value, int))


def _first(body, keys, default):
    return next((body[key] for key in keys if key in body), default)


class ModelServer:
    def __init__(self, name):
        self.habits = HABITS[name]
        self.origin = ""
        self.served = []
        # How long an answer is if no cap stops it, and how much of a prompt was cached.
        self.answer_tokens = 12
        self.cached_tokens = 0
        self.reports_usage = True
        # A function that gives a `web.Response` to send in place of any answer.
        self.instead = None
        # After this many tokens it waits for `resume`, or drops the connection.
        self.pause_after = self.break_after = None
        self.resume = asyncio.Event()
        # Events are written in pieces of this size, with this line end.
        self.piece_bytes, self.line_end = None, "\n"

    async def handle(self, request):
        if KEY not in (
            request.headers.get("x-api-key"),
            request.headers.get("authorization", "")[7:],
        ):
            return web.json_response({"error": {"message": "Wrong key"}}, status=401)
        if request.path == "/v1/models":
            return web.json_response({"object": "list", "data": [{"id": MODEL}]})
        is_form = request.content_type == "multipart/form-data"
        body = dict(await request.post()) if is_form else await request.json()
        self.served.append(call := Served(request.path, request.headers, body))
        if self.instead:
            return self.instead()
        if body["model"] != MODEL:
            return web.json_response({"error": {"message": "No such model"}}, status=404)
        answer = getattr(self, request.path.replace("/v1", "").replace("/", "_"))
        try:
            return await answer(request, call)
        except asyncio.CancelledError:
            call.cancelled = True
            raise

    async def _tokens(self, request, call, caps):
        cap = _first(call.body, caps, -1)
        for made in range(self.answer_tokens if cap < 0 else min(cap, self.answer_tokens)):
            if made == self.pause_after:
                await self.resume.wait()
            if made == self.break_after:
                request.transport.close()
                await asyncio.Future()
            call.output_tokens += 1
            yield f" w{made}"

    async def _stream(self, request, events):
        response = web.StreamResponse(headers={"content-type": "text/event-stream; charset=utf-8"})
        await response.prepare(request)
        async for event in events:
            name = (
                f"event: {event['type']}\n" if isinstance(event, dict) and "type" in event else ""
            )
            data = event if isinstance(event, str) else json.dumps(event)
            raw = f"{name}data: {data}\n\n".replace("\n", self.line_end).encode()
            for start in range(0, len(raw), size := self.piece_bytes or len(raw)):
                await response.write(raw[start : start + size])
                await asyncio.sleep(0)
        return response

    def _usage(self, call, read, written):
        if not self.reports_usage:
            return None
        details = {"cached_tokens": self.cached_tokens} if self.habits.reports_cached else None
        return {
            f"{read}_tokens": call.input_tokens,
            f"{written}_tokens": call.output_tokens,
            "total_tokens": call.input_tokens + call.output_tokens,
            f"{read}_tokens_details": details,
        }

    async def _chat_completions(self, request, call):
        if refused := [key for key in self.habits.refuses if key in call.body]:
            error = {"message": f"Unsupported parameter: '{refused[0]}'", "param": refused[0]}
            return web.json_response({"error": error}, status=400)
        prompts = [TEMPLATE_TOKENS + _words_in(call.body["messages"])]
        key = "delta" if call.body.get("stream") else "message"
        return await self._choices(
            request,
            call,
            self.habits.caps,
            prompts,
            lambda t: {key: {"role": "assistant", "content": t}},
        )

    async def _completions(self, request, call):
        prompt = call.body["prompt"]
        prompts = list(map(_words_in, prompt if isinstance(prompt, list) else [prompt]))
        return await self._choices(request, call, ("max_tokens",), prompts, lambda t: {"text": t})

    async def _choices(self, request, call, caps, prompts, shaped):
        """`prompts` has the number of tokens in each."""
        body, head = call.body, {"id": "reply-1", "created": 1, "model": MODEL}
        n = _first(body, self.habits.counts, 1)
        call.input_tokens, outputs = sum(prompts), len(prompts) * n
        one_by_one = self.habits.reports_each_output

        def usage(index, made):
            own = replace(call, input_tokens=prompts[index // n], output_tokens=made)
            return self._usage(own if one_by_one else call, "prompt", "completion")

        def choice(index, text, finish_reason=None):
            return {"index": index, "finish_reason": finish_reason} | shaped(text)

        async def chunks():
            early = head | {"usage": self.habits.early_usage}
            asked = self.reports_usage and body.get("stream_options", {}).get("include_usage")
            for index in range(outputs):
                before = call.output_tokens
                yield early | {"choices": [choice(index, "")]}
                async for token in self._tokens(request, call, caps):
                    yield early | {"choices": [choice(index, token)]}
                yield early | {"choices": [choice(index, "", "stop")]}
                if asked and (one_by_one or index == outputs - 1):
                    yield head | {"choices": [], "usage": usage(index, call.output_tokens - before)}
            yield "[DONE]"

        if body.get("stream"):
            return await self._stream(request, chunks())
        choices = []
        for index in range(outputs):
            text = "".join([token async for token in self._tokens(request, call, caps)])
            choices.append(choice(index, text, "stop"))
        first = usage(0, call.output_tokens // outputs)
        return web.json_response(head | {"choices": choices, "usage": first})

    async def _responses(self, request, call):
        call.input_tokens = TEMPLATE_TOKENS + _words_in(call.body["input"])
        head = {"id": "resp_1", "object": "response", "model": MODEL, "error": None}

        async def events():
            yield {"type": "response.created", "response": head | {"output": []}}
            text = ""
            async for token in self._tokens(request, call, ("max_output_tokens",)):
                text += token
                yield {"type": "response.output_text.delta", "delta": token}
            message = {"type": "message", "content": [{"type": "output_text", "text": text}]}
            whole = head | {"output": [message], "usage": self._usage(call, "input", "output")}
            yield {"type": "response.completed", "response": whole}

        if call.body.get("stream"):
            return await self._stream(request, events())
        return web.json_response([event async for event in events()][-1]["response"])

    async def _messages(self, request, call):
        assert request.headers["anthropic-version"]
        call.input_tokens = TEMPLATE_TOKENS + _words_in(call.body["messages"])
        # Two tokens are written to the cache, and all three counts add up to the input.
        usage = {
            "input_tokens": call.input_tokens - self.cached_tokens - 2,
            "cache_creation_input_tokens": 2,
            "cache_read_input_tokens": self.cached_tokens,
            "output_tokens": 1,
        }
        head = {"id": "msg_1", "type": "message", "role": "assistant", "model": MODEL}
        tokens = self._tokens(request, call, self.habits.caps)

        async def events():
            yield {"type": "message_start", "message": head | {"content": [], "usage": usage}}
            block = {"type": "text", "text": ""}
            yield {"type": "content_block_start", "index": 0, "content_block": block}
            yield {"type": "ping"}
            async for token in tokens:
                delta = {"type": "text_delta", "text": token}
                yield {"type": "content_block_delta", "index": 0, "delta": delta}
            yield {"type": "content_block_stop", "index": 0}
            for total, reason in (
                (call.output_tokens // 2, None),
                (call.output_tokens, "end_turn"),
            ):
                totals = {"input_tokens": None, "output_tokens": total}
                yield {"type": "message_delta", "delta": {"stop_reason": reason}, "usage": totals}
            yield {"type": "message_stop"}

        if call.body.get("stream"):
            return await self._stream(request, events())
        content = [{"type": "text", "text": "".join([token async for token in tokens])}]
        usage["output_tokens"] = call.output_tokens
        return web.json_response(head | {"content": content, "usage": usage})

    async def _embeddings(self, _, call):
        call.input_tokens = _words_in(call.body["input"])
        usage = {"prompt_tokens": call.input_tokens, "total_tokens": call.input_tokens}
        data = [{"object": "embedding", "index": 0, "embedding": [0.5, -0.25]}]
        return web.json_response({"object": "list", "model": MODEL, "data": data, "usage": usage})

    async def _images_generations(self, _, call):
        images = [{"b64_json": "aW1hZ2U="}] * call.body.get("n", 1)
        return web.json_response({"created": 1, "data": images})

    async def _audio_speech(self, *_):
        return web.Response(body=SPEECH, content_type="audio/mpeg")

    async def _audio_transcriptions(self, _, call):
        recording = call.body["file"]
        return web.json_response({"text": f"{recording.filename} {len(recording.file.read())}"})


@asynccontextmanager
async def serving(server):
    """Serves anything that has a `handle`, and gives it `origin` and `stop`."""
    app = web.Application(client_max_size=2**26)
    app.router.add_route("*", "/{path:.*}", server.handle)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01, handler_cancellation=True)
    await runner.setup()
    site = web.TCPSite(runner, LOOPBACK, 0)
    await site.start()
    server.stop = site.stop
    server.origin = f"http://{LOOPBACK}:{runner.addresses[0][1]}"
    try:
        yield server
    finally:
        await runner.cleanup()
