"""What can go wrong with a session, by name."""

from coinslot.api.ledger.v1.ledger_pb2 import Balance
from coinslot.chassis.errors import (
    Conflict,
    Invalid,
    NotFound,
    PaymentRequired,
    RateLimited,
    Unavailable,
    UpstreamFailed,
    UpstreamTimedOut,
)
from coinslot.chassis.rpc.wire import moment


class SessionNotFound(NotFound):
    code = "SESSION_NOT_FOUND"
    default_detail = "session_id is not one of your sessions."


class SessionNotActive(Conflict):
    code = "SESSION_NOT_ACTIVE"

    def __init__(self, state: str, close_reason: str | None) -> None:
        why = f" ({close_reason})" if close_reason else ""
        super().__init__(f"The session is {state}{why}.", state=state, close_reason=close_reason)


class InsufficientCredits(PaymentRequired):
    def __init__(self, needed_milli: int, balance: Balance) -> None:
        resets_at = moment(balance, "resets_at")
        renewal = f" Your allowance renews at {resets_at:%Y-%m-%dT%H:%M:%SZ}." if resets_at else ""
        super().__init__(
            f"A session needs {needed_milli / 1000:g} seconds of credit; "
            f"you have {balance.available_milli / 1000:.8g}.{renewal}",
            unit=balance.unit,
            needed_milli=needed_milli,
            available_milli=balance.available_milli,
            resets_at=resets_at.isoformat() if resets_at else None,
        )


class TooManyUnusedStarts(RateLimited):
    def __init__(self, limit: int, wait_seconds: int) -> None:
        super().__init__(
            f"You started {limit} GPUs in 10 minutes without jamming on them. "
            f"Try again in {wait_seconds} s.",
            retry_after_seconds=wait_seconds,
        )


class QueueFull(Unavailable):
    code = "QUEUE_FULL"
    default_detail = "Too many people are waiting for a GPU. Try again shortly."


class ChargePending(Unavailable):
    code = "CHARGE_PENDING"
    default_detail = "The session is closed, but its charge is not final yet. Ask again shortly."


class JamRefused(Invalid):
    """The backend can't use what the app sent."""

    code = "JAM_REFUSED"


class JamConflict(Conflict):
    """The call needs a running jam and there is none, or it starts one and one is running."""

    code = "JAM_CONFLICT"


class BackendFailed(UpstreamFailed):
    default_detail = "The GPU is not available. Try again shortly."


class BackendTimedOut(UpstreamTimedOut):
    default_detail = "The GPU took too long to answer. Try again shortly."
