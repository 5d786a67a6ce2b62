import pytest

from coinslot.chassis import checks
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import ServiceSettings


@pytest.fixture
def doctor(infrastructure):
    """`doctor(replica, subject)` is what that check of `coinslot doctor auth` says to fix."""

    async def advice(replica, subject, **overrides):
        own = {
            "addresses": replica.gateway.addresses,
            "service_key": infrastructure.service_keys["auth"],
        }
        settings = ServiceSettings(**replica.settings | own | overrides)
        [check] = [check for check in checks.common("auth", settings) if check.subject == subject]
        try:
            await check.run()
        except SetupError as error:
            return str(error)
        return None

    return advice
