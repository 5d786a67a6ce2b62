"""A real Kubernetes control plane, and what an operator provides before `helm install`."""

import pytest

from coinslot.local.supervisor import Supervisor
from tests.interop.kubernetes import control_plane
from tests.interop.kubernetes.namespace import Namespace


@pytest.fixture(scope="package")
async def plane(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kubernetes")
    async with (
        Supervisor(folder / "logs") as supervisor,
        control_plane.running(supervisor, folder) as running,
    ):
        yield running


@pytest.fixture
async def database_url(infrastructure):
    await infrastructure.forget_events()
    async with infrastructure.database("template0") as url:
        yield url


@pytest.fixture
async def namespace(plane, database_url, tmp_path):
    async with Supervisor(tmp_path / "logs") as supervisor:
        yield Namespace(plane, supervisor, tmp_path)
