"""Why the service refuses."""

import math
from datetime import timedelta
from uuid import UUID

from coinslot.chassis.errors import Conflict, Forbidden, NotFound, RateLimited


class NoSuchUser(NotFound):
    def __init__(self, user_id: UUID, field: str = "user_id") -> None:
        super().__init__(f"{field}: {user_id} is not a user.", field=field)


class NotOffered(Conflict):
    code = "NOT_OFFERED"

    def __init__(self, table: str) -> None:
        super().__init__(f"There is no {table}: the catalog has no [{table}] table.")


class IdentityNotProved(Forbidden):
    code = "IDENTITY_NOT_PROVED"
    default_detail = "Verify your email address, or sign in with an account, to start a trial."


class TrialUsed(Conflict):
    code = "TRIAL_USED"
    default_detail = "You have already had a trial."


class AlreadyOnTier(Conflict):
    code = "ALREADY_ON_TIER"

    def __init__(self, tier: str) -> None:
        super().__init__(f"Your tier is already {tier}.", tier=tier)


class PaidAtStore(Conflict):
    code = "PAID_AT_STORE"
    default_detail = "grant_id was bought at a store. Cancel or refund it there."


class PlanRequestPending(Conflict):
    code = "PLAN_REQUEST_PENDING"
    default_detail = "You already have a request that waits for a decision."


class PlanRequestTooSoon(RateLimited):
    code = "PLAN_REQUEST_TOO_SOON"

    def __init__(self, wait: timedelta) -> None:
        hours = math.ceil(wait / timedelta(hours=1))
        super().__init__(
            f"Your last request was rejected. Ask again in {hours} h.",
            retry_after_seconds=math.ceil(wait.total_seconds()),
        )


class PlanRequestDecided(Conflict):
    code = "PLAN_REQUEST_DECIDED"

    def __init__(self, status: str) -> None:
        super().__init__(f"The request is already {status}.", status=status)


class FlagExists(Conflict):
    code = "FLAG_EXISTS"
    default_detail = "name is already a flag's."


class TooManyFlags(Conflict):
    code = "TOO_MANY_FLAGS"

    def __init__(self, limit: int) -> None:
        super().__init__(f"There can't be more than {limit:,} flags.", limit=limit)
