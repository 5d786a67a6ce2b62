"""For `coinslot doctor`."""

from collections.abc import Iterator
from functools import partial
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from coinslot.billing_ledger.providers.registry import ProviderSettings, providers
from coinslot.chassis.checks import Check
from coinslot.chassis.egress import try_connection

# Apple's signing certificates name this server, and its library asks there if they were revoked.
APPLE_OCSP_URL = "http://ocsp.apple.com"


def checks(settings: ProviderSettings) -> Iterator[Check]:
    yield from (provider.check() for provider in providers(settings) if provider.configured)
    if settings.app_store_bundle_id and settings.app_store_online_checks:
        advice = f"No App Store purchase can be verified until {APPLE_OCSP_URL} can be reached."
        yield Check("Apple's certificate check", _try_apple, advice)
    if settings.lnd_url:
        yield Check("LND", partial(try_connection, settings.lnd_url), "Check COINSLOT_LND_URL.")
    if url := settings.lightning_rate_url:
        advice = "Check COINSLOT_LIGHTNING_RATE_URL."
        yield Check("rate source", partial(try_connection, url.get_secret_value()), advice)


async def _try_apple() -> str:
    """Unlike our own client, Apple's library goes through `HTTP_PROXY`."""
    proxy = getproxies().get("http")
    if proxy and not proxy_bypass(urlsplit(APPLE_OCSP_URL).netloc):
        return f"its proxy's {await try_connection(proxy)}"
    return await try_connection(APPLE_OCSP_URL)
