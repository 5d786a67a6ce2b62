from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from tests.fakes.model_servers import HABITS, KEY, MODEL, ModelServer, serving
from tests.fakes.photo_server import PhotoServer
from tests.session_proxy.calls.app import App

# In thousandths of a credit, a token of input costs 1, a cached one 0.25, and one of output 4.
CATALOG = """
modules = []
default_tier = "basic"
units.credits.label = "credits"
features.hd = false

[tiers]
basic = {rank = 0}
pro = {rank = 1, priority = 2, features = {hd = true}}
staff = {rank = 2, features = {hd = true}, allowances = {credits = "unlimited"}}
"""
BACKEND = """
[backends.{name}]
kind = "{kind}"
url = "{url}"
key_env = "TEST_BACKEND_KEY"
unit = "credits"
{more}
"""
SMALL = f"""
[backends.{{name}}.models.small]
upstream = "{MODEL}"
input_per_million = 1000
cached_input_per_million = 250
output_per_million = 4000
max_output_tokens = 100
"""
OTHER_MODELS = f"""
[backends.openai.models]
embed = {{upstream = "{MODEL}", input_per_million = 100}}
media = {{upstream = "{MODEL}", per_call = 2, input = {{quality = "low"}}}}
"""
ROUTES = """
[backends.photo.routes]
"POST /upscale" = {per_call = 4}
"POST /render/{scene}" = {per_second = 0.5, max_seconds = 20}
"POST /render/hd" = {per_call = 9, requires = "hd"}
"GET /styles/{style}" = {per_call = 0}
"""


@pytest.fixture
async def servers():
    async with AsyncExitStack() as running:
        made = {name: ModelServer(name) for name in HABITS} | {"photo": PhotoServer()}
        for server in made.values():
            await running.enter_async_context(serving(server))
        yield SimpleNamespace(**made)


@pytest.fixture
def backend_keys():
    """More keys for every backend. Parametrize a test on this name to set them."""
    return ""


@pytest.fixture
def settings(settings, servers, backend_keys, tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_BACKEND_KEY", KEY)
    text = CATALOG
    for name in HABITS:
        kind, root = ("anthropic", "") if name == "anthropic" else ("openai", "/v1")
        more = backend_keys + '\ncap_field = "max_completion_tokens"' * (name == "openai")
        url = getattr(servers, name).origin + root
        text += (BACKEND + SMALL).format(name=name, kind=kind, url=url, more=more)
    text += BACKEND.format(name="photo", kind="http", url=servers.photo.origin, more=backend_keys)
    (tmp_path / "catalog.toml").write_text(text + OTHER_MODELS + ROUTES)
    return settings | {"catalog": tmp_path / "catalog.toml"}


@pytest.fixture
async def app(stack):
    """A user with 100 credits."""
    return await App.signed_in(stack, 100_000)
