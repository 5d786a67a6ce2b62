"""AuthService and SigningKeyService."""

from dataclasses import dataclass

from coinslot.api.auth.v1 import admin_pb2
from coinslot.api.auth.v1 import auth_pb2 as pb
from coinslot.auth.accounts.enrolment import invite_digest
from coinslot.auth.accounts.guests import Guests
from coinslot.auth.accounts.lifecycle import Lifecycle
from coinslot.auth.providers.linking import Identity, Linking
from coinslot.auth.sign_ins.sign_ins import SignIns
from coinslot.auth.sign_ins.signing import SigningKey, SigningKeys
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp


@dataclass
class AuthRpc:
    database: Database
    sign_ins: SignIns
    linking: Linking
    lifecycle: Lifecycle
    guests: Guests

    async def mock_login(self, request: pb.MockLoginRequest, _: Call) -> pb.SignIn:
        name, email = request.test_user_id.strip(), request.email.lower() or None
        identity = Identity("mock", name, email, is_person=True)
        guest_id = await self.linking.enrolment.guests.guest_of(request.guest_token)
        return await self.linking.sign_in(identity, invite_digest(request.beta_invite), guest_id)

    async def create_guest(self, _request: pb.CreateGuestRequest, call: Call) -> pb.SignIn:
        return await self.guests.create(call.address)

    async def refresh(self, request: pb.RefreshRequest, _: Call) -> pb.SignIn:
        return await self.sign_ins.refresh(request.refresh_token)

    async def logout(self, request: pb.LogoutRequest, call: Call) -> pb.LogoutResponse:
        await self.sign_ins.log_out(request.refresh_token, call.metadata.get("authorization", ""))
        return pb.LogoutResponse()

    async def logout_everywhere(
        self, _request: pb.LogoutEverywhereRequest, call: Call
    ) -> pb.LogoutEverywhereResponse:
        await self.lifecycle.log_out_everywhere(call.caller, call.user_id)
        return pb.LogoutEverywhereResponse()

    async def get_keys(self, _request: pb.GetKeysRequest, _: Call) -> pb.GetKeysResponse:
        async with self.database.transaction() as tx:
            keys = await self.sign_ins.keys.published(tx)
        return pb.GetKeysResponse(keys=[pb.PublicKey(**key.public_jwk()) for key in keys])


@dataclass
class SigningKeyRpc:
    database: Database
    keys: SigningKeys

    async def list_signing_keys(
        self, _request: admin_pb2.ListSigningKeysRequest, _: Call
    ) -> admin_pb2.ListSigningKeysResponse:
        async with self.database.transaction() as tx:
            keys = await self.keys.published(tx)
        return admin_pb2.ListSigningKeysResponse(signing_keys=map(_listed, keys))

    async def rotate_signing_key(
        self, _request: admin_pb2.RotateSigningKeyRequest, call: Call
    ) -> admin_pb2.RotateSigningKeyResponse:
        async with self.database.transaction() as tx:
            before = await self.keys.published(tx)
            await self.keys.rotate(tx)
            after = await self.keys.published(tx)
        call.before = admin_pb2.ListSigningKeysResponse(signing_keys=map(_listed, before))
        return admin_pb2.RotateSigningKeyResponse(signing_keys=map(_listed, after))


def _listed(key: SigningKey) -> admin_pb2.SigningKey:
    return admin_pb2.SigningKey(id=key.id, state=key.state, signs_at=timestamp(key.signs_at))
