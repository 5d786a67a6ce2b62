"""A model server's list of models: the one that apps get, and the backend's own."""

from collections.abc import Callable, Mapping
from urllib.parse import unquote

from coinslot.catalog.backends import Model
from coinslot.chassis.errors import SetupError
from coinslot.chassis.http import Reply
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.errors import NoSuchRoute
from coinslot.session_proxy.calls.exchanges.interface import Json
from coinslot.session_proxy.calls.kinds.model_body import model_named


def endpoint_of(request: AppRequest) -> str:
    """Such as `chat/completions`. An SDK's `base_url` works with `/v1` and without."""
    return "/".join(request.path).removeprefix("v1/").removesuffix("/")


def listed(endpoint: str, models: Mapping[str, Model], describe: Callable[[str], Json]) -> Json:
    """The answer to `GET models` or `GET models/NAME`, from the catalog."""
    if endpoint == "models":
        return {"object": "list", "data": [*map(describe, models)], "has_more": False}
    if endpoint.startswith("models/"):
        return describe(model_named(models, unquote(endpoint.removeprefix("models/")))[0])
    raise NoSuchRoute


def compare(reply: Reply, models: Mapping[str, Model]) -> str:
    """Judge a backend's address, its key and the catalog's models by its own model list."""
    if reply.status in (401, 403):
        raise SetupError("It refuses the key. Check key_env, and the variable that it names.")
    match reply.status, reply.json():
        case 200, {"data": list(entries)}:
            served = [entry.get("id") for entry in entries if isinstance(entry, dict)]
        case _:
            raise SetupError(f"It answers {reply.status}, with no list of models. Check its url.")
    wanted = [model.upstream or name for name, model in models.items()]
    # An unlisted model is no fault: llama.cpp takes any name, and other servers take aliases.
    if missing := [name for name in wanted if name not in served]:
        return f"answers, but doesn't list {', '.join(missing)}; check upstream if calls fail"
    return "answers, and lists every model"
