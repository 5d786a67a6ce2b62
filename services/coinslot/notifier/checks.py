"""For `coinslot doctor`."""

from collections.abc import Iterator

from coinslot.chassis.checks import Check
from coinslot.chassis.errors import SetupError
from coinslot.notifier.mail import transports
from coinslot.notifier.settings import Settings


def checks(settings: Settings) -> Iterator[Check]:
    async def mail() -> str:
        if settings.smtp_url:
            await transports.Smtp(settings.smtp_url.get_secret_value()).greet()
            return "the server lets us in"
        if not settings.development:
            raise SetupError(transports.HOW_TO_CONFIGURE)
        return f"is written to {settings.mail_dir}"

    yield Check("mail", mail, "Check COINSLOT_SMTP_URL and its password.")
