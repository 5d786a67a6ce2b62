"""An app's end of the event stream, and other services' end of the notifier."""

import json
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta

from pydantic import SecretStr

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.notifier.v1.events_pb2 import MailRequested, NoticeIssued
from coinslot.api.payments.v1 import events_pb2 as payments
from coinslot.chassis.rpc.wire import timestamp
from coinslot.chassis.security.sealing import Sealer
from tests.clock import eventually

CONVERSATIONS = "/api/v1/support/conversations"


@dataclass
class Event:
    id: int | None
    type: str
    data: dict


class Stream:
    def __init__(self, response):
        self.response = response
        self._lines = response.aiter_lines()

    async def block(self):
        """The fields up to the next blank line, or None at the end of the stream."""
        fields = {}
        async for line in self._lines:
            if not line:
                return fields
            name, _, value = line.partition(": ")
            fields[name] = value
        return None

    async def next(self):
        """The next event, or None at the end of the stream."""
        while fields := await self.block():
            if "event" in fields:
                number = int(fields["id"]) if "id" in fields else None
                return Event(number, fields["event"], json.loads(fields["data"]))
        return None

    async def take(self, count):
        return [await self.next() for _ in range(count)]


@asynccontextmanager
async def listening(replica, user, path="/api/v1/events", after=None):
    """A stream that is open: `stream.opened` has been read, and is its `opened`."""
    headers = {"authorization": f"Bearer {user.token}"}
    if after is not None:
        headers["last-event-id"] = str(after)
    async with replica.http.stream("GET", path, headers=headers) as response:
        assert response.status_code == 200, await response.aread()
        stream = Stream(response)
        stream.opened = await stream.next()
        assert stream.opened.type == "stream.opened"
        yield stream


async def publish(stack, *events):
    """Publish as another service would, and wait until the notifier has handled them all."""

    async def handled():
        counted = "SELECT count(*) FROM handled_events WHERE consumer = ANY($1)"
        return (await stack.sql("notifier", counted, consumers))[0][0]

    consumers = list({f"notifier_{event.DESCRIPTOR.name}" for event in events})
    before = await handled()
    await issue(stack, *events)

    async def done():
        return await handled() >= before + len(events)

    await eventually(done)


async def issue(stack, *events):
    host = stack.hosts["session-proxy"]
    async with host.database.transaction() as tx:
        await host.outbox.publish(tx, *events)


async def known_user(stack, email=None):
    """A user of whose sign-up, and proved address, the notifier has heard."""
    user = await stack.sign_in()
    if email:
        when = timestamp(stack.clock.now())
        await issue(stack, UserIdentified(user_id=user.id, proved_email=email, occurred_at=when))
    known = "SELECT FROM recipients WHERE user_id = $1 AND email IS NOT DISTINCT FROM $2"
    await eventually(lambda: stack.sql("notifier", known, user.id, email))
    return user


async def subscribe(stack, user, tier, standing=payments.STANDING_ACTIVE):
    """Give the user a paid tier as the ledger would, or end it."""
    active = standing == payments.STANDING_ACTIVE
    change = payments.PaidTierChanged(
        id=user.id,
        user_id=user.id,
        version=1 if active else 2,
        subscription=True,
        provider="stripe",
        tier=tier,
        standing=standing,
        renewed_at=timestamp(stack.clock.now()),
        period_end=timestamp(stack.clock.now() + timedelta(days=30)),
    )
    await issue(stack, change)

    async def applied():
        request = GetEntitlementsRequest(user_id=user.id)
        held = await stack.stub(EntitlementServiceStub).GetEntitlements(request)
        return (held.tier == tier) == active

    await eventually(applied)


async def subscriber(stack, tier="creator", email=None):
    user = await known_user(stack, email)
    await subscribe(stack, user, tier)
    return user


async def open_conversation(user, subject="Help", body="It broke."):
    response = await user.post(CONVERSATIONS, json={"subject": subject, "body": body})
    return response.raise_for_status().json()["conversation"]


def notice(user, kind="job.updated", title="", body="", **data):
    return NoticeIssued(user_id=user.id, type=kind, title=title, body=body, data=data)


def mail(stack, template="account_exists", to="ada@example.com", sealed=None, **fields):
    if sealed:
        sealer = Sealer(SecretStr(stack.settings["secret_key"]))
        fields["sealed_values"] = sealer.seal(json.dumps(sealed).encode())
    return MailRequested(template=template, to=to, **fields)
