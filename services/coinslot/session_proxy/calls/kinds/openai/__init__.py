"""OpenAI's API, as OpenAI, vLLM, llama.cpp and Ollama serve it."""

from collections.abc import Mapping

from coinslot.catalog.backends import Backend
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.errors import NoSuchRoute
from coinslot.session_proxy.calls.exchanges.interface import BackendRequest, Exchange, Json
from coinslot.session_proxy.calls.kinds import model_list
from coinslot.session_proxy.calls.kinds.interface import Fetch
from coinslot.session_proxy.calls.kinds.openai import media, text

_ENDPOINTS = {
    "chat/completions": text.chat,
    "completions": text.completion,
    "responses": text.response,
    "embeddings": text.embedding,
    "images/generations": media.image,
    "audio/speech": media.speech,
    "audio/transcriptions": media.transcription,
}


class OpenAiKind:
    relays_refusals = False

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def key_headers(self, key: str) -> Mapping[str, str]:
        return {"authorization": f"Bearer {key}"}

    async def plan(self, request: AppRequest) -> Exchange | Json:
        endpoint = model_list.endpoint_of(request)
        if request.method == "GET":
            return model_list.listed(endpoint, self._backend.models, _describe)
        if request.method != "POST" or endpoint not in _ENDPOINTS:
            raise NoSuchRoute
        return await _ENDPOINTS[endpoint](request, self._backend)

    async def check(self, fetch: Fetch) -> str:
        reply = await fetch(BackendRequest("GET", "/models"))
        return model_list.compare(reply, self._backend.models)


def _describe(name: str) -> Json:
    return {"object": "model", "id": name, "created": 0, "owned_by": "coinslot"}
