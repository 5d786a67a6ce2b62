"""What every call to Stripe gets: a deadline, a retry, the breaker, a span, and our own errors.

The SDK gives each write an idempotency key, and repeats it on the retry. A caller passes its own
where two of our calls must count as one.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, ParamSpec, Self, TypeVar, cast

import aiohttp
import stripe

from coinslot.billing_ledger.errors import StripeNotConfigured
from coinslot.billing_ledger.providers.stripe.breaker import Breaker
from coinslot.billing_ledger.providers.stripe.objects import Object
from coinslot.billing_ledger.providers.stripe.settings import StripeSettings
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import (
    Error,
    KeyReused,
    PaymentRequired,
    UpstreamFailed,
    UpstreamTimedOut,
)
from coinslot.chassis.telemetry import metrics, tracing

P = ParamSpec("P")
T = TypeVar("T", bound=Object)

PAGE_SIZE = 100

_SPARE_KEYS = 3
_NEEDS_CARDHOLDER = (
    "authentication_required",
    "invoice_payment_intent_requires_action",
    "subscription_payment_intent_requires_action",
)

_calls = metrics.counter("coinslot.stripe.calls", "Calls to Stripe, by operation and outcome.")


class Rejected(Error):
    """Stripe understood the call, and will not do it. The detail is for operators."""

    code = "STRIPE_REJECTED"

    def __init__(self, error: stripe.StripeError) -> None:
        self.reason = str(error.user_message)
        self.param = str(getattr(error, "param", None) or "")
        super().__init__(f"Stripe: {self.reason}")


class Missing(Rejected):
    pass


class CardDeclined(PaymentRequired):
    code = "CARD_DECLINED"
    default_detail = "The payment was declined. Update the card in the portal, and try again."


class AuthenticationRequired(CardDeclined):
    """The bank wants the cardholder to confirm the payment, as with 3-D Secure."""


class _StoredFailure(UpstreamFailed):
    """Stripe has replayed a server error that it stored under the call's idempotency key."""


class Stripe:
    def __init__(self, settings: StripeSettings, clock: Clock) -> None:
        if settings.stripe_secret_key is None:
            raise StripeNotConfigured
        # Otherwise the SDK keeps an id in the home folder, and reports on the host.
        stripe.enable_telemetry = False
        self._timeout_seconds = settings.stripe_timeout_seconds
        self._breaker = Breaker(clock)
        self._http = stripe.AIOHTTPClient(timeout=None)
        self.v1 = stripe.StripeClient(
            settings.stripe_secret_key.get_secret_value(),
            base_addresses={"api": settings.stripe_api_url.rstrip("/")},
            http_client=self._http,
            max_network_retries=1,
        ).v1

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.close_async()  # type: ignore[no-untyped-call]

    async def call(
        self, shape: type[T], method: Callable[P, Awaitable[Any]], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Call a method of `v1`, and read its reply as `shape`."""
        *others, last = _attempts(args)
        for attempt in others:
            with contextlib.suppress(_StoredFailure):
                return shape.model_validate(await self._send(method, *attempt, **kwargs))
        return shape.model_validate(await self._send(method, *last, **kwargs))

    async def pages(
        self, shape: type[T], method: Callable[P, Awaitable[Any]], *args: P.args, **kwargs: P.kwargs
    ) -> AsyncIterator[list[T]]:
        """A whole list, newest first, with one page in memory at a time. Its filter comes last."""
        *ids, params = cast(tuple[Any, ...], args)
        params = {"limit": PAGE_SIZE, **params}
        while True:
            reply = await self._send(method, *ids, params, **kwargs)
            page = [shape.model_validate(item) for item in reply["data"]]
            yield page
            if not (reply["has_more"] and page):
                return
            params["starting_after"] = page[-1].id

    async def all(
        self, shape: type[T], method: Callable[P, Awaitable[Any]], *args: P.args, **kwargs: P.kwargs
    ) -> list[T]:
        """A list that is short by nature, such as one customer's subscriptions."""
        return [item async for page in self.pages(shape, method, *args, **kwargs) for item in page]

    async def _send(self, method: Callable[..., Awaitable[Any]], *args: Any, **kwargs: Any) -> Any:
        operation = method.__qualname__.replace("Service", "").removesuffix("_async").lower()
        outcome = "OK"
        try:
            with self._breaker.guarding(), tracing.client_span(f"ext.stripe.{operation}", {}):
                try:
                    async with asyncio.timeout(self._timeout_seconds):
                        return (await method(*args, **kwargs)).last_response.data
                except (stripe.StripeError, aiohttp.ClientError, TimeoutError) as error:
                    raise _ours(error) from None
        except Error as error:
            outcome = error.code
            raise
        finally:
            _calls.add(1, {"operation": operation, "outcome": outcome})


def _attempts(args: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """A call's arguments, and then the same under spare idempotency keys.

    Stripe replays a stored 500 for a day. Every replica tries the same spare keys in the same
    order, so a repeat still counts as one call. The last resort is the SDK's own random key.
    """
    key = args[-1].get("idempotency_key") if args and isinstance(args[-1], dict) else None
    if key is None:
        return [args]
    spare = [{"idempotency_key": f"{key}:{number}"} for number in range(1, _SPARE_KEYS + 1)]
    return [args, *((*args[:-1], options) for options in spare), args[:-1]]


def _is_replayed(error: stripe.StripeError) -> bool:
    return any(name.lower() == "idempotent-replayed" for name in error.headers or ())


def _ours(error: Exception) -> Error:
    match error:
        case TimeoutError():
            return UpstreamTimedOut("Stripe did not answer in time.")
        case stripe.StripeError(code=code) if code in _NEEDS_CARDHOLDER:
            return AuthenticationRequired()
        case stripe.CardError():
            return CardDeclined()
        case stripe.IdempotencyError(http_status=400):
            return KeyReused()
        # Their messages quote a part of the key.
        case stripe.AuthenticationError() | stripe.PermissionError():
            return UpstreamFailed("Stripe refused COINSLOT_STRIPE_SECRET_KEY.")
        case stripe.InvalidRequestError(code="resource_missing"):
            return Missing(error)
        case stripe.InvalidRequestError():
            return Rejected(error)
        case stripe.APIError() if _is_replayed(error):
            return _StoredFailure(f"Stripe: APIError ({error.http_status}).")
    status = getattr(error, "http_status", None) or "no answer"
    return UpstreamFailed(f"Stripe: {type(error).__name__} ({status}).")
