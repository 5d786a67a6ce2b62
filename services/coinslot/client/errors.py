"""What a client raises."""

from contextlib import suppress
from datetime import datetime
from typing import Any

import httpx

Json = dict[str, Any]


class CoinslotError(Exception):
    """The base of every error here."""


class Unreachable(CoinslotError):
    """No reply came, so the request may or may not have been carried out."""


class ApiError(CoinslotError):
    """An error reply. `code` is stable, and `detail` is safe to show to a user."""

    def __init__(self, status: int, body: Json, retry_after: float | None = None) -> None:
        # Passing on every argument lets a task queue pickle the error.
        super().__init__(status, body, retry_after)
        self.status = status
        self.body = body
        self.retry_after = retry_after
        # The code is empty if a proxy or an object store answered instead of Coinslot.
        self.code: str = body.get("code", "")
        self.detail: str = body.get("detail", "The reply is not Coinslot's.")
        self.support_id: str = body.get("support_id", "")

    def __str__(self) -> str:
        support = f" (support id {self.support_id})" if self.support_id else ""
        return f"{self.status} {self.code}".strip() + f": {self.detail}{support}"


class Invalid(ApiError):
    """400 or 422."""


class Unauthenticated(ApiError):
    """401: your own credential is refused or, with a `USER_TOKEN_*` code, the app's token."""


class InsufficientCredits(ApiError):
    """402, with what a paywall needs. Amounts are in whole units."""

    def __init__(self, status: int, body: Json, retry_after: float | None = None) -> None:
        super().__init__(status, body, retry_after)
        self.unit: str = body.get("unit", "")
        self.needed: float = body.get("needed", 0)
        self.available: float = body.get("available", 0)
        self.debt: float = body.get("debt", 0)
        resets_at = body.get("resets_at")
        self.resets_at = datetime.fromisoformat(resets_at) if resets_at else None


class Forbidden(ApiError):
    """403."""


class NotFound(ApiError):
    """404."""


class Conflict(ApiError):
    """409."""


class HoldEnded(Conflict):
    """The hold was captured or released already. New work needs a new key."""


class RateLimited(ApiError):
    """429. `retry_after` has the seconds to wait, if the server gave them."""


class Unavailable(ApiError):
    """502, 503 or 504. The request may have been carried out."""


class _RepeatedHold(CoinslotError):
    def __init__(self, hold_id: str) -> None:
        super().__init__(hold_id)
        self.hold_id = hold_id


class AlreadyPaid(_RepeatedHold):
    """This key's hold was captured. Give the result that you stored, and don't work again."""

    def __str__(self) -> str:
        return f"The work of this key is already paid for, by hold {self.hold_id}."


class HoldInUse(_RepeatedHold):
    """An earlier call placed this key's hold, and its work may still be running."""

    def __str__(self) -> str:
        return f"An earlier call has this key's hold, {self.hold_id}. resume=True takes it over."


class _JobError(CoinslotError):
    def __init__(self, job: Json) -> None:
        super().__init__(job)
        self.job = job


class JobFailed(_JobError):
    """The job failed or was cancelled."""

    def __str__(self) -> str:
        return f"Job {self.job['id']} {self.job['status']}. {self.job['last_error']}".strip()


class JobTimedOut(_JobError):
    """The wait is over, but the job goes on."""

    def __str__(self) -> str:
        return f"Job {self.job['id']} is still {self.job['status']}."


_BY_CODE = {"HOLD_ENDED": HoldEnded}
_BY_STATUS: dict[int, type[ApiError]] = {
    400: Invalid,
    401: Unauthenticated,
    402: InsufficientCredits,
    403: Forbidden,
    404: NotFound,
    409: Conflict,
    422: Invalid,
    429: RateLimited,
    502: Unavailable,
    503: Unavailable,
    504: Unavailable,
}


def error_of(response: httpx.Response) -> ApiError:
    body: Json = {}
    with suppress(ValueError):
        if isinstance(parsed := response.json(), dict) and "support_id" in parsed:
            body = parsed
    wait = response.headers.get("retry-after", "")
    kind = _BY_CODE.get(body.get("code", "")) or _BY_STATUS.get(response.status_code, ApiError)
    return kind(response.status_code, body, float(wait) if wait.isdecimal() else None)
