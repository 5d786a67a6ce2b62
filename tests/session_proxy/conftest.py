import pytest

from tests.session_proxy.phone import Gpu, Phone


@pytest.fixture
def gpu(stack):
    return Gpu(stack)


@pytest.fixture
async def phone(stack, gpu):
    """A new user, with 600 seconds and an active session."""
    return await Phone.warm(stack)
