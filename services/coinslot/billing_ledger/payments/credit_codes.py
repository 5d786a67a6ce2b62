"""Codes that give credit with no payment. Each redemption is a purchase, at a price of nothing."""

import re
import secrets
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase
from coinslot.billing_ledger.payments.tables import credit_codes
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_first
from coinslot.chassis.errors import Conflict, Forbidden, Invalid, NotFound

# No two of these look alike.
_ALPHABET = "ABCDEFGHJKMNPQRSTUVWXYZ23456789"


class NoSuchCode(NotFound):
    default_detail = "There is no such code."


class CodeTaken(Conflict):
    code = "CODE_TAKEN"
    default_detail = "That code exists already."


class CodeExpired(Conflict):
    code = "CODE_EXPIRED"
    default_detail = "This code has expired."


class CodeUsedUp(Conflict):
    code = "CODE_USED_UP"
    default_detail = "This code has been used as often as it can be."


class AlreadyRedeemed(Conflict):
    code = "CODE_ALREADY_REDEEMED"
    default_detail = "You have already redeemed this code."


class SignInNeeded(Forbidden):
    """Guests cost nothing to make, so one person could redeem a code any number of times."""

    code = "SIGN_IN_NEEDED"
    default_detail = "Sign in to redeem a code."


def _canonical(typed: str) -> str:
    """A phone's keyboard may have made a hyphen a dash, or the letters full-width."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", typed)).upper()


@dataclass(frozen=True)
class CreditCode:
    id: UUID
    code: str
    # Thousandths, by unit.
    credits: Mapping[str, int]
    expires_at: datetime | None
    max_redemptions: int | None
    redemptions: int


@dataclass(frozen=True)
class CreditCodes:
    deps: PaymentDependencies

    async def create(
        self,
        typed: str,
        credits_milli: Mapping[str, int],
        expires_at: datetime | None,
        max_redemptions: int | None,
    ) -> CreditCode:
        code = _canonical(typed) if typed else "".join(secrets.choice(_ALPHABET) for _ in range(12))
        if not re.fullmatch(r"[A-Z0-9]{4,64}", code):
            raise Invalid("code must have from 4 to 64 letters and digits.", field="code")
        if expires_at and expires_at <= self.deps.clock.now():
            raise Invalid("expires_at must be in the future.", field="expires_at")
        new = insert(credit_codes).values(
            code=code, credits=credits_milli, expires_at=expires_at, max_redemptions=max_redemptions
        )
        async with self.deps.database.transaction() as tx:
            made = await fetch_first(
                tx, CreditCode, new.on_conflict_do_nothing().returning(credit_codes)
            )
        if made is None:
            raise CodeTaken
        return made

    async def list(self, page: Page) -> tuple[Sequence[CreditCode], str]:
        async with self.deps.database.transaction() as tx:
            return await page.fetch(tx, CreditCode, credit_codes.select(), credit_codes.c.position)

    async def end(self, code_id: UUID) -> CreditCode:
        at_the_latest = sa.func.least(credit_codes.c.expires_at, self.deps.clock.now())
        ending = credit_codes.update().filter_by(id=code_id).values(expires_at=at_the_latest)
        async with self.deps.database.transaction() as tx:
            ended = await fetch_first(tx, CreditCode, ending.returning(credit_codes))
        if ended is None:
            raise NoSuchCode
        return ended

    async def redeem(self, user_id: UUID, typed: str) -> Purchase:
        now, purchases = self.deps.clock.now(), self.deps.purchases
        locked = credit_codes.select().filter_by(code=_canonical(typed)).with_for_update()
        async with self.deps.database.transaction() as tx:
            if await guests.is_guest(tx, user_id):
                raise SignInNeeded
            code = await fetch_first(tx, CreditCode, locked)
            if code is None:
                raise NoSuchCode
            key = f"{code.id}:{user_id}"
            if await purchases.find(tx, Provider.CODE, key):
                raise AlreadyRedeemed
            if code.expires_at and code.expires_at <= now:
                raise CodeExpired
            if code.redemptions == code.max_redemptions:
                raise CodeUsedUp
            counted = credit_codes.update().values(redemptions=code.redemptions + 1)
            await tx.execute(counted.filter_by(id=code.id))
            purchase = Purchase(Provider.CODE, key, user_id, now, goods=Goods(code.credits))
            await purchases.record(tx, purchase)
        return purchase
