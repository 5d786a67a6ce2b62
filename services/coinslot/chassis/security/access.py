"""Who is calling, and whether the RPC's `access` option lets them in."""

import math
from dataclasses import dataclass
from uuid import UUID

from coinslot.chassis import registry
from coinslot.chassis.contract import Rpc
from coinslot.chassis.security.credentials import OPERATOR


@dataclass(frozen=True, slots=True)
class Caller:
    """A user, a service, or, with neither set, nobody. Times are in seconds since the epoch."""

    user_id: UUID | None = None
    admin: bool = False
    password_given_at: float = 0
    service: str | None = None
    # For a credential of an operator's own service: the only RPCs that it may call.
    rpcs: frozenset[str] | None = None
    sign_in_id: str | None = None
    expires_at: float = math.inf


NOBODY = Caller()


def admits(rpc: Rpc, caller: Caller) -> bool:
    access = rpc.access
    if access.public:
        return True
    if caller.user_id is not None:
        return access.user or (access.admin and caller.admin)
    if caller.rpcs is not None:
        return OPERATOR in access.services and rpc.short_name in caller.rpcs
    return caller.service in access.services or (
        registry.EVERY in access.services and caller.service in registry.SERVICES
    )
