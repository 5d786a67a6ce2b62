"""Generated from the protos, so that a new RPC is covered unasked."""

import grpc

from coinslot.chassis import contract, registry
from coinslot.chassis.security import credentials


async def status_of(channel, rpc, token):
    shape = ["unary", "stream"]
    method = rpc.method
    call = getattr(channel, f"{shape[method.client_streaming]}_{shape[method.server_streaming]}")
    metadata = [("authorization", f"Bearer {token}")] if token else []
    request = iter([b""]) if method.client_streaming else b""
    return await call(f"/{rpc.name}")(request, metadata=metadata, timeout=30).code()


async def test_every_rpc_refuses_each_caller_that_it_does_not_name(stack, infrastructure):
    user, admin = await stack.sign_in(), await stack.sign_in_admin()
    services = {
        name: credentials.Credential(name, key, stack.clock)
        for name, key in infrastructure.service_keys.items()
    }
    refused = 0
    for server in registry.SERVICES:
        async with grpc.aio.insecure_channel(stack.gateway.addresses[server]) as channel:
            for rpc in contract.rpcs().values():
                access = rpc.access
                if rpc.served_by not in (server, registry.EVERY) or access.public:
                    continue
                named = {*access.services, *(registry.SERVICES if "*" in access.services else ())}
                others = {n: c.token_for(server) for n, c in services.items() if n not in named}
                others |= {} if access.user else {"a user": user.token}
                others |= {} if access.user or access.admin else {"an admin": admin.token}
                assert await status_of(channel, rpc, None) == grpc.StatusCode.UNAUTHENTICATED
                for who, token in others.items():
                    status = await status_of(channel, rpc, token)
                    assert status == grpc.StatusCode.PERMISSION_DENIED, f"{rpc.name}, by {who}"
                    refused += 1
    assert refused > len(contract.rpcs())
