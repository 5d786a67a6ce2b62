"""Writes a mail from its template: a folder with `subject.txt`, `body.txt` and `body.html`."""

import json
from datetime import datetime
from email.header import Header
from email.message import EmailMessage
from email.policy import EmailPolicy
from email.utils import format_datetime, formataddr, parseaddr
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import jinja2
from email_validator import EmailNotValidError, validate_email

from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security.sealing import Sealer
from coinslot.notifier import text
from coinslot.notifier.values import plain

_SHIPPED = Path(__file__).with_name("templates")
_MAX_SUBJECT_LENGTH = 300


class NotAnAddress(ValueError):
    pass


def mailbox(address: str) -> str:
    """One address as SMTP wants it, with nothing else that could reach a header or a command."""
    try:
        found = validate_email(address.strip(), test_environment=True, globally_deliverable=False)
    except EmailNotValidError:
        raise NotAnAddress("must be one email address") from None
    return found.ascii_email or found.normalized


class RenderedMail(NamedTuple):
    subject: str
    text: str
    html: str


class MailRenderer:
    def __init__(
        self, sealer: Sealer, sender: str, own_templates: Path | None, **shared_values: str
    ) -> None:
        self._sealer = sealer
        self._sender_name, address = parseaddr(sender)
        self.sender = mailbox(address)
        self._templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(
                [folder for folder in (own_templates, _SHIPPED) if folder], encoding="utf-8-sig"
            ),
            autoescape=jinja2.select_autoescape(["html"]),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        self._templates.globals.update(shared_values)
        for name in self._templates.list_templates(["txt", "html"]) if own_templates else ():
            try:
                self._templates.get_template(name)
            except jinja2.TemplateSyntaxError as error:
                cause = f"{name}, line {error.lineno}: {error.message}"
                raise SetupError(f"COINSLOT_MAIL_TEMPLATES: {cause}") from None
            except UnicodeDecodeError:
                raise SetupError(f"COINSLOT_MAIL_TEMPLATES: {name} is not UTF-8.") from None

    def render(self, request: MailRequested) -> RenderedMail:
        values = plain(request.values)
        if request.sealed_values:
            values |= json.loads(self._sealer.open(request.sealed_values))
        subject, body, html = (
            self._templates.get_template(f"{request.template}/{part}").render(values)
            for part in ("subject.txt", "body.txt", "body.html")
        )
        return RenderedMail(text.one_line(subject)[:_MAX_SUBJECT_LENGTH], body, html)

    def message(
        self,
        rendered: RenderedMail,
        to: str,
        mail_id: UUID,
        date: datetime,
        policy: "EmailPolicy[Any]",
    ) -> bytes:
        message = EmailMessage(policy.clone(refold_source="none", utf8=True))
        headers = {
            "From": formataddr((text.one_line(self._sender_name), self.sender)),
            "To": to,
            "Subject": _encoded(rendered.subject),
            "Date": format_datetime(date),
            # The same on each attempt, so that a mailbox can drop a duplicate.
            "Message-ID": f"<{mail_id}@{self.sender.rpartition('@')[2]}>",
            "Auto-Submitted": "auto-generated",
        }
        for name, value in headers.items():
            # Raw, because the library would decode text that looks like an encoded word.
            message.set_raw(name, value)
        message.set_content(rendered.text)
        message.add_alternative(rendered.html, subtype="html")
        return message.as_bytes()


def _encoded(subject: str) -> str:
    harmless = subject.isascii() and subject.isprintable() and "=?" not in subject
    return subject if harmless else Header(subject, "utf-8", header_name="Subject").encode()
