"""Anthropic's Messages API."""

from collections.abc import Mapping

from coinslot.catalog.backends import Backend
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.errors import NoSuchRoute
from coinslot.session_proxy.calls.exchanges.interface import BackendRequest, Exchange, Json
from coinslot.session_proxy.calls.exchanges.tokens import LEAST_OUTPUT_TOKENS, Cap, Step
from coinslot.session_proxy.calls.exchanges.usage import Tally, Usage, count_at, fewest_tokens
from coinslot.session_proxy.calls.kinds import model_list
from coinslot.session_proxy.calls.kinds.interface import Fetch
from coinslot.session_proxy.calls.kinds.model_body import ModelBody, json_object

_VERSION, _DEFAULT_VERSION = "anthropic-version", "2023-06-01"
_FIELDS = frozenset(
    {"messages", "system", "max_tokens", "stream", "stop_sequences", "temperature", "top_k"}
    | {"top_p", "tools", "tool_choice", "thinking", "output_config", "cache_control"}
)
_REFUSED = ("container", "mcp_servers")
_CONTENT = {
    "text": ("text", "cache_control"),
    "image": ("source", "cache_control"),
    "tool_use": ("id", "name", "input", "cache_control"),
    "tool_result": ("tool_use_id", "content", "is_error", "cache_control"),
    "thinking": ("thinking", "signature"),
    "redacted_thinking": ("data",),
}


class AnthropicKind:
    relays_refusals = False

    def __init__(self, backend: Backend) -> None:
        self._models = backend.models
        self._root = "" if backend.url.endswith("/v1") else "/v1"

    def key_headers(self, key: str) -> Mapping[str, str]:
        return {"x-api-key": key}

    async def plan(self, request: AppRequest) -> Exchange | Json:
        endpoint = model_list.endpoint_of(request)
        if request.method == "GET":
            return model_list.listed(endpoint, self._models, _describe)
        if (request.method, endpoint) != ("POST", "messages"):
            raise NoSuchRoute
        body = ModelBody(json_object(await request.whole()), self._models, _FIELDS, _REFUSED)
        body.check_tools(None, "custom")
        body.check_content(body.fields.get("system"), _CONTENT)
        for message in body.objects("messages"):
            body.check_content(message.get("content"), _CONTENT)
        # The backend refuses a cap that leaves nothing after the thinking.
        least = count_at(body.fields, "thinking", "budget_tokens") + LEAST_OUTPUT_TOKENS
        cap = Cap("max_tokens", body.take_cap("max_tokens"), least)
        version = {_VERSION: request.headers.get(_VERSION, _DEFAULT_VERSION)}
        return body.exchange(f"{self._root}/messages", _MessageReader(), "messages", cap, version)

    async def check(self, fetch: Fetch) -> str:
        target = f"{self._root}/models?limit=1000"
        reply = await fetch(BackendRequest("GET", target, headers={_VERSION: _DEFAULT_VERSION}))
        return model_list.compare(reply, self._models)


def _describe(name: str) -> Json:
    return {"type": "model", "id": name, "display_name": name, "created_at": "1970-01-01T00:00:00Z"}


class _MessageReader:
    def __init__(self) -> None:
        self._totals: Json = {}

    def read_whole(self, reply: Json, tally: Tally) -> None:
        tally.output_seen = fewest_tokens(reply.get("content"))
        self._report(reply.get("usage"), tally)

    def read_event(self, event: Json, tally: Tally) -> Step:
        match event:
            case {"type": "content_block_delta", "delta": delta}:
                tally.output_seen += fewest_tokens(delta)
            case {"type": "message_start", "message": {"usage": dict(usage)}}:
                # It counts a token or two of output before there is any.
                self._report(usage | {"output_tokens": 0}, tally)
            case {"type": "message_delta", "delta": dict(delta)}:
                self._report(event.get("usage"), tally)
                tally.finished = bool(delta.get("stop_reason"))
                return Step.KEEP
            case {"type": "message_stop"}:
                tally.finished = True
                return Step.END
        return Step.RELAY

    def _report(self, usage: object, tally: Tally) -> None:
        """The counts are running totals, and a null leaves the earlier one standing."""
        if isinstance(usage, dict):
            totals = self._totals
            totals |= {key: count for key, count in usage.items() if count is not None}
            # Unlike OpenAI's, the cached tokens are not part of `input_tokens`.
            written = count_at(totals, "cache_creation_input_tokens")
            tally.reported = Usage(
                input=count_at(totals, "input_tokens") + written,
                cached_input=count_at(totals, "cache_read_input_tokens"),
                output=count_at(totals, "output_tokens"),
            )
