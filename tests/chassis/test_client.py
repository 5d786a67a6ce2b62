from contextlib import AsyncExitStack

import grpc

from coinslot.chassis.rpc.client import open_channel
from coinslot.local.ports import LOOPBACK
from tests.clock import eventually


async def replica(running, name):
    """The address of a server that answers with its name."""

    async def answer(_request, _context):
        return name

    handlers = {"Name": grpc.unary_unary_rpc_method_handler(answer)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("Replica", handlers)])
    port = server.add_insecure_port(f"{LOOPBACK}:0")
    await server.start()
    running.push_async_callback(server.stop, 0)
    return f"{LOOPBACK}:{port}"


async def test_one_channels_calls_spread_over_the_replicas():
    async with AsyncExitStack() as running:
        addresses = [await replica(running, name) for name in (b"a", b"b")]
        channel = await running.enter_async_context(
            open_channel(f"ipv4:{','.join(addresses)}", None)
        )
        ask = channel.unary_unary("/Replica/Name")

        async def both_answer():
            return {await ask(b""), await ask(b"")} == {b"a", b"b"}

        assert await eventually(both_answer)
