"""What an operator can set."""

from email.utils import parseaddr
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, DirectoryPath, Field, SecretStr, model_validator

from coinslot.chassis.security.sealing import SecretKey
from coinslot.chassis.settings import Listed, ServiceSettings, url
from coinslot.notifier.mail.rendering import mailbox
from coinslot.notifier.mail.transports import Smtp


def _smtp_server(setting: SecretStr) -> SecretStr:
    Smtp(setting.get_secret_value())
    return setting


def _sender(setting: str) -> str:
    if not mailbox(parseaddr(setting)[1]).isascii():
        raise ValueError("must have only ASCII before the @")
    return setting


SmtpUrl = Annotated[SecretStr, url("smtp", "smtps"), AfterValidator(_smtp_server)]


_LOOPBACK = (IPv4Network("127.0.0.0/8"), IPv6Network("::1/128"))


class Settings(ServiceSettings):
    # Seals stored secrets, from `coinslot secrets`. In a list, the first seals and any opens.
    secret_key: SecretKey
    # Open event streams, on one replica.
    max_streams_per_user: int = Field(default=20, ge=1, le=10_000)
    # Your app's name in mail.
    app_name: str = Field(default="Coinslot", max_length=100)
    # `smtp://user:password@host:587`, or `smtps://`.
    smtp_url: SmtpUrl | None = None
    # The sender, such as `Jam <hello@example.com>`.
    mail_from: Annotated[str, AfterValidator(_sender)] | None = None
    # Where mail is written in development mode without SMTP.
    mail_dir: Path = Path(".coinslot/mail")
    # A folder of templates that replace those that ship.
    mail_templates: DirectoryPath | None = None
    # Where to mail news of support requests.
    support_email: Annotated[str, AfterValidator(mailbox)] | None = None
    # Private networks, in CIDR form, that webhooks may reach. Development mode adds loopback.
    webhook_networks: Listed[IPv4Network | IPv6Network] = Field(default_factory=list)
    # Private networks that users' URLs may reach. Webhooks may reach them too.
    allowed_networks: Listed[IPv4Network | IPv6Network] = Field(default_factory=list)

    @property
    def networks_open_to_webhooks(self) -> list[IPv4Network | IPv6Network]:
        loopback = _LOOPBACK if self.development else ()
        return [*self.webhook_networks, *self.allowed_networks, *loopback]

    @model_validator(mode="after")
    def _mail_has_a_sender(self) -> Self:
        if self.smtp_url and not self.mail_from:
            raise ValueError("need COINSLOT_MAIL_FROM beside COINSLOT_SMTP_URL")
        return self
