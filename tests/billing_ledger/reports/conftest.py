import pytest

from tests.billing_ledger.reports.shop import CATALOG, Shop


@pytest.fixture
def settings(settings, tmp_path):
    (tmp_path / "catalog.toml").write_text(CATALOG)
    return {"catalog": tmp_path / "catalog.toml"} | settings


@pytest.fixture
async def shop(stack):
    return Shop(stack, await stack.sign_in_admin())
