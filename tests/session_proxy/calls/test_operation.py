"""What an operator sees of the proxy, and how one user's trouble stays their own."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace
from uuid import UUID

import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from coinslot.billing_ledger.ledger import locks
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.telemetry import tracing
from coinslot.cli import doctor
from coinslot.local.ports import LOOPBACK
from coinslot.session_proxy.checks import checks
from tests.clock import eventually
from tests.fakes.model_servers import KEY
from tests.locks import open_transaction, waiters
from tests.session_proxy.calls.app import App
from tests.stack import ok, refusal


async def findings(settings):
    listed = checks(SimpleNamespace(gpu_url=None, catalog=settings["catalog"]))
    found = await asyncio.gather(*(doctor._run(check, 10) for check in listed))
    return {subject.removeprefix("backend "): (good, text) for good, subject, text in found}


async def test_doctor_tries_each_backend_and_starts_no_work(settings, servers, monkeypatch):
    found = await findings(settings)
    assert {name for name, (good, _) in found.items() if good} == vars(servers).keys()
    assert found["anthropic"][1] == found["vllm"][1] == "answers, and lists every model"
    assert [call.method for call in servers.photo.served] == ["OPTIONS"]

    monkeypatch.setenv("TEST_BACKEND_KEY", "hunter2")
    good, text = (await findings(settings))["openai"]
    assert (good, "key_env" in text, "hunter2" in text) == (False, True, False)
    monkeypatch.delenv("TEST_BACKEND_KEY")
    assert "set TEST_BACKEND_KEY" in (await findings(settings))["photo"][1]


async def test_a_backend_that_is_down_costs_nothing_and_doctor_says_so(settings, app, servers):
    await servers.photo.stop()

    response = await app.user.post("/proxy/photo/upscale")

    refusal(response, 502, "UPSTREAM_FAILED")
    assert LOOPBACK not in response.text
    assert await app.ledger.standing() == (100_000, 0, 0)
    good, text = (await findings(settings))["photo"]
    assert (good, servers.photo.origin in text) == (False, True)


async def test_spans_and_metrics_name_the_call_and_no_prompt(app, servers, metric, monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(tracing, "_tracer", provider.get_tracer("tests"))

    def totals():
        return (
            metric("coinslot.proxy.calls", backend="vllm", ending="completed"),
            metric("coinslot.proxy.calls", backend="vllm", ending="failed"),
            metric("coinslot.proxy.charged", backend="vllm", offer="small"),
        )

    before = totals()
    call_id = ok(await app.chat("vllm"))["coinslot"]["call_id"]
    servers.vllm.break_after = 0
    refusal(await app.chat("vllm"), 502)

    assert [a - b for a, b in zip(totals(), before, strict=True)] == pytest.approx([1, 1, 0.058])
    spans = exporter.get_finished_spans()
    good, failed = (span.attributes for span in spans if span.name == "ext.backend.call")
    assert (good["backend"], good["offer"], good["call_id"]) == ("vllm", "small", call_id)
    assert failed["outcome"] == "UPSTREAM_FAILED"
    recorded = "".join(span.to_json() for span in spans)
    assert not [secret for secret in ("one two three", KEY, app.user.token) if secret in recorded]


async def test_a_locked_account_holds_up_only_its_own_calls(stack, app):
    other = await App.signed_in(stack, 1000)
    async with stack.hosts["billing-ledger"].database.transaction() as tx:
        await locks.lock(tx, [AccountKey(UUID(app.user.id), "credits")])
        waiting = asyncio.create_task(app.chat())
        ok(await other.chat())
        assert not waiting.done()
    ok(await waiting)


async def test_allowances_that_wait_for_a_locked_account_hold_up_only_its_calls(stack, app):
    other = await App.signed_in(stack, 1000)
    lock = "SELECT FROM billing_ledger.allowance_versions WHERE user_id = $1 FOR UPDATE"
    async with open_transaction(stack.database_url, lock, app.user.id):
        outdated = "UPDATE members SET catalog = '', declared = '' WHERE user_id = $1"
        await stack.sql("entitlement", outdated, app.user.id)
        waiting = asyncio.create_task(app.chat())
        await waiters(stack)
        ok(await other.chat())
        assert not waiting.done()
    ok(await waiting)


async def test_the_hold_of_a_replica_that_died_is_back_within_30_seconds(stack, app, servers):
    servers.llamacpp.pause_after = 4
    async with app.chat_until(" w3"):
        assert (await app.ledger.balance()).held_milli > 400
        # To the ledger, a replica that stops without reaching it is as good as dead.
        await stack.stop("billing-ledger")
        await stack.stop("session-proxy")
    await stack.start("billing-ledger")
    stack.clock.advance(30)

    async def standing():
        with suppress(Unavailable):
            return await app.ledger.standing()

    assert await eventually(standing) == (100_000, 0, 0)
