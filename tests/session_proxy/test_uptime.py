"""Coinslot's own outages are free, however short, and so are those in front of the gateway."""

from collections import Counter
from datetime import timedelta

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from coinslot.chassis.errors import Unavailable
from coinslot.session_proxy.jam import public_probe, uptime
from tests.clock import ManualClock, eventually
from tests.session_proxy.phone import Phone, pass_time, play
from tests.stack import refusal


async def heartbeat(stack):
    """Wait until the gateway's health checks alone have shown that Coinslot is up."""
    sql = "SELECT FROM uptime WHERE ended_at = $1"
    await eventually(lambda: stack.sql("session-proxy", sql, stack.clock.now()))


@pytest.mark.parametrize("seconds", [94, 0.25])
async def test_a_restart_is_free_and_the_pause_before_it_is_not(stack, jamming, seconds):
    await pass_time(stack, jamming, 9)
    await heartbeat(stack)
    await stack.stop("session-proxy")
    stack.clock.advance(seconds)
    phone = Phone(jamming.user.via(await stack.twin()), jamming.id)
    await play(stack, phone, 0)
    await play(stack, phone, 4)
    assert await phone.close() == 16


async def test_a_restart_after_a_kill_is_free_though_quicker_than_a_silence(
    stack, jamming, monkeypatch
):
    await heartbeat(stack)
    with monkeypatch.context() as killed:
        killed.setattr(uptime.Uptime, "_end_span", lambda _: None)
        await stack.stop("session-proxy")
    stack.clock.advance(1.5)
    await stack.start("session-proxy")

    async def served():
        return (await jamming.get("next")).is_success

    await eventually(served)
    await play(stack, jamming, 4)
    assert await jamming.close() == 7


async def test_losing_one_of_two_replicas_is_no_outage(stack, jamming):
    phone = Phone(jamming.user.via(await stack.twin()), jamming.id)
    await phone.keepalive()
    await stack.stop("session-proxy")
    await play(stack, phone, 50)
    assert await phone.close() == 53


@pytest.mark.parametrize("failing", ["INSERT INTO uptime", "FROM sessions WHERE id"])
async def test_half_a_second_is_free_if_a_heartbeat_or_a_call_failed_in_it(
    stack, jamming, monkeypatch, failing
):
    database, failures = stack.hosts["session-proxy"].database, []
    fetch = database.fetch

    async def unreliable(sql, *arguments):
        if failing in sql:
            failures.append(sql)
            raise Unavailable("PostgreSQL")
        return await fetch(sql, *arguments)

    with monkeypatch.context() as outage:
        outage.setattr(database, "fetch", unreliable)
        if "sessions" in failing:
            # No heartbeat falls within this outage.
            outage.setattr(uptime.Uptime, "_extend_span", lambda *_: None)
            refusal(await jamming.get("next"), 503)
        await eventually(lambda: failures)
        stack.clock.advance(0.5)
    await play(stack, jamming, 0)
    await play(stack, jamming, 4)
    assert await jamming.close() == 7


class SteppedClock(ManualClock):
    """Real time moves with it, so that a silence takes none."""

    def real_timestamp(self):
        return self.now().timestamp()


async def test_a_silence_a_failed_health_check_or_a_step_of_the_clock_ends_a_span(
    stack, monkeypatch
):
    monkeypatch.setattr(uptime, "_PAUSE_SECONDS", 0)
    database = stack.hosts["session-proxy"].database
    await stack.stop("session-proxy")
    clock = SteppedClock(stack.clock.now() + timedelta(hours=1))
    start, (ours, theirs) = clock.now(), [uptime.Uptime(database, clock, 2, n) for n in "ab"]

    async def checked_after(*pauses):
        for seconds in pauses:
            clock.advance(seconds)
            ours.gateway_checked(healthy=True)
            await ours.beat()

    async def outages(replica):
        found = (await replica.outages())[1:]
        return [tuple((moment - start).total_seconds() for moment in span) for span in found]

    await checked_after(0, 0.5, 1.9, 0.6)
    assert await outages(ours) == await outages(theirs) == []
    await checked_after(2.5, 0.5)
    ours.gateway_checked(healthy=False)
    await checked_after(0.25, 0.5)
    assert await outages(ours) == await outages(theirs) == [(3, 5.5), (6, 6.25)]

    await checked_after(-300, 0.5)
    assert await outages(ours) == []


class LoadBalancer:
    """Stands in front of the gateway, for the probe only."""

    def __init__(self, stack):
        self.up, self.probes, self._stack = True, Counter(), stack

    async def handle(self, request):
        self.probes[up := self.up] += 1
        if not up:
            return web.Response(text="default backend")
        reply = await self._stack.http.get(request.path)
        return web.Response(status=reply.status_code, body=reply.content)

    async def turn(self, *, up):
        """Returns once the probe has taken in the change."""
        self.up, before = up, self.probes[up]
        await eventually(lambda: self.probes[up] >= before + 2)


@pytest.fixture
async def front(stack, monkeypatch):
    monkeypatch.setattr(public_probe, "PAUSE_SECONDS", 0.02)
    balancer, app = LoadBalancer(stack), web.Application()
    app.router.add_get("/healthz", balancer.handle)

    async def restart():
        await stack.stop("session-proxy")
        await stack.start("session-proxy", public_url=str(server.make_url("/")))

    async with TestServer(app) as server:
        balancer.restart_session_proxy = restart
        yield balancer


async def served_again(stack, phone):
    async def answers():
        return (await phone.get("status")).is_success

    await eventually(answers)
    await play(stack, phone, 0)


async def test_a_fault_in_front_of_the_gateway_is_free_even_across_a_restart(stack, jamming, front):
    await front.restart_session_proxy()
    await served_again(stack, jamming)
    await front.turn(up=True)
    await front.turn(up=False)
    await pass_time(stack, jamming, 20)
    await front.restart_session_proxy()
    await front.turn(up=False)
    await pass_time(stack, jamming, 20)
    await front.turn(up=True)
    await heartbeat(stack)
    await play(stack, jamming, 4)
    assert await jamming.close() == 7


async def test_a_probe_that_never_worked_or_that_calls_contradict_frees_nothing(
    stack, jamming, front
):
    front.up = False
    await front.restart_session_proxy()
    await served_again(stack, jamming)
    await front.turn(up=False)
    await play(stack, jamming, 20)

    await front.turn(up=True)
    await front.turn(up=False)
    await play(stack, jamming, 0)
    await front.turn(up=False)
    await play(stack, jamming, 20)
    assert await jamming.close() == 43
