"""Checks Apple's signatures with Apple's library, and reads what they cover."""

import asyncio
import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple, Self, TypeVar
from uuid import UUID

from appstoreserverlibrary.models.Environment import Environment
from appstoreserverlibrary.models.JWSTransactionDecodedPayload import JWSTransactionDecodedPayload
from appstoreserverlibrary.signed_data_verifier import (
    SignedDataVerifier,
    VerificationException,
    VerificationStatus,
)
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from coinslot.billing_ledger.payments.errors import BadSignature
from coinslot.billing_ledger.payments.records import Reversal
from coinslot.billing_ledger.payments.sales.facts import Renewal, Sale, TransactionReport
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.chassis.errors import Invalid, SetupError, UpstreamFailed
from coinslot.chassis.telemetry import tracing

T = TypeVar("T")

_EPOCH = datetime.fromtimestamp(0, UTC)
_WHOLE_PERCENTAGE = 100_000
_ELSEWHERE = (VerificationStatus.INVALID_ENVIRONMENT, VerificationStatus.INVALID_APP_IDENTIFIER)
_HANDLED = {
    *("ONE_TIME_CHARGE", "REFUND", "REFUND_REVERSED", "REVOKE", "SUBSCRIBED", "OFFER_REDEEMED"),
    *("DID_RENEW", "DID_CHANGE_RENEWAL_PREF", "DID_CHANGE_RENEWAL_STATUS", "DID_FAIL_TO_RENEW"),
    *("GRACE_PERIOD_EXPIRED", "EXPIRED", "RENEWAL_EXTENDED", "CONSUMPTION_REQUEST"),
}


class Notification(NamedTuple):
    id: str
    type: str
    report: TransactionReport
    sent_at: datetime


class Verifier:
    def __init__(self, settings: AppStoreSettings) -> None:
        roots = list(_certificates(settings.app_store_root_certificates))
        # Never Xcode or LocalTesting, for which the library checks no signature.
        self._verifiers = [
            SignedDataVerifier(
                roots,
                settings.app_store_online_checks,
                environment,
                settings.app_store_bundle_id or "",
                settings.app_store_app_id,
            )
            for environment in (Environment.PRODUCTION, Environment.SANDBOX)
        ]
        # An online check can block for 30 s, so it takes neither the loop nor its threads.
        self._threads = ThreadPoolExecutor(4, "app-store")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def transaction(self, signed: str) -> Sale:
        def read(verifier: SignedDataVerifier) -> Sale:
            return _sale(verifier.verify_and_decode_signed_transaction(signed.strip()))

        return await self._verified("signed_transaction", read)

    async def notification(self, body: bytes) -> Notification | None:
        """The verified notification, or None if its type is one that we ignore."""
        try:
            signed = json.loads(body)["signedPayload"].strip()
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise Invalid("The body must be JSON with a signedPayload.") from None
        return await self.signed_notification(signed)

    async def signed_notification(self, signed: str) -> Notification | None:
        return await self._verified("signedPayload", lambda each: _notification(each, signed))

    async def _verified(self, field: str, read: Callable[[SignedDataVerifier], T]) -> T:
        # App Review and TestFlight send sandbox purchases to production servers.
        for verifier in self._verifiers:
            try:
                with tracing.client_span("ext.apple.verify", {}):
                    loop = asyncio.get_running_loop()
                    return await loop.run_in_executor(self._threads, read, verifier)
            except VerificationException as error:
                if error.status is VerificationStatus.RETRYABLE_VERIFICATION_FAILURE:
                    raise UpstreamFailed("Apple's certificate check did not answer.") from None
                if error.status not in _ELSEWHERE:
                    raise BadSignature(f"{field} is not signed by Apple.", field=field) from None
        raise BadSignature(f"{field} is for another app or environment.", field=field)


def _certificates(paths: Iterable[Path]) -> Iterable[bytes]:
    for path in paths:
        try:
            raw = path.read_bytes()
            found = (
                x509.load_pem_x509_certificates(raw)
                if b"-----BEGIN" in raw
                else [x509.load_der_x509_certificate(raw)]
            )
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not a certificate"
            raise SetupError(f"COINSLOT_APP_STORE_ROOT_CERTIFICATES: {path}: {cause}.") from None
        yield from (certificate.public_bytes(Encoding.DER) for certificate in found)


def _notification(verifier: SignedDataVerifier, signed: str) -> Notification | None:
    payload = verifier.verify_and_decode_notification(signed)
    kind, data, signed_ms = payload.rawNotificationType, payload.data, payload.signedDate or 0
    if not (kind and kind in _HANDLED and data and data.signedTransactionInfo):
        return None
    if not payload.notificationUUID:
        raise Invalid("signedPayload has no notificationUUID.")
    transaction = verifier.verify_and_decode_signed_transaction(data.signedTransactionInfo)
    report = TransactionReport(sale=_sale(transaction))
    # Only REFUND_REVERSED undoes a refund: a transaction without one may just be older.
    if kind == "REFUND_REVERSED":
        report.sale.reversal = Reversal(as_of=signed_ms)
    elif kind in ("REFUND", "REVOKE"):
        report.sale.reversal = _refund(transaction, signed_ms)
    if data.signedRenewalInfo:
        info = verifier.verify_and_decode_renewal_info(data.signedRenewalInfo)
        grace_ms = None if kind == "GRACE_PERIOD_EXPIRED" else info.gracePeriodExpiresDate
        report.renewal = Renewal(
            signed_at=_moment(signed_ms),
            renews=kind != "EXPIRED" and info.rawAutoRenewStatus == 1,
            retrying=kind != "EXPIRED" and bool(info.isInBillingRetryPeriod),
            grace_ends_at=_moment(grace_ms) if grace_ms else None,
        )
    return Notification(payload.notificationUUID, kind, report, _moment(signed_ms))


def _sale(said: JWSTransactionDecodedPayload) -> Sale:
    if not (said.transactionId and said.productId and said.purchaseDate):
        raise Invalid("What Apple signed is not a transaction.")
    sandbox = said.environment is Environment.SANDBOX
    # The sandbox numbers its transactions by itself.
    prefix = "sandbox:" if sandbox else ""
    original_id = said.originalTransactionId or said.transactionId
    # A restore can come under a new transaction id.
    restored = original_id if said.rawType == "Non-Consumable" else said.webOrderLineItemId
    return Sale(
        key=prefix + (restored or said.transactionId),
        original_id=prefix + original_id,
        product_id=said.productId,
        quantity=said.quantity or 1,
        purchased_at=_moment(said.purchaseDate),
        expires_at=_moment(said.expiresDate) if said.expiresDate else None,
        renewal=said.rawTransactionReason == "RENEWAL",
        free_trial=said.rawOfferDiscountType == "FREE_TRIAL",
        price_milli=said.price or 0,
        currency=(said.currency or "").lower(),
        sandbox=sandbox,
        owner=UUID(said.appAccountToken) if said.appAccountToken else None,
        reversal=_refund(said, said.signedDate or 0) if said.revocationDate else Reversal(),
        transaction_id=prefix + said.transactionId,
        family_shared=said.rawInAppOwnershipType == "FAMILY_SHARED",
    )


def _refund(said: JWSTransactionDecodedPayload, as_of: int) -> Reversal:
    part = _WHOLE_PERCENTAGE if said.revocationPercentage is None else said.revocationPercentage
    return Reversal(part, _WHOLE_PERCENTAGE, as_of)


def _moment(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=milliseconds)
