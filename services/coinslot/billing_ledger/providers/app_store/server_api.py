"""The App Store Server API, through Apple's library."""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from datetime import datetime
from types import SimpleNamespace
from typing import Any

from appstoreserverlibrary.api_client import (
    APIException,
    AsyncAppStoreServerAPIClient,
    BaseAppStoreServerAPIClient,
)
from appstoreserverlibrary.models.ConsumptionRequest import ConsumptionRequest
from appstoreserverlibrary.models.Environment import Environment
from appstoreserverlibrary.models.NotificationHistoryRequest import NotificationHistoryRequest

from coinslot.billing_ledger.payments.errors import Parked, PaymentRefused
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.http import HttpClient

_TIMEOUT_SECONDS = 15


class KeyRefused(Parked):
    code = "APP_STORE_KEY_REFUSED"
    default_detail = (
        "Apple refuses the key. Check COINSLOT_APP_STORE_ISSUER_ID, COINSLOT_APP_STORE_KEY_ID and"
        " COINSLOT_APP_STORE_PRIVATE_KEY. In production it also refuses an app not yet released."
    )


class RequestRefused(PaymentRefused):
    code = "APP_STORE_REQUEST_REFUSED"


def connections() -> HttpClient:
    return HttpClient("App Store", _TIMEOUT_SECONDS)


class _Client(AsyncAppStoreServerAPIClient):
    """Apple's client on our HTTP client, for its limits and for errors that quote no token."""

    def __init__(self, settings: AppStoreSettings, http: HttpClient, *, sandbox: bool) -> None:
        key = settings.app_store_private_key
        # The direct parent would only add an HTTP client of its own.
        BaseAppStoreServerAPIClient.__init__(
            self,
            key.get_secret_value().encode() if key else b"",
            settings.app_store_key_id,
            settings.app_store_issuer_id,
            settings.app_store_bundle_id or "",
            Environment.SANDBOX if sandbox else Environment.PRODUCTION,
        )
        url = settings.app_store_sandbox_api_url if sandbox else settings.app_store_api_url
        self._base_url, self._http = url.rstrip("/"), http

    async def _execute_request(
        self, method: str, url: str, params: Any, headers: Any, json: Any, data: bytes | None
    ) -> SimpleNamespace:
        reply = await self._http.request(method, url, params=params, headers=headers, json=json)
        return SimpleNamespace(status_code=reply.status, headers=reply.headers, json=reply.json)


class ServerApi:
    def __init__(self, settings: AppStoreSettings, http: HttpClient) -> None:
        self._clients = {one: _Client(settings, http, sandbox=one) for one in (False, True)}

    async def notifications(
        self, start: datetime, end: datetime, *, sandbox: bool = False
    ) -> AsyncIterator[str]:
        """The `signedPayload` of each notification that Apple sent, or tried to."""
        span = NotificationHistoryRequest(
            int(start.timestamp() * 1000), int(end.timestamp() * 1000)
        )
        token = None
        while True:
            with _as_our_errors():
                page = await self._clients[sandbox].get_notification_history(token, span)
            for item in page.notificationHistory or ():
                if item.signedPayload:
                    yield item.signedPayload
            if not (page.hasMore and (token := page.paginationToken)):
                return

    async def send_consumption(
        self, transaction_id: str, answer: ConsumptionRequest, *, sandbox: bool
    ) -> None:
        with _as_our_errors():
            await self._clients[sandbox].send_consumption_information(transaction_id, answer)


@contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        yield
    except APIException as error:
        status = error.http_status_code
        if status == 401:
            raise KeyRefused from None
        cause = error.api_error.name if error.api_error else f"HTTP {status}"
        if status in (400, 403, 404) and not cause.endswith("RETRYABLE"):
            raise RequestRefused(f"Apple refuses the request: {cause}.") from None
        raise UpstreamFailed(f"App Store: {cause}") from None
