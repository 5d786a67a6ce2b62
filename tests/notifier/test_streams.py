import asyncio
import logging
import socket
from contextlib import AsyncExitStack

import pytest

from coinslot.api.session.v1 import events_pb2 as sessions
from coinslot.api.session.v1.sessions_pb2 import CLOSE_REASON_INSUFFICIENT_CREDITS
from coinslot.local.ports import LOOPBACK
from coinslot.notifier.streams import hub, log, wakeups
from tests.clock import eventually
from tests.notifier.client import Event, issue, listening, notice, publish
from tests.stack import refusal


async def test_a_user_hears_their_own_events_and_nobody_elses(stack):
    ada, bob = await stack.sign_in(), await stack.sign_in()
    async with listening(stack, ada) as hers, listening(stack, bob) as his:
        assert hers.response.headers["content-type"] == "text/event-stream"
        assert hers.response.headers["cache-control"] == "no-store"
        assert hers.opened.id == 0
        await issue(stack, notice(ada, attempts=2, progress=0.5), notice(bob, "payment.received"))
        event = await hers.next()
        assert event == Event(1, "job.updated", {"attempts": 2, "progress": 0.5})
        assert type(event.data["attempts"]) is int
        assert await his.next() == Event(1, "payment.received", {})


async def test_session_events_reach_the_stream(stack):
    user = await stack.sign_in()
    ids = {"session_id": "s", "user_id": user.id}
    reason = CLOSE_REASON_INSUFFICIENT_CREDITS
    async with listening(stack, user) as stream:
        for event, kind, data in [
            (sessions.SessionPromoted(**ids), "session.promoted", {}),
            (
                sessions.CreditRunningLow(**ids, warning="low", available_milli=59_500),
                "session.credit_low",
                {"warning": "low", "credits_remaining": 59.5},
            ),
            (
                sessions.SessionClosed(**ids, reason=reason, charged_milli=1250),
                "session.closed",
                {"close_reason": "insufficient_credits", "charged_seconds": 1.25},
            ),
        ]:
            await issue(stack, event)
            heard = await stream.next()
            assert (heard.type, heard.data) == (kind, {"session_id": "s", **data})


async def test_text_in_an_event_cannot_forge_another(stack):
    user, text = await stack.sign_in(), "é\0\r\n\nid: 9\nevent: x\u2028data: {}\x85"
    async with listening(stack, user) as stream:
        await issue(stack, notice(user, title=text, name=text))
        first, second = await stream.take(2)
    assert first == Event(1, "job.updated", {"name": text})
    assert (second.id, second.data["title"]) == (2, text)


async def test_a_notice_that_cannot_be_sent_becomes_a_dead_letter(stack):
    user = await stack.sign_in()
    bad = [notice(user, kind) for kind in ("", "a\ndata: b", "stream.reset")]
    bad += [notice(user, n=float("nan")), notice(user, text="x" * 70_000)]
    async with listening(stack, user) as stream:
        await issue(stack, *bad, notice(user))
        assert await stream.next() == Event(1, "job.updated", {})
    buried = "SELECT FROM dead_letters HAVING count(*) = $1"
    await eventually(lambda: stack.sql("notifier", buried, len(bad)))


async def test_a_stream_resumes_in_order_after_the_last_id(stack):
    user, count = await stack.sign_in(), 2 * log.BATCH + 3
    await publish(stack, *(notice(user, n=n) for n in range(1, count + 1)))
    async with listening(stack, user, after=2) as stream:
        expected = [Event(n, "job.updated", {"n": n}) for n in range(3, count + 1)]
        assert await stream.take(count - 2) == expected
    async with listening(stack, user, f"/api/v1/events?last_event_id={count - 1}") as stream:
        assert (await stream.next()).id == count
    async with listening(stack, user, "/api/v1/events?last_event_id=1", after=5) as stream:
        assert (await stream.next()).id == 6
    async with listening(stack, user) as stream:
        assert stream.opened.id == count


async def test_reconnecting_between_replicas_under_traffic_misses_and_repeats_nothing(stack):
    replicas, user = [stack, await stack.twin()], await stack.sign_in()
    sending = asyncio.gather(*(issue(stack, notice(user, n=n)) for n in range(60)))
    heard = []
    for turn in range(12):
        async with listening(replicas[turn % 2], user, after=len(heard)) as stream:
            heard += await stream.take(5)
    await sending
    assert [event.id for event in heard] == list(range(1, 61))
    assert sorted(event.data["n"] for event in heard) == list(range(60))


async def test_a_client_that_has_fallen_off_the_log_is_told(stack):
    user = await stack.sign_in()
    await publish(stack, notice(user), notice(user))
    stack.clock.advance(log.RETENTION.total_seconds() + 1)

    async def forgotten():
        return not await stack.sql("notifier", "SELECT FROM events")

    await eventually(forgotten)
    await user.sign_in()
    for after in (1, 99):
        async with listening(stack, user, after=after) as stream:
            assert await stream.next() == Event(2, "stream.reset", {})
    await publish(stack, notice(user))
    async with listening(stack, user, after=0) as stream:
        assert await stream.take(2) == [Event(2, "stream.reset", {}), Event(3, "job.updated", {})]
    async with listening(stack, user, after=2) as stream:
        assert await stream.next() == Event(3, "job.updated", {})


async def test_the_jobs_stream_has_only_job_events(stack):
    user = await stack.sign_in()
    async with listening(stack, user, "/api/v1/jobs/stream") as stream:
        await issue(stack, notice(user, "payment.received"), notice(user, "jobs"), notice(user))
        assert await stream.next() == Event(3, "job.updated", {})


async def test_wake_ups_travel_on_the_users_own_subject(stack, infrastructure):
    user = await stack.sign_in()
    subscription = await infrastructure.nats.subscribe("coinslot.streams.>")
    await infrastructure.nats.flush()
    await issue(stack, notice(user, secret="x"))
    message = await subscription.next_msg(timeout=30)
    await subscription.unsubscribe()
    assert (message.subject, message.data) == (f"coinslot.streams.users.{user.id}", b"1")


async def test_a_wake_up_alone_delivers_an_event(stack, monkeypatch):
    monkeypatch.setattr(hub.Hub, "_check", lambda *_: asyncio.sleep(0))
    user, bus = await stack.sign_in(), stack.hosts["notifier"].bus

    def subscribed():
        return wakeups.subject_of(user.id) in {s.subject for s in bus.client._subs.values()}

    async with listening(stack, user) as stream:
        await eventually(subscribed)
        await issue(stack, notice(user))
        assert (await stream.next()).id == 1
    await eventually(lambda: not subscribed())


async def test_a_lost_wake_up_leaves_no_gap(stack, monkeypatch):
    monkeypatch.setattr(wakeups.Wakeups, "wake_user", lambda *_: None)
    user = await stack.sign_in()
    async with listening(stack, user) as stream:
        await issue(stack, notice(user), notice(user))
        assert [event.id for event in await stream.take(2)] == [1, 2]


async def test_an_idle_stream_has_heartbeats_and_ends_with_its_token(stack):
    user = await stack.sign_in()
    async with listening(stack, user) as stream:
        for _ in range(2):
            stack.clock.advance(15)
            assert await stream.block() == {"": "heartbeat"}
        stack.clock.advance(hours=1)
        assert await stream.next() is None


async def test_revoking_a_sign_in_ends_its_stream_and_no_other(stack):
    ada, bob = await stack.sign_in(), await stack.sign_in()
    async with listening(stack, ada) as hers, listening(stack, bob) as his:
        assert (await ada.post("/auth/logout")).is_success
        stack.clock.advance(2)
        assert await hers.next() is None
        refusal(await ada.get("/api/v1/events"), 401, "TOKEN_REVOKED")
        await issue(stack, notice(bob))
        assert (await his.next()).id == 1


async def test_a_stopping_replica_ends_its_streams_cleanly(stack):
    await stack.stop("notifier")
    await stack.start("notifier", drain_seconds=3600)
    user = await stack.sign_in()
    async with listening(stack, user) as stream:
        await stack.stop("notifier")
        assert await stream.next() is None


async def test_a_stream_that_arrives_during_a_stop_is_refused(stack):
    user = await stack.sign_in()
    stack.hosts["notifier"].gate.end_streams(everyone=True)
    refusal(await user.get("/api/v1/events"), 503, "UNAVAILABLE")


async def test_an_error_before_the_first_byte_has_the_one_shape(stack):
    user = await stack.sign_in()
    for path in ("/api/v1/events", "/api/v1/jobs/stream"):
        refusal(await stack.http.get(path), 401, "UNAUTHENTICATED")
        for bad in (b"abc", b"-1", b"1.0", b"9" * 19, "٣".encode()):
            response = await user.get(path, headers={"last-event-id": bad})
            assert "Last-Event-ID" in refusal(response, 400, "INVALID_ARGUMENT")
    await stack.stop("notifier")
    refusal(await user.get("/api/v1/events"), 503, "UNAVAILABLE")


@pytest.mark.settings(max_streams_per_user=2)
async def test_a_user_has_a_limited_number_of_streams_and_hanging_up_frees_one(stack, caplog):
    ada, bob = await stack.sign_in(), await stack.sign_in()

    async def admitted():
        headers = {"authorization": f"Bearer {ada.token}"}
        async with stack.http.stream("GET", "/api/v1/events", headers=headers) as response:
            return response.status_code == 200

    async with listening(stack, ada):
        async with listening(stack, ada), listening(stack, bob):
            response = await ada.get("/api/v1/events")
            refusal(response, 429, "TOO_MANY_STREAMS")
            assert response.headers["retry-after"] == "15"
        await eventually(admitted)
    # Background work may fail once: the clock's leap expires a credential that is on its way.
    failures = [record.name for record in caplog.records if record.levelno >= logging.ERROR]
    assert set(failures) <= {"coinslot.chassis.work.background"}


@pytest.mark.long
async def test_stalled_readers_hold_up_nobody_and_their_backlog_stays_in_the_log(
    stack, monkeypatch, caplog
):
    slow, quick = await stack.sign_in(), await stack.sign_in()
    reads, read = [], log.EventLog.read

    def counted(self, user_id, after):
        reads.append(after)
        return read(self, user_id, after)

    monkeypatch.setattr(log.EventLog, "read", counted)
    async with AsyncExitStack() as connections:
        for _ in range(3):
            stalled = connections.enter_context(socket.socket())
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stalled.connect((LOOPBACK, stack.gateway.port))
            request = (
                f"GET /api/v1/events?last_event_id=0 HTTP/1.0\r\nauthorization: Bearer {slow.token}"
            )
            stalled.sendall(f"{request}\r\n\r\n".encode())
        await publish(stack, notice(slow))
        await eventually(lambda: len(reads) == 3)
        backlog = """
            WITH numbered AS (UPDATE recipients SET last_event = 2000 WHERE user_id = $1)
            INSERT INTO events SELECT $1, n, 'job.updated', to_json(repeat('x', 20000)), now()
            FROM generate_series(2, 2000) AS n
        """
        await stack.sql("notifier", backlog, slow.id)
        await eventually(lambda: max(reads) > 1)
        async with listening(stack, quick) as stream:
            for number in range(1, 31):
                await issue(stack, notice(quick))
                assert (await stream.next()).id == number
        # Of 40 MB, no more was read than the sockets and the gateway hold.
        assert max(reads) < 600
        stack.clock.advance(hours=1)
        await eventually(lambda: not stack.hosts["notifier"].gate._streams)
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
