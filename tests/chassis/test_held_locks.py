import pytest

from coinslot.chassis.db import held_locks
from tests.locks import open_transaction

pytestmark = pytest.mark.services("auth")


async def test_doctor_fails_on_any_services_locked_rows_and_not_on_a_long_read(
    stack, doctor, monkeypatch
):
    monkeypatch.setattr(held_locks, "STUCK_SECONDS", 0.5)
    async with open_transaction(stack.database_url, "SELECT FROM auth.users"):
        assert await doctor(stack, "locks") is None
    async with open_transaction(stack.database_url, "SELECT FROM auth.users FOR UPDATE"):
        assert "keeps rows of users locked" in await doctor(stack, "locks")
        assert await doctor(stack, "floods") is None
