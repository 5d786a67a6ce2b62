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

from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase
from coinslot.billing_ledger.payments.tables import credit_codes
from coinslot.billing_ledger.payments.till import Till
from coinslot.chassis.db.database import Row
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Conflict, Invalid, NotFound

Code = Row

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


def _canonical(typed: str) -> str:
    """A phone's keyboard may have made a hyphen a dash, or the letters full-width."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", typed)).upper()


@dataclass(frozen=True)
class CreditCodes:
    till: Till

    async def create(
        self,
        typed: str,
        credits_milli: Mapping[str, int],
        expires_at: datetime | None,
        max_redemptions: int | None,
    ) -> Code:
        code = _canonical(typed) if typed else "".join(secrets.choice(_ALPHABET) for _ in range(12))
        if not re.fullmatch(r"[A-Z0-9]{4,64}", code):
            raise Invalid("code must have from 4 to 64 letters and digits.", field="code")
        if expires_at and expires_at <= self.till.clock.now():
            raise Invalid("expires_at must be in the future.", field="expires_at")
        new = insert(credit_codes).values(
            code=code, credits=credits_milli, expires_at=expires_at, max_redemptions=max_redemptions
        )
        async with self.till.database.transaction() as tx:
            made = (await tx.execute(new.on_conflict_do_nothing().returning(credit_codes))).first()
        if made is None:
            raise CodeTaken
        return made

    async def list(self, page: Page) -> tuple[Sequence[Code], str]:
        position = credit_codes.c.position
        query = credit_codes.select().where(position < page.before).order_by(position.desc())
        async with self.till.database.transaction() as tx:
            codes = (await tx.execute(query.limit(page.rows_to_read))).all()
        return page.cut(codes, lambda code: code.position)

    async def end(self, code_id: UUID) -> Code:
        at_the_latest = sa.func.least(credit_codes.c.expires_at, self.till.clock.now())
        ending = credit_codes.update().filter_by(id=code_id).values(expires_at=at_the_latest)
        async with self.till.database.transaction() as tx:
            ended = (await tx.execute(ending.returning(credit_codes))).first()
        if ended is None:
            raise NoSuchCode
        return ended

    async def redeem(self, user_id: UUID, typed: str) -> Purchase:
        now, purchases = self.till.clock.now(), self.till.purchases
        locked = credit_codes.select().filter_by(code=_canonical(typed)).with_for_update()
        async with self.till.database.transaction() as tx:
            code = (await tx.execute(locked)).first()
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
