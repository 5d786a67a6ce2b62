"""Checks that a push is from the operator's Pub/Sub, and finds the purchase that it is about."""

import base64
from functools import partial
from typing import Any, NamedTuple

import jwt
from pydantic import Field

from coinslot.billing_ledger.providers.play.facts import TOKEN_PATTERN, Cue
from coinslot.billing_ledger.providers.play.objects import GoogleObject
from coinslot.billing_ledger.providers.play.settings import PlaySettings
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Invalid, Unauthenticated, UpstreamFailed
from coinslot.chassis.http import HttpClient
from coinslot.chassis.security.keyring import Keyring

ROUTE = "/api/v1/google/notifications"

_ISSUERS = ("https://accounts.google.com", "accounts.google.com")
# Well within the 10 seconds that Pub/Sub waits for an answer.
_KEYS_TIMEOUT_SECONDS = 3
_VOIDED_SUBSCRIPTION = 1


class PushRefused(Unauthenticated):
    code = "PUSH_TOKEN_INVALID"

    def __init__(self, fault: str = "is missing, or is not signed by Google") -> None:
        super().__init__(f"Pub/Sub's token {fault}.")


class _Message(GoogleObject):
    data: str
    message_id: str = Field(pattern=r"^[!-~]{1,255}$")


class _Push(GoogleObject):
    message: _Message


class _Change(GoogleObject):
    purchase_token: str = Field(pattern=TOKEN_PATTERN)
    notification_type: int = 0
    order_id: str = Field(default="", pattern=r"^[!-~]{0,255}$")
    product_type: int = 0


class _Data(GoogleObject):
    package_name: str = ""
    subscription_notification: _Change | None = None
    one_time_product_notification: _Change | None = None
    voided_purchase_notification: _Change | None = None


class Notification(NamedTuple):
    id: str
    type: str
    cue: Cue


class PushVerifier:
    def __init__(
        self, settings: PlaySettings, default_account: str, http: HttpClient, clock: Clock
    ) -> None:
        self._package = settings.play_package_name
        self._account = (settings.play_push_account or default_account).lower()
        self._audience = settings.play_push_audience or settings.public_url.rstrip("/") + ROUTE
        self._keys = Keyring(partial(fetch_keys, settings, http), clock)
        self._clock = clock

    async def notification(self, authorization: str, body: bytes) -> Notification | None:
        """None for a test, for another app's news, and for a kind that changes no purchase."""
        await self._verify(authorization.removeprefix("Bearer ").strip())
        try:
            message = _Push.model_validate_json(body).message
            data = _Data.model_validate_json(base64.urlsafe_b64decode(message.data + "=="))
        except ValueError:
            raise Invalid(
                "The body is not a Pub/Sub message that holds a notification from Google Play."
                " Payload unwrapping must be off."
            ) from None
        if data.package_name != self._package:
            return None
        if change := data.subscription_notification:
            kind, subscription = f"subscription.{change.notification_type}", True
        elif change := data.one_time_product_notification:
            kind, subscription = f"product.{change.notification_type}", False
        elif change := data.voided_purchase_notification:
            kind, subscription = "voided", change.product_type == _VOIDED_SUBSCRIPTION
        else:
            return None
        cue = Cue(token=change.purchase_token, subscription=subscription, order_id=change.order_id)
        return Notification(message.message_id, kind, cue)

    async def _verify(self, token: str) -> None:
        try:
            key = await self._keys.find(jwt.get_unverified_header(token).get("kid", ""))
            if key is None or key.algorithm_name != "RS256":
                raise PushRefused
            claims = jwt.decode(
                token,
                key.key,
                algorithms=["RS256"],
                audience=self._audience,
                issuer=_ISSUERS,
                options={"verify_exp": False, "verify_iat": False, "require": ["exp"]},
            )
        except jwt.InvalidAudienceError:
            raise PushRefused("has another audience than COINSLOT_PLAY_PUSH_AUDIENCE") from None
        except jwt.PyJWTError:
            raise PushRefused from None
        if not isinstance(claims["exp"], int) or claims["exp"] <= self._clock.now().timestamp():
            raise PushRefused("has expired")
        # Anyone with a Google Cloud project can get a token for our audience, but not this address.
        verified = str(claims.get("email_verified")).lower() == "true"
        if not verified or str(claims.get("email")).lower() != self._account:
            raise PushRefused("is of another account than COINSLOT_PLAY_PUSH_ACCOUNT")


async def fetch_keys(settings: PlaySettings, http: HttpClient) -> list[dict[str, Any]]:
    url = settings.play_push_jwks_url
    match (await http.request("GET", url, timeout_seconds=_KEYS_TIMEOUT_SECONDS)).json():
        case {"keys": list(keys)}:
            return [key for key in keys if isinstance(key, dict)]
    raise UpstreamFailed("Google Play: COINSLOT_PLAY_PUSH_JWKS_URL gives no key set")
