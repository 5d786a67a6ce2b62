"""A mail server on loopback."""

import asyncio
import email.policy
from contextlib import asynccontextmanager

from aiosmtpd.smtp import SMTP, AuthResult

from coinslot.local.ports import LOOPBACK


class MailServer:
    def __init__(self):
        self.envelopes = []
        self.logins = []
        self.attempts = 0
        # Replies to give in place of 250, by command.
        self.refusals = {}

    @property
    def messages(self):
        return [
            email.message_from_bytes(envelope.content, policy=email.policy.default)
            for envelope in self.envelopes
        ]

    def authenticate(self, _server, _session, _envelope, _mechanism, login):
        self.logins.append((login.login.decode(), login.password.decode()))
        return AuthResult(success=True)

    async def handle_MAIL(self, _server, _session, envelope, address, _options):  # noqa: N802
        self.attempts += 1
        envelope.mail_from = address
        return self.refusals.get("MAIL", "250 OK")

    async def handle_RCPT(self, _server, _session, envelope, address, _options):  # noqa: N802
        envelope.rcpt_tos.append(address)
        return self.refusals.get("RCPT", "250 OK")

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        if "DATA" not in self.refusals:
            self.envelopes.append(envelope)
        return self.refusals.get("DATA", "250 OK")


@asynccontextmanager
async def serving(starttls=None, tls=None):
    fake = MailServer()
    options = {
        "hostname": "mail.test",
        "enable_SMTPUTF8": True,
        "tls_context": starttls,
        "authenticator": fake.authenticate,
        "auth_require_tls": False,
    }
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: SMTP(fake, **options), LOOPBACK, 0, ssl=tls)
    fake.address = f"{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
    try:
        yield fake
    finally:
        server.close()
