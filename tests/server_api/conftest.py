import pytest

from tests.entitlement.conftest import admin, user  # noqa: F401
from tests.server_api.team import TeamServer


@pytest.fixture
async def server(stack, admin):  # noqa: F811
    """It has every scope. A new user of the default catalog has 500 pages."""
    return await TeamServer.issued_by(admin, stack.http, scopes=["usage", "grants"])
