import pytest
from PIL import Image

from tests.clients import typescript
from tests.clients.network import Network
from tests.server_api.team import CREDENTIALS
from tests.stack import ok


@pytest.fixture
async def admin(stack):
    return await stack.sign_in_admin()


@pytest.fixture
async def api_key(admin):
    asked = {"name": "shop", "scopes": ["usage", "grants"]}
    return ok(await admin.post(CREDENTIALS, json=asked))["api_key"]


@pytest.fixture
async def network():
    async with Network() as network:
        yield network


@pytest.fixture
def picture(tmp_path):
    Image.new("RGB", (64, 64), "red").save(path := tmp_path / "cat.png")
    return path


@pytest.fixture(scope="session")
async def node_project(tmp_path_factory):
    return await typescript.install(tmp_path_factory.mktemp("node"))
