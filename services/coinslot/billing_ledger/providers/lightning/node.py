"""LND's REST API. Its JSON has bytes in base64 and int64 as strings; its paths have hex."""

import base64
import ssl
from typing import Any, Self

from coinslot.billing_ledger.invoices.settings import InvoiceSettings
from coinslot.chassis.errors import SetupError, UpstreamFailed
from coinslot.chassis.http import HttpClient
from coinslot.chassis.telemetry import tracing

TIMEOUT_SECONDS = 10

# gRPC's status, which the REST proxy puts in the body. Any web server can answer a bare 404.
_NOT_FOUND = 5


class Node:
    def __init__(self, settings: InvoiceSettings) -> None:
        try:
            tls = ssl.create_default_context(cafile=settings.lnd_certificate)
        except OSError as error:
            raise SetupError(f"COINSLOT_LND_CERTIFICATE: {error.strerror}.") from None
        macaroon = settings.lnd_macaroon.get_secret_value() if settings.lnd_macaroon else ""
        self._url = str(settings.lnd_url).rstrip("/")
        self._http = HttpClient(
            "LND", TIMEOUT_SECONDS, headers={"Grpc-Metadata-macaroon": macaroon}, tls=tls
        )

    async def __aenter__(self) -> Self:
        await self._http.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.__aexit__()

    async def add_invoice(self, satoshis: int, memo: str, expiry_seconds: int) -> tuple[str, str]:
        """The payment's hash in hex, and its bolt11 request."""
        body = {"value": str(satoshis), "memo": memo, "expiry": str(expiry_seconds)}
        # With hints, so that a node whose channels are all private can be paid.
        match await self._call("add_invoice", "POST", "/v1/invoices", body | {"private": True}):
            case {"r_hash": str(digest), "payment_request": str(bolt11)}:
                return base64.b64decode(digest).hex(), bolt11
        raise UpstreamFailed("LND made no invoice.")

    async def state(self, payment_hash: str) -> str:
        """`OPEN`, `ACCEPTED`, `SETTLED` or `CANCELED`. LND may delete those that are cancelled."""
        match await self._call("lookup_invoice", "GET", f"/v1/invoice/{payment_hash}"):
            case {"state": str(state)}:
                return state
            case {"code": code} if code == _NOT_FOUND:
                return "CANCELED"
        raise UpstreamFailed("LND did not say what became of an invoice.")

    async def _call(self, operation: str, method: str, path: str, body: object = None) -> Any:
        with tracing.client_span(f"ext.lnd.{operation}", {}):
            reply = await self._http.request(method, self._url + path, json=body)
            if reply.status not in (200, 404):
                raise UpstreamFailed(f"LND answered {reply.status}.")
            return reply.json()
