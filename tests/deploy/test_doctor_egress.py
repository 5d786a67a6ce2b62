"""`coinslot doctor` tries the way to each server that no other check of it calls."""

import asyncio
import socket
from contextlib import ExitStack

import pytest

from coinslot.billing_ledger import checks as billing
from coinslot.billing_ledger.providers.registry import ProviderSettings
from coinslot.chassis import checks, egress
from coinslot.chassis.security import credentials
from coinslot.local.ports import LOOPBACK, free_port
from coinslot.media_worker import checks as media
from coinslot.media_worker.settings import Settings as MediaSettings
from coinslot.notifier import checks as notifier
from coinslot.notifier.settings import Settings as NotifierSettings
from tests.fakes.app_store import FakeAppStore
from tests.needs import SIGN_IN
from tests.notifier.webhooks.receiver import WEBHOOKS
from tests.stack import ok


def by_subject(listed):
    return {check.subject: check for check in listed}


async def passes_only_while_open(port, *tried):
    for check in tried:
        with pytest.raises(ConnectionError, match=rf"Port {port} .*networkPolicy") as raised:
            await check.run()
        assert "hunter2" not in str(raised.value)
    async with await asyncio.start_server(lambda _, writer: writer.close(), LOOPBACK, port):
        for check in tried:
            await check.run()


async def test_billing_tries_apples_certificate_check_lnd_and_the_rate_source(
    monkeypatch, tmp_path
):
    port = free_port()
    monkeypatch.setattr(billing, "APPLE_OCSP_URL", f"http://{LOOPBACK}:{port}")
    monkeypatch.setenv("no_proxy", "*")
    apple = FakeAppStore(None).settings(tmp_path)
    assert by_subject(billing.checks(ProviderSettings(**apple))).keys() == {"App Store"}
    settings = ProviderSettings(
        **apple | {"app_store_online_checks": "on"},
        lnd_url=f"https://{LOOPBACK}:{port}",
        lnd_macaroon="ab",
        lightning_rate_url=f"http://{LOOPBACK}:{port}/?key=hunter2",
    )
    found = by_subject(billing.checks(settings))
    subjects = ("Apple's certificate check", "LND", "rate source")
    await passes_only_while_open(port, *(found[subject] for subject in subjects))

    monkeypatch.setenv("http_proxy", f"http://{LOOPBACK}:{(proxy_port := free_port())}")
    monkeypatch.setenv("no_proxy", "")
    await passes_only_while_open(proxy_port, found["Apple's certificate check"])


@pytest.mark.services(*SIGN_IN, "notifier")
async def test_the_collector_transcription_webhook_endpoints_and_smtp_are_tried(stack, monkeypatch):
    port = free_port()
    url, admin = f"http://{LOOPBACK}:{port}/hunter2", await stack.sign_in_admin()
    ok(await admin.post(WEBHOOKS, json={"url": url}))
    given = stack.settings | {"service_key": credentials.generate(), "transcription_url": url}
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"{LOOPBACK}:{port}")
    await passes_only_while_open(
        port,
        by_subject(checks.common("notifier", NotifierSettings(**given)))["collector"],
        by_subject(media.checks(MediaSettings(**given)))["transcription"],
        by_subject(notifier.checks(NotifierSettings(**given)))["webhook endpoints"],
    )
    smtp = {"smtp_url": f"smtp://a:hunter2@{LOOPBACK}:{port}", "mail_from": "a@example.com"}
    with pytest.raises(ConnectionError, match=rf"Port {port} .*networkPolicy"):
        await by_subject(notifier.checks(NotifierSettings(**given | smtp)))["mail"].run()


async def test_a_port_that_drops_packets_is_given_up_on(monkeypatch):
    monkeypatch.setattr(egress, "CONNECT_SECONDS", 0.1)
    with ExitStack() as sockets:
        # Linux ignores new connections while a listener's queue is full, as a network policy does.
        address = sockets.enter_context(
            socket.create_server((LOOPBACK, 0), backlog=0)
        ).getsockname()
        sockets.enter_context(socket.create_connection(address))
        with pytest.raises(ConnectionError, match=rf"Port {address[1]} is silent.*networkPolicy"):
            await egress.try_connection(f"http://{LOOPBACK}:{address[1]}")
