"""What a handler knows about the call that it is answering."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from uuid import UUID

from google.protobuf.message import Message

from coinslot.chassis.errors import Unauthenticated
from coinslot.chassis.rpc.statuses import HTTP_STATUS
from coinslot.chassis.security.access import NOBODY, Caller

# Envoy makes this header, and our clients pass it on. Its first 8 digits are the support id.
REQUEST_ID = "x-request-id"
# The gateway sets this, from the connection and the proxies that it trusts.
CLIENT_ADDRESS = "coinslot-client-address"


@dataclass(slots=True)
class Call:
    # Of a REST call's headers, only those that gateway/edge.lua lists arrive.
    metadata: Mapping[str, str]
    caller: Caller = NOBODY
    # With lower-case names. They reach a REST client as HTTP headers.
    reply_headers: dict[str, str] = field(default_factory=dict)
    # For the audit log: what an administrator's call changed. `after` defaults to the reply.
    before: Message | None = None
    after: Message | None = None
    # For the audit log too: whose data it was, when the request has no `user_id` to say so.
    affected_user_id: str = ""

    @property
    def user_id(self) -> UUID:
        if self.caller.user_id is None:
            raise Unauthenticated
        return self.caller.user_id

    @property
    def address(self) -> str:
        """The client's IP address. It is empty unless the call came through the gateway."""
        return self.metadata.get(CLIENT_ADDRESS, "")

    @property
    def path(self) -> str:
        """The path of a REST call, still encoded."""
        return self.metadata.get("x-envoy-original-path", "").partition("?")[0]

    @property
    def query(self) -> str:
        """The query string of a REST call, still encoded."""
        return self.metadata.get("x-envoy-original-path", "").partition("?")[2]

    def answer_with(self, http_status: int) -> None:
        """Give a successful REST reply a status other than 200."""
        self.reply_headers[HTTP_STATUS] = str(http_status)
