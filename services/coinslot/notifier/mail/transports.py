"""Where a finished mail goes: to an SMTP server or, in development, to a file."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass
from email import policy
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import aiosmtplib

from coinslot.chassis.errors import Unavailable
from coinslot.chassis.telemetry import tracing
from coinslot.notifier.mail import refusals

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 30
HOW_TO_CONFIGURE = "Mail can't be sent until COINSLOT_SMTP_URL and COINSLOT_MAIL_FROM are set."


class MailRefused(Exception):
    """The server will never take this mail."""


@dataclass(frozen=True)
class Envelope:
    name: str
    sender: str
    to: str
    content: bytes


class Smtp:
    policy = policy.SMTP.clone(cte_type="7bit")

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            parts = urlsplit("")
        if not parts.hostname or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError("must look like smtp://user:password@host:587, percent-encoded")
        implicit_tls = parts.scheme == "smtps"
        self._server: dict[str, Any] = {
            "hostname": parts.hostname,
            "port": port or (465 if implicit_tls else 587),
            "use_tls": implicit_tls,
            "username": unquote(parts.username or "") or None,
            "password": unquote(parts.password or "") or None,
            # None takes STARTTLS if it is offered. A password is never sent without it.
            "start_tls": False if implicit_tls else (True if parts.username else None),
        }

    async def deliver(self, mail: Envelope) -> None:
        # A server's words can quote the address, so only its codes are passed on.
        try:
            with tracing.client_span("ext.smtp.send", {}):
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await self._send(mail)
        except aiosmtplib.SMTPRecipientsRefused as error:
            raise _verdict(error.recipients[0], mail) from None
        except aiosmtplib.SMTPResponseException as error:
            raise _verdict(error, mail) from None
        except (aiosmtplib.SMTPException, OSError) as error:
            raise Unavailable(f"SMTP: {type(error).__name__}: {error}") from None

    async def greet(self) -> None:
        """Connect and log in, and send nothing."""
        async with aiosmtplib.SMTP(**self._server):
            pass

    async def _send(self, mail: Envelope) -> None:
        client = aiosmtplib.SMTP(**self._server)
        try:
            await client.connect()
            options = [] if mail.to.isascii() else ["SMTPUTF8"]
            try:
                await client.sendmail(mail.sender, [mail.to], mail.content, mail_options=options)
            except aiosmtplib.SMTPNotSupported:
                raise MailRefused("SMTP: the server takes only ASCII addresses") from None
            # The mail is taken, and a failed goodbye must not send it again.
            with suppress(aiosmtplib.SMTPException, OSError):
                await client.quit(timeout=1)
        finally:
            client.close()


def _verdict(error: aiosmtplib.SMTPResponseException, mail: Envelope) -> Exception:
    cause = f"SMTP: {type(error).__name__} {error.code}"
    return MailRefused(cause) if refusals.is_final(error, mail.to) else Unavailable(cause)


@dataclass(frozen=True)
class Folder:
    path: Path
    # Unencoded and unwrapped, so that a link can be copied out of the file.
    policy = policy.default.clone(max_line_length=998)

    async def deliver(self, mail: Envelope) -> None:
        file = await asyncio.to_thread(self._write, mail)
        log.info("mail written", extra={"file": str(file)})

    def _write(self, mail: Envelope) -> Path:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = self.path / f".{mail.name}"
        draft.touch(mode=0o600)
        draft.write_bytes(mail.content)
        return draft.replace(self.path / f"{mail.name}.eml")


class Unconfigured:
    policy = Smtp.policy

    async def deliver(self, _: Envelope) -> None:
        raise Unavailable(HOW_TO_CONFIGURE)


Transport = Smtp | Folder | Unconfigured
