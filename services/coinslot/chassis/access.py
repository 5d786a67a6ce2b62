"""Who is calling, and whether the RPC's `access` option lets them in."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.options.v1.options_pb2 import Access


@dataclass(frozen=True, slots=True)
class Caller:
    """A user, a service, or, with neither set, nobody."""

    user_id: UUID | None = None
    admin: bool = False
    service: str | None = None


NOBODY = Caller()


def admits(access: Access, caller: Caller) -> bool:
    if access.public:
        return True
    if caller.user_id is not None:
        return access.user or (access.admin and caller.admin)
    return caller.service in access.services
