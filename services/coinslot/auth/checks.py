"""For `coinslot doctor`."""

from collections.abc import Iterator
from functools import partial

from coinslot.auth.providers import issuers
from coinslot.auth.providers.verifier import IdentityVerifier
from coinslot.auth.settings import Settings
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import SetupError


def checks(settings: Settings) -> Iterator[Check]:
    for route, issuer in issuers.configured(settings).items():
        advice = "Check its URL in the settings, and that this pod may reach it."
        yield Check(f"keys of {route}", partial(_keys, issuer), advice)


async def _keys(issuer: issuers.Issuer) -> str:
    if not (keys := await IdentityVerifier(issuer, Clock()).fetch_keys()):
        raise SetupError("It publishes no keys. Move it to asymmetric signing keys.")
    return f"{len(keys)} published"
