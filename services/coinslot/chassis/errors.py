"""The kinds of failure. Domain code names its own errors by subclassing one of them.

They know nothing of gRPC or HTTP: `statuses` maps them.
"""

from typing import ClassVar


class SetupError(Exception):
    """Something an operator must fix. The command line prints it as one line and exits."""


class Error(Exception):
    """A failed call. `code` is stable, and `detail` is safe to show to a user."""

    code: str = "INTERNAL"
    default_detail: ClassVar[str] = "Something went wrong on our side."

    def __init__(self, detail: str | None = None, /, **facts: object) -> None:
        self.detail = detail or self.default_detail
        # For programs: gRPC callers get these as `google.rpc.ErrorInfo` metadata.
        self.facts = {name: str(value) for name, value in facts.items() if value is not None}
        super().__init__(self.detail)


class Invalid(Error):
    """The request is wrong in itself. The detail names the field."""

    code = "INVALID_ARGUMENT"


class Contradictory(Invalid):
    """Each field is sound, but not together."""


class Unauthenticated(Error):
    code = "UNAUTHENTICATED"
    default_detail = "The token is missing or not valid."


class PaymentRequired(Error):
    code = "INSUFFICIENT_CREDITS"


class Forbidden(Error):
    code = "FORBIDDEN"
    default_detail = "You may not do this."


class AccountSuspended(Forbidden):
    code = "ACCOUNT_SUSPENDED"
    default_detail = "This account is suspended."


class NotFound(Error):
    """There is no such thing, or it is someone else's."""

    code = "NOT_FOUND"
    default_detail = "Not found."


class Conflict(Error):
    """The request is sound, but not in the state that things are in."""

    code = "CONFLICT"


class KeyReused(Conflict):
    code = "IDEMPOTENCY_KEY_REUSED"
    default_detail = "The idempotency key was already used for another request."


class TooLarge(Error):
    code = "BODY_TOO_LARGE"


class OutOfRange(Error):
    """A `Range` header asks for bytes that the file does not have."""

    code = "RANGE_NOT_SATISFIABLE"


class RateLimited(Error):
    """The fact `retry_after_seconds` becomes the `Retry-After` header."""

    code = "RATE_LIMITED"


class Transient(Error):
    """Something that we depend on failed. The same call may succeed later."""


class Unavailable(Transient):
    code = "UNAVAILABLE"
    default_detail = "The service is unavailable. Try again shortly."


class UpstreamFailed(Transient):
    code = "UPSTREAM_FAILED"
    default_detail = "The request could not be completed. Try again shortly."


class UpstreamTimedOut(Transient):
    code = "TIMEOUT"
    default_detail = "The request took too long. Try again shortly."
