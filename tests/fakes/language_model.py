"""OpenAI's `POST /v1/chat/completions` and Anthropic's `POST /v1/messages`."""

import asyncio
import json
from contextlib import asynccontextmanager

from aiohttp import web

from tests.fakes import websites

API_KEY = "key-of-the-test-model"
INPUT_TOKENS, OUTPUT_TOKENS = 700, 34
_REFUSALS = {
    # As Mistral does.
    "max_completion_tokens": lambda: web.json_response(
        {"detail": [{"type": "extra_forbidden", "loc": ["body", "max_completion_tokens"]}]},
        status=422,
    ),
    # As OpenAI's reasoning models do.
    "max_tokens": lambda: web.json_response(
        {"error": {"code": "unsupported_parameter", "param": "max_tokens"}}, status=400
    ),
}


class CutShort(str):
    """An answer that reached the limit on its length."""


class LanguageModel:
    def __init__(self):
        self.origin = ""
        # From what it is told to its answer: a list of edits, some text, or a `web.Response`.
        self.answer = lambda told: []
        self.open = asyncio.Event()
        self.open.set()
        self.told = []
        # The name for the limit on an answer that it does not take, and each that it was sent.
        self.refuses, self.limits = "", []

    def settings(self, provider="openai"):
        url = f"{self.origin}/v1" if provider == "openai" else self.origin
        return {"provider": provider, "base_url": url, "model": "editor-1", "api_key": API_KEY}

    async def _reply(self, key, body, schema, wrap):
        if key != API_KEY:
            return web.json_response({"error": {"message": f"Wrong key: {key}"}}, status=401)
        self.limits.append({name: body[name] for name in body if name.startswith("max_")})
        if self.refuses in body:
            return _REFUSALS[self.refuses]()
        assert (body["model"], list(schema["properties"])) == ("editor-1", ["edits"])
        self.told.append(told := json.loads(body["messages"][-1]["content"]))
        await self.open.wait()
        answer = self.answer(told)
        if isinstance(answer, web.Response):
            return answer
        text = answer if isinstance(answer, str) else json.dumps({"edits": answer})
        return web.json_response({"id": "reply-1", "model": body["model"]} | wrap(text))

    async def completions(self, request):
        def wrap(text):
            message = {"role": "assistant", "content": text}
            reason = "length" if isinstance(text, CutShort) else "stop"
            return {
                "object": "chat.completion",
                "created": 1,
                "choices": [{"index": 0, "finish_reason": reason, "message": message}],
                "usage": {
                    "prompt_tokens": INPUT_TOKENS,
                    "completion_tokens": OUTPUT_TOKENS,
                    "total_tokens": INPUT_TOKENS + OUTPUT_TOKENS,
                },
            }

        body, key = await request.json(), request.headers["authorization"].removeprefix("Bearer ")
        return await self._reply(key, body, body["response_format"]["json_schema"]["schema"], wrap)

    async def messages(self, request):
        def wrap(text):
            return {
                "type": "message",
                "role": "assistant",
                "content": [{"type": "text", "text": text}],
                "stop_reason": "max_tokens" if isinstance(text, CutShort) else "end_turn",
                "usage": {"input_tokens": INPUT_TOKENS, "output_tokens": OUTPUT_TOKENS},
            }

        body, key = await request.json(), request.headers["x-api-key"]
        return await self._reply(key, body, body["output_config"]["format"]["schema"], wrap)


@asynccontextmanager
async def serving():
    model = LanguageModel()
    async with websites.serving() as site:
        site.pages = {"/v1/chat/completions": model.completions, "/v1/messages": model.messages}
        model.origin = site.origin
        yield model
