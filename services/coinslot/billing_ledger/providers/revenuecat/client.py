"""RevenueCat's REST API, version 1."""

from dataclasses import dataclass
from urllib.parse import quote

from coinslot.billing_ledger.providers.revenuecat.objects import CustomerRecord
from coinslot.billing_ledger.providers.revenuecat.settings import RevenueCatSettings
from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.http import HttpClient

_TIMEOUT_SECONDS = 10
# A record lists every pack that its customer ever bought. This holds about 25,000.
_MAX_REPLY_BYTES = 8 * 1024 * 1024


class KeyRefused(UpstreamFailed):
    default_detail = "RevenueCat refuses COINSLOT_REVENUECAT_SECRET_KEY. It must be of version 1."


def connections(settings: RevenueCatSettings) -> HttpClient:
    key = settings.revenuecat_secret_key
    headers = {"Authorization": f"Bearer {key.get_secret_value() if key else ''}"}
    return HttpClient("RevenueCat", _TIMEOUT_SECONDS, headers, _MAX_REPLY_BYTES)


@dataclass(frozen=True)
class RevenueCat:
    api_url: str
    http: HttpClient

    async def customer(self, app_user_id: str) -> CustomerRecord:
        """RevenueCat makes an empty customer for an id that it doesn't know, and answers 201."""
        url = f"{self.api_url.rstrip('/')}/v1/subscribers/{quote(app_user_id, safe='')}"
        reply = await self.http.request("GET", url)
        if reply.status in (401, 403):
            raise KeyRefused
        if reply.status not in (200, 201):
            raise UpstreamFailed(f"RevenueCat: HTTP {reply.status}")
        try:
            return CustomerRecord.model_validate_json(reply.body)
        except ValueError:
            raise UpstreamFailed("RevenueCat: the reply is not a customer's record") from None
