from dataclasses import dataclass
from datetime import timedelta

from coinslot.api.auth.v1 import auth_pb2 as pb
from coinslot.api.auth.v1.policy_pb2 import GetPolicyRequest, GetPolicyResponse
from coinslot.auth.accounts import Accounts
from coinslot.auth.signing import SigningKey
from coinslot.chassis.call import Call
from coinslot.chassis.clock import Clock


@dataclass
class AuthRpc:
    accounts: Accounts
    key: SigningKey
    token_seconds: int
    clock: Clock

    async def mock_login(self, request: pb.MockLoginRequest, _: Call) -> pb.MockLoginResponse:
        user_id = await self.accounts.sign_in("mock", request.test_user_id.strip())
        token = self.key.sign(user_id, self.clock.now(), timedelta(seconds=self.token_seconds))
        return pb.MockLoginResponse(
            token=token, user_id=str(user_id), expires_in=self.token_seconds
        )

    async def get_keys(self, _request: pb.GetKeysRequest, _: Call) -> pb.GetKeysResponse:
        return pb.GetKeysResponse(keys=[pb.PublicKey(**self.key.public_jwk())])


class PolicyRpc:
    async def get_policy(self, _request: GetPolicyRequest, _: Call) -> GetPolicyResponse:
        """The development login never ends, and the protos' rate limits stand."""
        return GetPolicyResponse()
