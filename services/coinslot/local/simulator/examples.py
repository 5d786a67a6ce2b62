"""A chat model and a webhook receiver, so that a development stack has one of each to try."""

import json
import time
from typing import Any
from uuid import uuid4

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

WEBHOOK_PATH = "/webhook"

_REPLY = "This is Coinslot's simulator. It reads no prompt, and always says the same."
_CHARACTERS_IN_A_TOKEN = 4


class _Chat(BaseModel):
    model: str
    messages: list[dict[str, Any]] = Field(min_length=1)
    max_tokens: int | None = Field(default=None, ge=1)
    stream: bool | None = None


async def _chat(request: web.Request) -> web.Response:
    try:
        chat = _Chat.model_validate_json(await request.read())
    except ValidationError as error:
        fault = error.errors()[0]
        message = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
        return web.json_response({"error": {"message": message}}, status=400)
    words = _REPLY.split()[: chat.max_tokens]
    text = " ".join(words)
    prompt = len(json.dumps(chat.messages, ensure_ascii=False)) // _CHARACTERS_IN_A_TOKEN
    usage = {"prompt_tokens": prompt, "completion_tokens": len(words)}
    choice = {
        "index": 0,
        "delta" if chat.stream else "message": {"role": "assistant", "content": text},
        "finish_reason": "stop" if text == _REPLY else "length",
    }
    reply = {
        "id": f"chatcmpl-{uuid4().hex}",
        "object": "chat.completion.chunk" if chat.stream else "chat.completion",
        "created": int(time.time()),
        "model": chat.model,
        "choices": [choice],
    }
    counted = {"usage": usage | {"total_tokens": sum(usage.values())}}
    if not chat.stream:
        return web.json_response(reply | counted)
    events = json.dumps(reply), json.dumps(reply | {"choices": []} | counted), "[DONE]"
    body = "".join(f"data: {event}\n\n" for event in events)
    return web.Response(text=body, content_type="text/event-stream")


async def _models(_: web.Request) -> web.Response:
    return web.json_response({"object": "list", "data": [{"id": "parrot", "object": "model"}]})


async def _take_webhook(request: web.Request) -> web.Response:
    await request.read()
    return web.Response(status=204)


ROUTES = (
    web.get("/v1/models", _models),
    web.post("/v1/chat/completions", _chat),
    web.post(WEBHOOK_PATH, _take_webhook),
)
