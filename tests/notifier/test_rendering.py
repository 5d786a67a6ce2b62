import email.policy
import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from uuid import uuid4

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import SecretStr

from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis import settings
from coinslot.chassis.errors import SetupError, Unavailable
from coinslot.chassis.security import credentials
from coinslot.chassis.security.sealing import Sealer
from coinslot.local.ports import LOOPBACK, free_port
from coinslot.notifier.mail.rendering import MailRenderer
from coinslot.notifier.mail.transports import Envelope, Folder, Smtp
from coinslot.notifier.settings import Settings
from tests.fakes import smtp

ENVELOPE = Envelope("name", "hi@example.com", "ada@example.com", b"Subject: Hi\r\n\r\nHi\r\n")


def renderer(own_templates=None):
    return MailRenderer(
        Sealer(SecretStr("k" * 32)), "hi@example.com", own_templates, app_name="Jam"
    )


@pytest.mark.parametrize("transport", [Smtp, Folder])
@pytest.mark.parametrize(
    "text",
    [
        "Hi\r\nBcc: eve@example.com\r\n\r\n.\r\nBody",
        "Hi\u2028Bcc: eve@example.com\x85\x0b",
        "=?utf-8?q?Hi=0D=0ABcc:_eve@example.com?=",
        "<script>alert(1)</script> {{ app_name }} & \x1b[2J",
        "日本語のとても長い件名🎸" * 16,
        "x" * 200,
    ],
)
def test_a_users_text_stays_text(text, transport):
    request = MailRequested(template="support_reply", values={"subject": text, "body": text * 9})
    letter = renderer().render(request)
    raw = renderer().message(letter, "a@example.com", uuid4(), datetime.now(UTC), transport.policy)
    message = email.message_from_bytes(raw, policy=email.policy.default)
    assert "bcc" not in message
    assert message["subject"] == f"Re: {' '.join(text.split())}"
    assert (text * 9).splitlines()[0] in message.get_body("plain").get_content()
    assert "<script>" not in message.get_body("html").get_content()
    assert max(map(len, raw.splitlines())) <= 998
    if transport is Smtp:
        assert raw.isascii()
        assert raw.count(b"\n") == raw.count(b"\r\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_an_operators_files_add_a_template_or_replace_a_part_of_one(tmp_path, encoding):
    for name, text in {
        "hello/subject.txt": "Héllo {{ name }}\r\n",
        "hello/body.txt": "{{ name }}",
        "hello/body.html": "{{ name }}",
        "account_exists/subject.txt": "Ours",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding)
    hello = MailRequested(template="hello", values={"name": "<A>"})
    assert renderer(tmp_path).render(hello) == ("Héllo <A>", "<A>", "&lt;A&gt;")
    assert renderer(tmp_path).render(MailRequested(template="account_exists")).subject == "Ours"


def test_a_broken_template_is_named_at_start(tmp_path):
    for content, cause in [(b"\n{{ oops", "line 2"), ("é".encode("utf-16"), "not UTF-8")]:
        (tmp_path / "layout.html").write_bytes(content)
        with pytest.raises(SetupError, match=f"COINSLOT_MAIL_TEMPLATES: layout.html.*{cause}"):
            renderer(tmp_path)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"smtp_url": "mail.example.com"}, "COINSLOT_SMTP_URL"),
        ({"smtp_url": "smtp://me:hunter2/x@mail.example.com"}, "COINSLOT_SMTP_URL"),
        ({"smtp_url": "smtp://me:hunter2@mail.example.com:port"}, "COINSLOT_SMTP_URL"),
        ({"smtp_url": "smtp://me:hunter2@mail.example.com"}, "COINSLOT_MAIL_FROM"),
        ({"mail_from": "Jam"}, "COINSLOT_MAIL_FROM"),
        ({"support_email": "a@example.com, b@example.com"}, "COINSLOT_SUPPORT_EMAIL"),
        ({"mail_templates": "no/such/folder"}, "COINSLOT_MAIL_TEMPLATES"),
    ],
)
def test_a_bad_setting_is_named_without_its_value(given, named):
    required = {
        "database_url": "postgres://db",
        "nats_url": "nats://nats",
        "service_key": credentials.generate(),
        "service_public_keys": {},
        "secret_key": "k" * 32,
    }
    with pytest.raises(SetupError, match=named) as refused:
        settings.load(Settings, **required, **given)
    assert "hunter2" not in str(refused.value)


@pytest.fixture
def certificate(tmp_path):
    """A server's TLS context for loopback, and the file that makes a client trust it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=mail.test")
    day = timedelta(days=1)
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(LOOPBACK))]), False)
        .sign(key, hashes.SHA256())
    )
    pem, file = serialization.Encoding.PEM, tmp_path / "server.pem"
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    file.write_bytes(signed.public_bytes(pem) + private)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(file)
    return context, str(file)


@pytest.mark.parametrize(("scheme", "kind"), [("smtp", "starttls"), ("smtps", "tls")])
async def test_the_password_goes_only_to_a_server_with_a_trusted_certificate(
    certificate, monkeypatch, scheme, kind
):
    context, file = certificate
    async with smtp.serving(**{kind: context}) as server:
        transport = Smtp(f"{scheme}://me%40example.com:p%2Fw@{server.address}")
        with pytest.raises(Unavailable, match="certificate"):
            await transport.deliver(ENVELOPE)
        assert server.logins == []
        monkeypatch.setenv("SSL_CERT_FILE", file)
        await transport.deliver(ENVELOPE)
    assert (server.logins, len(server.messages)) == ([("me@example.com", "p/w")], 1)


async def test_a_server_that_is_down_or_has_no_tls_for_the_password_is_tried_again():
    async with smtp.serving() as server:
        for address in (server.address, f"{LOOPBACK}:{free_port()}"):
            with pytest.raises(Unavailable):
                await Smtp(f"smtp://me:pw@{address}").deliver(ENVELOPE)
    assert server.logins == []
