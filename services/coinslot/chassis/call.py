"""What a handler knows about the call that it is answering."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from uuid import UUID

from coinslot.chassis.access import NOBODY, Caller
from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.statuses import HTTP_STATUS

# The gateway sets this, from the connection and the proxies that it trusts.
CLIENT_ADDRESS = "coinslot-client-address"


@dataclass(slots=True)
class Call:
    metadata: Mapping[str, str]
    caller: Caller = NOBODY
    reply_metadata: dict[str, str] = field(default_factory=dict)

    @property
    def user_id(self) -> UUID:
        if self.caller.user_id is None:
            raise Unauthenticated
        return self.caller.user_id

    @property
    def query(self) -> str:
        """The query string of a REST call, still encoded."""
        return self.metadata.get("x-envoy-original-path", "").partition("?")[2]

    def answer_with(self, http_status: int) -> None:
        """Give a successful REST reply a status other than 200."""
        self.reply_metadata[HTTP_STATUS] = str(http_status)
