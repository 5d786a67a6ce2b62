from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1 import api_keys_pb2 as pb
from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.accounts.lifecycle import lock_own
from coinslot.auth.api_keys.api_keys import ApiKeys
from coinslot.auth.api_keys.scopes import grantable_rpcs, rpcs_granted
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment


@dataclass
class ApiKeyRpc:
    database: Database
    keys: ApiKeys

    async def create_api_key(self, request: pb.CreateApiKeyRequest, call: Call) -> pb.NewApiKey:
        async with self.database.transaction() as tx:
            user = await lock_own(tx, call.caller, call.user_id)
            return await self.keys.create(tx, user.id, request.name, moment(request, "expires_at"))

    async def list_api_keys(
        self, _request: pb.ListApiKeysRequest, call: Call
    ) -> pb.ListApiKeysResponse:
        async with self.database.transaction() as tx:
            user = await lock_own(tx, call.caller, call.user_id)
            return pb.ListApiKeysResponse(api_keys=await self.keys.of(tx, user.id))

    async def revoke_api_key(
        self, request: pb.RevokeApiKeyRequest, call: Call
    ) -> pb.RevokeApiKeyResponse:
        async with self.database.transaction() as tx:
            user = await lock_own(tx, call.caller, call.user_id)
            await self.keys.revoke(tx, user.id, UUID(request.id))
        return pb.RevokeApiKeyResponse()

    async def exchange_api_key(self, request: pb.ExchangeApiKeyRequest, _: Call) -> SignIn:
        async with self.database.transaction() as tx:
            return await self.keys.exchange(tx, request.api_key)


@dataclass
class CredentialRpc:
    database: Database
    keys: ApiKeys

    async def issue_credential(self, request: pb.IssueCredentialRequest, _: Call) -> pb.NewApiKey:
        rpcs, expires_at = rpcs_granted(request.scopes, request.rpcs), moment(request, "expires_at")
        async with self.database.transaction() as tx:
            return await self.keys.create(tx, None, request.name, expires_at, rpcs)

    async def list_credentials(
        self, _request: pb.ListCredentialsRequest, _: Call
    ) -> pb.ListCredentialsResponse:
        async with self.database.transaction() as tx:
            credentials = await self.keys.of(tx, None)
        return pb.ListCredentialsResponse(credentials=credentials, grantable_rpcs=grantable_rpcs())

    async def revoke_credential(
        self, request: pb.RevokeCredentialRequest, call: Call
    ) -> pb.RevokeCredentialResponse:
        async with self.database.transaction() as tx:
            call.before = await self.keys.revoke(tx, None, UUID(request.id))
        return pb.RevokeCredentialResponse()
