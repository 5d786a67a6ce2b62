"""The Google Play Developer API. Its URLs hold purchase tokens, so no error quotes one."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any, TypeVar
from urllib.parse import quote

from yarl import URL

from coinslot.billing_ledger.providers.play import objects
from coinslot.billing_ledger.providers.play.service_account import (
    AccessRefused,
    AccessTokens,
    ServiceAccount,
)
from coinslot.billing_ledger.providers.play.settings import PlaySettings
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Invalid, UpstreamFailed
from coinslot.chassis.http import HttpClient, Reply

T = TypeVar("T", bound=objects.GoogleObject)

_TIMEOUT_SECONDS = 10
# A page of 1,000 voided purchases, each with its token.
_MAX_REPLY_BYTES = 4 * 1024 * 1024
# Google allows 30 calls for voided purchases in 30 seconds.
_SECONDS_BETWEEN_PAGES = 1


class UnknownToken(Invalid):
    code = "UNKNOWN_PURCHASE_TOKEN"
    default_detail = "Google Play knows no such purchase in this app."


class TokenGone(UnknownToken):
    """Google forgets a subscription 60 days after it ends, and a purchase with its account."""


def connections() -> HttpClient:
    return HttpClient("Google Play", _TIMEOUT_SECONDS, max_reply_bytes=_MAX_REPLY_BYTES)


class PlayClient:
    def __init__(
        self, settings: PlaySettings, account: ServiceAccount, http: HttpClient, clock: Clock
    ) -> None:
        root = settings.play_api_url.rstrip("/")
        self._app_url = f"{root}/androidpublisher/v3/applications/{settings.play_package_name}"
        self._account = account
        self._access = AccessTokens(account, http, clock)
        self._http = http
        self._clock = clock

    async def product(self, token: str) -> objects.ProductPurchase:
        reply = await self._call("GET", "purchases/productsv2/tokens/{}", token)
        return _parse(objects.ProductPurchase, reply)

    async def subscription(self, token: str) -> objects.SubscriptionPurchase:
        reply = await self._call("GET", "purchases/subscriptionsv2/tokens/{}", token)
        return _parse(objects.SubscriptionPurchase, reply)

    async def order(self, order_id: str) -> objects.Order | None:
        try:
            return _parse(objects.Order, await self._call("GET", "orders/{}", order_id))
        except UnknownToken:
            return None

    async def consume(self, product_id: str, token: str) -> None:
        await self._call("POST", "purchases/products/{}/tokens/{}:consume", product_id, token)

    async def acknowledge(self, product_id: str, token: str, *, subscription: bool) -> None:
        kind = "subscriptions" if subscription else "products"
        path = "purchases/{}/{}/tokens/{}:acknowledge"
        await self._call("POST", path, kind, product_id, token, json={})

    async def stop_renewals(self, token: str) -> None:
        """The subscription runs to its end, and its buyer can turn renewal on again."""
        body = {"cancellationContext": {"cancellationType": "USER_REQUESTED_STOP_RENEWALS"}}
        await self._call("POST", "purchases/subscriptionsv2/tokens/{}:cancel", token, json=body)

    async def voided_since(self, start: datetime) -> AsyncIterator[objects.VoidedPurchase]:
        # Unless asked, Google lists neither subscriptions nor refunds of part of a quantity.
        query = {"type": "1", "includeQuantityBasedPartialRefund": "true"}
        query["startTime"] = str(int(start.timestamp() * 1000))
        while True:
            try:
                reply = await self._call("GET", "purchases/voidedpurchases", params=query)
            except UnknownToken:
                raise UpstreamFailed("Google Play: it refuses to list voided purchases") from None
            page = _parse(objects.VoidedPurchases, reply)
            for voided in page.voided_purchases:
                yield voided
            if not page.token_pagination.next_page_token:
                return
            query["token"] = page.token_pagination.next_page_token
            await self._clock.sleep(_SECONDS_BETWEEN_PAGES)

    async def _call(self, method: str, path: str, *ids: str, **options: Any) -> Reply:
        # An id comes from an app, and must stay one segment of the path.
        segments = [quote(one, safe="") for one in ids]
        if any(not one.strip(".") for one in segments):
            raise UnknownToken
        url = URL(f"{self._app_url}/{path.format(*segments)}", encoded=True)
        headers = {"Authorization": f"Bearer {await self._access.current()}"}
        reply = await self._http.request(method, url, headers=headers, **options)
        if reply.status in (200, 204):
            return reply
        if reply.status in (401, 403):
            self._access.discard()
            raise AccessRefused(
                f"Google Play refuses {self._account.address}. Enable the Google Play Android"
                " Developer API in its project, and invite it in Play Console with the rights to"
                " view financial data and to manage orders. New rights can take a day or two."
            )
        if b"applicationNotFound" in reply.body:
            raise AccessRefused("Google Play has no app named as in COINSLOT_PLAY_PACKAGE_NAME.")
        if reply.status in (400, 404, 410):
            raise TokenGone if reply.status == 410 else UnknownToken
        raise UpstreamFailed(f"Google Play: HTTP {reply.status}")


def _parse(shape: type[T], reply: Reply) -> T:
    try:
        return shape.model_validate_json(reply.body)
    except ValueError:
        raise UpstreamFailed(f"Google Play: the reply is not a {shape.__name__}") from None
