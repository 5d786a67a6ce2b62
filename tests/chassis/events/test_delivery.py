import asyncio
import contextlib
from uuid import uuid4

import pytest

from coinslot.api.session.v1.events_pb2 import SessionPromoted as Event
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.events import dead_letters
from coinslot.chassis.events.bus import EVENT_ID, STREAM, subject_of
from coinslot.chassis.events.consumer import MAX_ATTEMPTS
from tests.clock import eventually
from tests.processes import coinslot


class Listener:
    """A consumer that fails with each of `failures` in turn, and then succeeds."""

    def __init__(self, host, failures=()):
        self.failures = list(failures)
        self.heard = []
        host.consume(Event, self._handle)

    async def _handle(self, event, _delivery):
        if self.failures:
            raise self.failures.pop()
        self.heard.append(event.session_id)


async def publish(host, *names):
    async with host.database.transaction() as tx:
        await host.outbox.publish(tx, *(Event(session_id=n, user_id=str(uuid4())) for n in names))


async def letters(host):
    async with host.database.transaction() as tx:
        found = await dead_letters.list_all(tx)
    return [letter for letter in found if letter.subject == subject_of(Event)]


@pytest.fixture
def auth(stack):
    return stack.hosts["auth"]


async def test_an_event_of_a_transaction_that_rolls_back_is_never_sent(stack, auth):
    with contextlib.suppress(ZeroDivisionError):
        async with auth.database.transaction() as tx:
            await auth.outbox.publish(tx, Event(session_id="rolled back"))
            raise ZeroDivisionError
    await publish(auth, "committed")
    assert [event.session_id for event in await stack.events(Event)] == ["committed"]


async def test_replicas_share_the_events_and_each_is_handled_once(stack, auth):
    twin = (await stack.twin()).hosts["auth"]
    first, second = Listener(auth), Listener(twin)
    names = [str(number) for number in range(60)]
    await asyncio.gather(publish(auth, *names[:30]), publish(twin, *names[30:]))
    await eventually(lambda: len(first.heard + second.heard) >= len(names))
    assert sorted(first.heard + second.heard) == sorted(names)


async def test_a_repeat_past_the_duplicate_window_is_skipped(stack, auth, infrastructure):
    listener = Listener(auth)
    await publish(auth, "first")
    handled = "SELECT event_id FROM handled_events WHERE consumer = 'auth_SessionPromoted'"
    (row,) = await eventually(lambda: stack.sql("auth", handled))
    payload = Event(session_id="first").SerializeToString()
    await infrastructure.nats.jetstream().publish(
        subject_of(Event), payload, headers={EVENT_ID: row["event_id"]}
    )
    await publish(auth, "second")
    await eventually(lambda: "second" in listener.heard)
    assert listener.heard == ["first", "second"]


async def test_an_outage_never_makes_a_dead_letter(auth):
    listener = Listener(auth, [Unavailable()] * (MAX_ATTEMPTS + 1))
    await publish(auth, "patient")
    await eventually(lambda: listener.heard)
    assert await letters(auth) == []


@pytest.mark.long
async def test_a_poison_event_is_set_aside_and_an_operator_can_replay_it(stack, auth):
    bystander = Listener(stack.hosts["entitlement"])
    listener = Listener(auth, [KeyError("a bug")] * MAX_ATTEMPTS)
    await publish(auth, "poison")
    (letter,) = await eventually(lambda: letters(auth))
    env = {"COINSLOT_DATABASE_URL": stack.database_url}

    _, listed = await coinslot("dead-letters", "list", **env)
    assert f"{letter.id}" in listed
    assert "auth_SessionPromoted  KeyError: 'a bug'" in listed
    assert (await coinslot("dead-letters", "replay", letter.id, **env))[0] == 0
    await publish(auth, "later")
    await eventually(lambda: len(listener.heard) == 2 and "later" in bystander.heard)
    assert bystander.heard == ["poison", "later"]
    assert await coinslot("dead-letters", "replay", letter.id, **env) == (
        1,
        f"There is no dead letter {letter.id}.\n",
    )


async def test_bytes_that_are_no_event_are_set_aside_at_once(auth, infrastructure):
    listener = Listener(auth)
    await publish(auth, "good")
    await eventually(lambda: listener.heard)
    await infrastructure.nats.jetstream().publish(subject_of(Event), b"\xff\xff")
    (letter,) = await eventually(lambda: letters(auth))
    assert letter.error.startswith("DecodeError")


async def test_events_wait_in_the_outbox_while_nats_is_down(stack):
    await stack.stop("auth")
    await stack.start("auth", nats_url="nats://127.0.0.1:1")
    await publish(stack.hosts["auth"], "waited")
    await stack.stop("auth")
    await stack.start("auth")
    stack.clock.advance(10)
    assert [event.session_id for event in await stack.events(Event)] == ["waited"]


@pytest.mark.long
async def test_an_event_outlives_the_loss_of_nats_and_is_let_go_once_handled(stack, infrastructure):
    early = Listener(stack.hosts["auth"])
    Listener(stack.hosts["entitlement"])
    jetstream = infrastructure.nats.jetstream()

    async def consumers():
        names = {consumer.name for consumer in await jetstream.consumers_info(STREAM)}
        return {"auth_SessionPromoted", "entitlement_SessionPromoted"} <= names

    await publish(stack.hosts["auth"], "first")
    await eventually(lambda: early.heard)
    await eventually(consumers)
    await stack.stop("entitlement")
    await publish(stack.hosts["auth"], "in flight")
    await eventually(lambda: "in flight" in early.heard)

    await infrastructure.forget_events()
    await stack.start("entitlement")
    late = Listener(stack.hosts["entitlement"])
    await eventually(lambda: "in flight" in late.heard)

    async def let_go():
        return not await stack.sql("auth", "SELECT FROM relayed")

    await eventually(let_go)
    assert early.heard == ["first", "in flight"]
