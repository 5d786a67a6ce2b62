"""Records each call to an administrator's RPC, so that no handler can forget to.

The record is written before the handler runs and completed after it. A call that can't be
recorded doesn't happen, and one whose process dies is still recorded, with its outcome unknown.
"""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import timedelta

from google.protobuf import json_format
from google.protobuf.message import Message
from google.protobuf.struct_pb2 import Struct

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.chassis.clock import Clock
from coinslot.chassis.contract import Rpc
from coinslot.chassis.errors import Error
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.chassis.telemetry import logs
from coinslot.chassis.work.background import logging_failure

# Three of these must fit in one NATS message. A longer list keeps its first items and its length.
MAX_RECORDED_BYTES = 200_000
MAX_RECORDED_ITEMS = 2000

_REPORT_MARGIN = timedelta(seconds=15)


class Audit:
    def __init__(self, outbox: Outbox, clock: Clock) -> None:
        self._outbox = outbox
        self._clock = clock

    @asynccontextmanager
    async def recording(self, rpc: Rpc, call: Call, request: Message) -> AsyncIterator[None]:
        now = self._clock.now()
        record = AdminActed(
            admin_id=str(call.user_id),
            action=rpc.short_name,
            user_id=getattr(request, "user_id", "").strip().lower()[:36],
            occurred_at=timestamp(now),
            address=call.address,
            outcome="UNKNOWN",
            request=_recorded(request),
            support_id=logs.support_id.get(),
        )
        deadline = now + timedelta(seconds=rpc.timeout_seconds) + _REPORT_MARGIN
        draft_id = await self._outbox.draft(record, send_at=deadline)
        try:
            yield
            record.outcome = "OK"
            record.user_id = record.user_id or call.affected_user_id
            record.before.MergeFrom(_recorded(call.before))
            record.after.MergeFrom(_recorded(call.after))
        except Exception as error:
            record.outcome = error.code if isinstance(error, Error) else Error.code
            raise
        finally:
            with logging_failure("audit"):
                await asyncio.shield(self._outbox.complete(draft_id, record))


def _recorded(message: Message | None) -> Struct:
    recorded = Struct()
    if message is not None:
        copy = type(message).FromString(message.SerializeToString())
        _redact(copy)
        fields = json_format.MessageToDict(
            copy, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
        )
        for name, value in fields.items():
            if isinstance(value, list) and len(value) > MAX_RECORDED_ITEMS:
                recorded.update({name: value[:MAX_RECORDED_ITEMS], f"{name}_count": len(value)})
            else:
                recorded.update({name: value})
        while recorded.ByteSize() > MAX_RECORDED_BYTES:
            largest = max(recorded.fields, key=lambda name: recorded.fields[name].ByteSize())
            recorded[largest] = "(too large to record)"
    return recorded


def _redact(message: Message) -> None:
    """The log is for ever, so it must hold no secret, and nothing that a deletion would erase."""
    for field, value in message.ListFields():
        if field.GetOptions().debug_redact:
            message.ClearField(field.name)
            if isinstance(value, str):
                setattr(message, field.name, "(redacted)")
        elif field.message_type:
            items = value.values() if isinstance(value, Mapping) else value
            for item in items if field.is_repeated else [value]:
                if isinstance(item, Message):
                    _redact(item)
