"""Why a call through the proxy is refused or cut short."""

from uuid import UUID

from coinslot.chassis.errors import (
    Conflict,
    Error,
    Forbidden,
    Invalid,
    NotFound,
    PaymentRequired,
    RateLimited,
    TooLarge,
    UpstreamTimedOut,
)
from coinslot.chassis.http import Reply


class NoSuchRoute(NotFound):
    default_detail = "This backend has no such route. GET /api/v1/prices lists what there is."


class NoSuchModel(NotFound):
    code = "MODEL_NOT_FOUND"


class FeatureRequired(Forbidden):
    code = "FEATURE_REQUIRED"

    def __init__(self, name: str, feature: str | None) -> None:
        super().__init__(f"{name} needs {feature}, which your tier doesn't have.", feature=feature)


class Unpriced(Invalid):
    """The request asks for something whose cost can't be known beforehand."""

    code = "NOT_SUPPORTED"

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} is not supported here, because its cost can't be held.")


class BodyTooLarge(TooLarge):
    def __init__(self, limit_bytes: int) -> None:
        super().__init__(f"The body is over this backend's limit of {limit_bytes:,} bytes.")


class RepeatedCall(Conflict):
    code = "CALL_REPEATED"

    def __init__(self, call_id: UUID) -> None:
        super().__init__(f"Call {call_id} had this Idempotency-Key, and is running or was charged.")
        self.call_id = call_id


class TryLater(RateLimited):
    def __init__(self, retry_after_seconds: int = 1) -> None:
        super().__init__(retry_after_seconds=retry_after_seconds)


class CreditHeld(TryLater):
    code = "CREDIT_HELD"
    default_detail = "Your other calls are holding your credit. Try again when one has ended."


class TooManyCalls(TryLater):
    code = "TOO_MANY_CALLS"
    default_detail = "You have too many calls running. Try again when one has ended."


class BackendBusy(TryLater):
    code = "BACKEND_BUSY"
    default_detail = "The backend is busy. Try again shortly."


class BackendRefused(Invalid):
    """The backend found fault with the request. `reply` has no key or address left in it."""

    code = "BACKEND_REFUSED"

    def __init__(self, message: str, reply: Reply) -> None:
        super().__init__(f"The backend refused the request. {message}".strip())
        self.reply = reply


class HungUp(Error):
    """The app went away, or stopped reading."""

    code = "HUNG_UP"


class OutOfCredit(PaymentRequired):
    default_detail = "The call was ended because your credit ran out."


class OutOfTime(UpstreamTimedOut):
    code = "TIME_LIMIT_REACHED"
    default_detail = "The call was ended because it reached its time limit."
