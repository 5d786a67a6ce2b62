from pydantic import Field

from coinslot.api.auth.v1 import auth_pb2, policy_pb2
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.auth import root_secret, signing
from coinslot.auth.accounts import Accounts
from coinslot.auth.rpc import AuthRpc, PolicyRpc
from coinslot.chassis.host import Host, Service
from coinslot.chassis.sealing import Sealer, SecretKey
from coinslot.chassis.settings import ServiceSettings


class Settings(ServiceSettings):
    secret_key: SecretKey
    access_token_seconds: int = Field(default=3600, ge=10, le=86400)


async def wire(host: Host, settings: Settings) -> None:
    async with host.database.transaction() as tx:
        key = await signing.current_key(tx, Sealer(settings.secret_key), host.clock.now())
        secret = await root_secret.load(tx, Sealer(settings.secret_key))
    entitlement = host.peers.stub(EntitlementServiceStub)
    accounts = Accounts(host.database, host.outbox, entitlement, secret, host.clock)
    host.serve(
        auth_pb2.DESCRIPTOR.services_by_name["AuthService"],
        AuthRpc(accounts, key, settings.access_token_seconds, host.clock),
    )
    host.serve(policy_pb2.DESCRIPTOR.services_by_name["PolicyService"], PolicyRpc())


SERVICE = Service("auth", Settings, wire)
