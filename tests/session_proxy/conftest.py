import pytest

from tests.session_proxy.phone import Gpu, Phone, next_tick, pass_time, play
from tests.stack import ok


@pytest.fixture
def stack(stack):
    """Ticks fall on multiples of their interval. So that a test knows when, it starts on one."""
    stack.clock.move_to(next_tick(stack))
    return stack


@pytest.fixture
def gpu(stack):
    return Gpu(stack)


@pytest.fixture
async def phone(stack, gpu):
    """A new user, with 600 seconds and an active session that has had its first tick."""
    phone = await Phone.warm(stack)
    await pass_time(stack, phone, 0)
    return phone


@pytest.fixture
async def jamming(stack, phone):
    """A user who has had 3 s."""
    ok(await phone.start())
    await play(stack, phone, 3)
    return phone
