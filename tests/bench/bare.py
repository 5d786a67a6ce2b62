"""The baseline of a read: a `grpc.aio` handler that fetches one row, and does nothing else.

It answers as `GetBalance`, so that Envoy can stand before it with the product's own configuration.
"""

import os
import sys
from contextlib import asynccontextmanager
from uuid import UUID

import asyncpg
import grpc
import uvloop

from coinslot.api.ledger.v1.credits_pb2 import GetBalanceRequest, GetBalanceResponse
from coinslot.gateway.settings import GatewaySettings
from coinslot.local import envoy
from coinslot.local.ports import LOOPBACK, answers, free_port, listens
from coinslot.local.supervisor import Child, Supervisor

_ROW = "SELECT available_milli FROM billing_ledger.accounts WHERE user_id = $1 AND unit = $2"


async def serve(port, user_id):
    async def nothing_to_reset(_connection):
        """As in the product: the pool's own reset would cost a second round trip."""

    url = os.environ["COINSLOT_DATABASE_URL"]
    pool = await asyncpg.create_pool(url, min_size=8, max_size=8, reset=nothing_to_reset)

    async def get_balance(_request, _context):
        milli = await pool.fetchval(_ROW, user_id, "gpu_seconds")
        return GetBalanceResponse(balance_seconds=milli / 1000, formatted="10:00")

    handler = grpc.unary_unary_rpc_method_handler(
        get_balance, GetBalanceRequest.FromString, GetBalanceResponse.SerializeToString
    )
    server = grpc.aio.server()
    service = "coinslot.api.ledger.v1.CreditsService"
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler(service, {"GetBalance": handler})]
    )
    server.add_insecure_port(f"{LOOPBACK}:{port}")
    await server.start()
    await server.wait_for_termination()


@asynccontextmanager
async def running(up, user, folder):
    """The handler's gRPC port and its Envoy's port. It reads this user's row of `up`."""
    grpc_port, http_port = free_port(), free_port()
    settings = GatewaySettings(
        mode="development",
        gateway_listen=f"{LOOPBACK}:{http_port}",
        addresses=f"{up.environment['COINSLOT_ADDRESSES']},billing-ledger={LOOPBACK}:{grpc_port}",
    )
    command = [sys.executable, "-m", __name__, str(grpc_port), user.id]
    async with Supervisor(folder / "bare-logs") as supervisor:
        await supervisor.start(
            Child("bare", command, up.environment), ready=lambda: listens(grpc_port)
        )
        await supervisor.start(
            envoy.child(settings, folder / "bare-gateway"),
            ready=lambda: answers(http_port, "/.well-known/jwks.json"),
        )
        yield grpc_port, http_port


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), UUID(sys.argv[2])))
