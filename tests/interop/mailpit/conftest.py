"""Mailpit, which takes mail only after STARTTLS and a password, as a provider does."""

from urllib.parse import quote

import pytest

from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.supervisor import Child, Supervisor
from tests import installs
from tests.deploy.cluster import tls_secret
from tests.stack import http_client

PASSWORD = "p@ss/w%rd"


@pytest.fixture
def scheme():
    return "smtp"


@pytest.fixture
async def mailpit(scheme, tmp_path, monkeypatch):
    """A client of its API. `smtp_url` is where it takes mail."""
    for name, content in tls_secret(LOOPBACK).items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.crt"))
    api, smtp = free_port(), free_port()
    command = [
        installs.from_conda_forge("mailpit", "mailpit") / "mailpit",
        *("--listen", f"{LOOPBACK}:{api}", "--smtp", f"{LOOPBACK}:{smtp}"),
        *("--database", tmp_path / "mail.db", "--disable-version-check", "--smtp-disable-rdns"),
        *("--smtp-tls-cert", tmp_path / "tls.crt", "--smtp-tls-key", tmp_path / "tls.key"),
        "--smtp-require-tls" if scheme == "smtps" else "--smtp-require-starttls",
        *("--smtp-strict-rfc-headers", "--enable-chaos"),
        *("--smtp-allowed-recipients", r"@example\.com$"),
    ]
    child = Child("mailpit", command, {"MP_SMTP_AUTH": f"jam:{PASSWORD}"})
    async with (
        Supervisor(tmp_path / "logs") as supervisor,
        http_client(f"http://{LOOPBACK}:{api}/api/v1") as client,
    ):
        await supervisor.start(child, ready=lambda: answers(api, "/readyz"))
        client.smtp_url = f"{scheme}://jam:{quote(PASSWORD, safe='')}@{LOOPBACK}:{smtp}"
        yield client


@pytest.fixture
def settings(mailpit):
    return {"smtp_url": mailpit.smtp_url, "mail_from": '"Jäm, Inc" <hi@example.com>'}
