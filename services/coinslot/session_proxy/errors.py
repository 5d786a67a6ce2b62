"""What can go wrong with a session, by name."""

from coinslot.chassis.errors import (
    Conflict,
    Invalid,
    NotFound,
    PaymentRequired,
    Unavailable,
    UpstreamFailed,
    UpstreamTimedOut,
)


class SessionNotFound(NotFound):
    code = "SESSION_NOT_FOUND"
    default_detail = "session_id is not one of your sessions."


class SessionNotActive(Conflict):
    code = "SESSION_NOT_ACTIVE"

    def __init__(self, state: str, close_reason: str | None) -> None:
        why = f" ({close_reason})" if close_reason else ""
        super().__init__(f"The session is {state}{why}.", state=state, close_reason=close_reason)


class InsufficientCredits(PaymentRequired):
    def __init__(self, needed_milli: int, available_milli: int) -> None:
        super().__init__(
            f"A session needs {needed_milli / 1000:g} seconds of credit; "
            f"you have {available_milli / 1000:.8g}.",
            needed_milli=needed_milli,
            available_milli=available_milli,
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
    """The backend wants a jam to be running and none is, or the other way round."""

    code = "JAM_CONFLICT"


class BackendFailed(UpstreamFailed):
    default_detail = "The GPU is not available. Try again shortly."


class BackendTimedOut(UpstreamTimedOut):
    default_detail = "The GPU took too long to answer. Try again shortly."
