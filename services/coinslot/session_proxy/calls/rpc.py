"""ProxyService: starts a task for each call, and passes on the reply that the task writes."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from functools import partialmethod

from google.api.httpbody_pb2 import HttpBody

from coinslot.api.proxy.v1.proxy_pb2 import ProxyRequest
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.call import Call
from coinslot.session_proxy.calls.app_reply import AppReply
from coinslot.session_proxy.calls.app_request import AppRequest, RoomFor
from coinslot.session_proxy.calls.backend import BackendClient
from coinslot.session_proxy.calls.call import ProxiedCall
from coinslot.session_proxy.calls.meters import Meters
from coinslot.session_proxy.calls.statistics import BackendStatistics
from coinslot.session_proxy.calls.terms import UserTerms


@dataclass(frozen=True)
class ProxyRpc:
    backends: Mapping[str, BackendClient]
    user_terms: UserTerms
    meters: Meters
    statistics: BackendStatistics
    room_for: RoomFor
    clock: Clock
    running: set[asyncio.Task[None]] = field(default_factory=set)

    async def _relay(
        self, method: str, requests: AsyncIterator[ProxyRequest], call: Call
    ) -> AsyncIterator[HttpBody]:
        first = await anext(requests)
        backend = self.backends.get(first.backend.lower())
        if backend is None:
            raise NotFound("There is no such backend. GET /api/v1/prices lists what there is.")
        request = AppRequest(method, call, first, requests, backend.table.max_body, self.room_for)
        reply = AppReply(call)
        proxied = ProxiedCall(
            backend, request, reply, self.user_terms, self.meters, self.statistics, self.clock
        )
        task = asyncio.create_task(proxied.run())
        self.running.add(task)
        task.add_done_callback(self.running.discard)
        try:
            async for piece in reply.pieces():
                yield piece
        finally:
            if not task.done():
                reply.hang_up()

    get = partialmethod(_relay, "GET")
    post = partialmethod(_relay, "POST")
    put = partialmethod(_relay, "PUT")
    patch = partialmethod(_relay, "PATCH")
    delete = partialmethod(_relay, "DELETE")
