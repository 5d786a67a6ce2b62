"""Limits on guesses and on mail. They count by address, whether or not it has an account."""

import math
from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa

from coinslot.auth.accounts.attempts import count_attempt
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.tables import attempts
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.errors import RateLimited
from coinslot.chassis.rpc.rate_limits import network_of

WINDOW = timedelta(minutes=15)
# The lower limit is per network, so that one stranger can't lock an owner out.
GUESSES_FROM_ONE_NETWORK = 10
GUESSES_IN_ALL = 50
MAIL_WINDOW = timedelta(hours=1)
MAILS = 5

_ANYWHERE = ""


class TooManyGuesses(RateLimited):
    code = "TOO_MANY_ATTEMPTS"

    def __init__(self, wait_seconds: int) -> None:
        detail = f"Too many wrong passwords. Try again in {math.ceil(wait_seconds / 60)} min."
        super().__init__(detail, retry_after_seconds=wait_seconds)


@dataclass
class Throttle:
    secret: RootSecret
    clock: Clock

    async def guess(self, tx: Transaction, account: str, address: str, *, right: bool) -> None:
        """Refuse any guess after too many wrong ones. A wrong one counts only if `tx` commits.

        A right one clears nothing: the guesser may have an account of their own at the address.
        """
        subject, now = self.secret.derive("guesses", account), self.clock.now()
        limits = {network_of(address): GUESSES_FROM_ONE_NETWORK, _ANYWHERE: GUESSES_IN_ALL}
        await advisory_lock(tx, subject)
        counts = sa.select(attempts).filter_by(subject=subject).where(attempts.c.resets_at > now)
        rows = await tx.execute(counts.where(attempts.c.network.in_(limits)))
        if spent := [row.resets_at for row in rows if row.made >= limits[row.network]]:
            raise TooManyGuesses(math.ceil((max(spent) - now).total_seconds()))
        if not right:
            for network in limits:
                await count_attempt(tx, now, WINDOW, subject, network)

    async def forgive(self, tx: Transaction, account: str) -> None:
        await tx.execute(
            attempts.delete().filter_by(subject=self.secret.derive("guesses", account))
        )

    async def may_mail(self, tx: Transaction, purpose: str, mailbox: str) -> bool:
        subject = self.secret.derive(f"mail {purpose}", mailbox)
        return await count_attempt(tx, self.clock.now(), MAIL_WINDOW, subject, _ANYWHERE) <= MAILS
