"""StreamService."""

import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from google.api.httpbody_pb2 import HttpBody

from coinslot.api.notifier.v1 import streams_pb2 as pb
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.notifier.streams.feed import Feed

# The second stops nginx, and proxies that copy it, from holding events back.
_HEADERS = {"cache-control": "no-store", "x-accel-buffering": "no"}


@dataclass(frozen=True)
class StreamRpc:
    feed: Feed

    def stream_events(
        self, request: pb.StreamEventsRequest, call: Call
    ) -> AsyncGenerator[HttpBody]:
        return self._stream(call, request.last_event_id, prefix="")

    def stream_jobs(self, request: pb.StreamJobsRequest, call: Call) -> AsyncGenerator[HttpBody]:
        return self._stream(call, request.last_event_id, prefix="job.")

    async def _stream(self, call: Call, in_query: str, prefix: str) -> AsyncGenerator[HttpBody]:
        last_id = call.metadata.get("last-event-id", "").strip() or in_query.strip()
        if not re.fullmatch("[0-9]{0,18}", last_id):
            raise Invalid("Last-Event-ID is not an id that this stream gave out.")
        after = int(last_id) if last_id else None
        call.reply_headers.update(_HEADERS)
        async with aclosing(self.feed.follow(call.user_id, after, prefix)) as feed:
            async for text in feed:
                yield HttpBody(content_type="text/event-stream", data=text.encode())
