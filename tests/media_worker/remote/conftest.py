from contextlib import AsyncExitStack

import pytest

from tests.fakes.task_servers.base import KEY
from tests.fakes.task_servers.cog import FakeCog
from tests.fakes.task_servers.fal import FakeFal
from tests.fakes.task_servers.plain import PlainServer
from tests.fakes.task_servers.replicate import FakeReplicate
from tests.media_worker.editor import WORKER
from tests.media_worker.remote.client import KEY_ENV, catalog_for


@pytest.fixture
async def servers(monkeypatch):
    """By kind."""
    monkeypatch.setenv(KEY_ENV, KEY)
    fakes = {"http": PlainServer, "cog": FakeCog, "replicate": FakeReplicate, "fal": FakeFal}
    async with AsyncExitStack() as running:
        yield {kind: await running.enter_async_context(fake()) for kind, fake in fakes.items()}


@pytest.fixture
def settings(settings, servers, tmp_path):
    (tmp_path / "catalog.toml").write_text(catalog_for(servers))
    return {"catalog": tmp_path / "catalog.toml"} | settings


@pytest.fixture
async def user(stack, servers):
    """A user with 100 credits, on a stack whose worker is running."""
    for server in servers.values():
        server.clock = stack.clock
    await stack.start(WORKER)
    return await stack.sign_in()
