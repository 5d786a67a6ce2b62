"""The endpoints that are priced by tokens: what each lets through to the backend."""

from urllib.parse import urlsplit

from coinslot.catalog.backends import Backend
from coinslot.chassis.errors import Invalid
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.errors import Unpriced
from coinslot.session_proxy.calls.exchanges.interface import Exchange, Json
from coinslot.session_proxy.calls.exchanges.tokens import Cap
from coinslot.session_proxy.calls.kinds.model_body import ModelBody, json_object
from coinslot.session_proxy.calls.kinds.openai.readers import ChoicesReader, ResponseReader

_CAPS = ("max_tokens", "max_completion_tokens")
# The last line is for self-hosted servers.
_SAMPLING = frozenset(
    {"stream", "temperature", "top_p", "seed", "stop", "frequency_penalty", "presence_penalty"}
    | {"logit_bias", "logprobs", "top_logprobs"}
    | {"top_k", "min_p", "repetition_penalty", "repeat_penalty"}
)
_TOOLS = frozenset({"tools", "tool_choice", "parallel_tool_calls"})

_CHAT_FIELDS = (
    _SAMPLING
    | _TOOLS
    | {"messages", "n", *_CAPS, "response_format", "reasoning_effort", "verbosity"}
    | {"functions", "function_call"}
)
_CHAT_REFUSED = ("audio", "prediction", "web_search_options")
_CHAT_CONTENT = {"text": ("text",), "refusal": ("refusal",), "image_url": ("image_url",)}

_COMPLETION_FIELDS = _SAMPLING | {"prompt", "suffix", "n", *_CAPS}

_RESPONSE_FIELDS = (
    _SAMPLING
    | _TOOLS
    | {"input", "instructions", "max_output_tokens", "text", "reasoning", "include", "truncation"}
)
_RESPONSE_REFUSED = ("previous_response_id", "conversation", "prompt", "background")
_RESPONSE_CONTENT = {
    "message": ("id", "role", "content", "status", "phase"),
    "input_text": ("text",),
    "output_text": ("text", "annotations"),
    "refusal": ("refusal",),
    "input_image": ("image_url", "detail"),
    "function_call": ("id", "call_id", "name", "arguments", "status"),
    "function_call_output": ("id", "call_id", "output", "status"),
    "custom_tool_call": ("id", "call_id", "name", "input"),
    "custom_tool_call_output": ("id", "call_id", "output"),
    "reasoning": ("id", "summary", "content", "encrypted_content"),
    "reasoning_text": ("text",),
}

_EMBEDDING_FIELDS = ("input", "dimensions", "encoding_format")


async def chat(request: AppRequest, backend: Backend) -> Exchange:
    given = json_object(await request.whole())
    body = ModelBody(given, backend.models, _CHAT_FIELDS, _CHAT_REFUSED)
    body.check_tools("function", "custom")
    for message in body.objects("messages"):
        if message.get("audio"):
            raise Unpriced("A message's audio")
        body.check_content(message.get("content"), _CHAT_CONTENT)
    return _choices(given, body, "/chat/completions", "messages", _chat_cap_field(backend))


async def completion(request: AppRequest, backend: Backend) -> Exchange:
    given = json_object(await request.whole())
    body = ModelBody(given, backend.models, _COMPLETION_FIELDS, ("echo",))
    return _choices(given, body, "/completions", "prompt", "max_tokens", _prompts(body, "prompt"))


async def response(request: AppRequest, backend: Backend) -> Exchange:
    given = json_object(await request.whole())
    body = ModelBody(given, backend.models, _RESPONSE_FIELDS, _RESPONSE_REFUSED)
    body.require_price(body.model.output_per_million, "text")
    body.check_tools("function", "custom")
    if not isinstance(body.fields.get("input"), str):
        for item in body.objects("input"):
            item.setdefault("type", "message" if "role" in item else "item_reference")
            body.check_content(item, _RESPONSE_CONTENT)
    body.check_content(body.fields.get("instructions"), {})
    # All users share the backend's key, so none may leave anything behind there.
    body.fields["store"] = False
    cap = Cap("max_output_tokens", body.take_cap("max_output_tokens"))
    return body.exchange("/responses", ResponseReader(), "input", cap)


async def embedding(request: AppRequest, backend: Backend) -> Exchange:
    body = ModelBody(json_object(await request.whole()), backend.models, _EMBEDDING_FIELDS)
    body.require_price(body.model.input_per_million, "embeddings")
    _prompts(body, "input")
    return body.exchange("/embeddings", ChoicesReader(), "input")


def _choices(
    given: Json, body: ModelBody, target: str, prompt_key: str, cap_field: str, prompts: int = 1
) -> Exchange:
    body.require_price(body.model.output_per_million, "text")
    outputs, options = body.outputs(prompts), given.get("stream_options")
    if body.fields.get("stream"):
        body.fields["stream_options"] = {"include_usage": True}
    shows_usage = isinstance(options, dict) and bool(options.get("include_usage"))
    cap = Cap(cap_field, body.take_cap(*_CAPS), outputs=outputs)
    reader = ChoicesReader(prompts, outputs // prompts, shows_usage)
    return body.exchange(target, reader, prompt_key, cap)


def _chat_cap_field(backend: Backend) -> str:
    """OpenAI's newer models refuse `max_tokens`, which is the only cap that Ollama obeys."""
    host = urlsplit(backend.url).hostname or ""
    is_openai = host.endswith((".openai.com", ".openai.azure.com"))
    return backend.cap_field or ("max_completion_tokens" if is_openai else "max_tokens")


def _prompts(body: ModelBody, key: str) -> int:
    """How many prompts a field holds. Each is a text, or a list of token numbers."""

    def is_one(value: object) -> bool:
        return isinstance(value, str) or (
            isinstance(value, list) and all(isinstance(token, int) for token in value)
        )

    given = body.fields.get(key)
    if is_one(given):
        return 1
    if isinstance(given, list) and all(map(is_one, given)):
        return len(given)
    raise Invalid(f"{key} must be a text, a list of tokens, or a list of those.", field=key)
