"""ServerTokenService: tells a team's own server whose token an app has sent it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from uuid import UUID

from coinslot.api.server.v1 import tokens_pb2 as pb
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import AccountSuspended, Unauthenticated
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.chassis.security.tokens import TokenVerifier

# The gate's copy of the revocations can be seconds behind, so this asks the database.
_STATE = """
    SELECT suspension_reason IS NOT NULL AS suspended,
           EXISTS (SELECT FROM sign_ins WHERE id = $2 AND holder_id = $1) AS signed_in
    FROM users WHERE id = $1
"""


# These errors have their own codes, so that a server can tell which token was refused.
class UserTokenInvalid(Unauthenticated):
    code = "USER_TOKEN_INVALID"
    default_detail = "token is not a user's access token, or its sign-in has ended."


class UserTokenExpired(Unauthenticated):
    code = "USER_TOKEN_EXPIRED"
    default_detail = "token has expired. The app must refresh it."


@dataclass(frozen=True)
class ServerTokenRpc:
    database: Database
    verifier: TokenVerifier
    clock: Clock

    async def verify_token(self, request: pb.VerifyTokenRequest, _: Call) -> pb.VerifyTokenResponse:
        token = request.token.strip().rpartition(" ")[2]
        try:
            owner = await self.verifier.caller(f"Bearer {token}")
        except Unauthenticated:
            raise UserTokenInvalid from None
        if owner.user_id is None:
            raise UserTokenInvalid
        expires_at = datetime.fromtimestamp(owner.expires_at, UTC)
        if expires_at <= self.clock.now():
            raise UserTokenExpired
        rows = await self.database.fetch(_STATE, owner.user_id, UUID(owner.sign_in_id))
        if rows and rows[0]["suspended"]:
            raise AccountSuspended
        if not (rows and rows[0]["signed_in"]):
            raise UserTokenInvalid
        return pb.VerifyTokenResponse(user_id=str(owner.user_id), expires_at=timestamp(expires_at))
