"""A sign-in is one family of tokens: it starts, is refreshed, and ends for all of them at once.

A refresh token is the sign-in's id and a count, stamped. So one row recognises every token that
the family ever had, and a retry can be given the very token that was lost.
"""

import logging
from dataclasses import asdict, dataclass, fields
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.settings import Settings
from coinslot.auth.sign_ins.signing import SigningKeys
from coinslot.auth.tables import revocations, sign_ins
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Forbidden, Unauthenticated
from coinslot.chassis.rpc.gate import TokenRevoked
from coinslot.chassis.security.access import Caller
from coinslot.chassis.security.credentials import OPERATOR

log = logging.getLogger(__name__)

ADMIN = "admin"
API_KEY = "api_key"
GUEST = "guest"

RETRY_WINDOW = timedelta(seconds=10)
# Of one user, and again of each of their API keys. One more ends the longest unused.
MAX_SIGN_INS = 200
# A guest has no other way back to what they bought. One who bought nothing is erased much sooner.
_GUEST_UNUSED_FOR = timedelta(days=3650)


class RefreshTokenRefused(Unauthenticated):
    code = "REFRESH_TOKEN_INVALID"
    default_detail = "refresh_token is not valid any more. Sign in again."


class OwnerNeeded(Forbidden):
    code = "OWNER_NEEDED"
    default_detail = "This needs the user's own sign-in, and not an API key or an administrator's."


@dataclass(frozen=True)
class Holder:
    """Who is signed in, and how: a user, an administrator, or with `rpcs`, a credential."""

    holder_id: UUID
    method: str
    api_key_id: UUID | None = None
    rpcs: list[str] | None = None
    # No token outlives this.
    ends_at: datetime | None = None

    def at_most(self, moment: datetime) -> datetime:
        return min(moment, self.ends_at or moment)


@dataclass
class SignIns:
    database: Database
    keys: SigningKeys
    secret: RootSecret
    settings: Settings
    clock: Clock

    async def start(
        self, tx: Transaction, holder: Holder, sign_in_id: UUID | None = None
    ) -> SignIn:
        """The caller has locked the holder's row, so that no suspension can miss this sign-in."""
        surplus = (
            sa.select(sign_ins.c.id)
            .filter_by(holder_id=holder.holder_id, api_key_id=holder.api_key_id)
            .order_by(sign_ins.c.refreshed_at.desc())
            .offset(MAX_SIGN_INS - 1)
        )
        await _end(tx, sign_ins.c.id.in_(surplus))
        sign_in_id = sign_in_id or uuid4()
        row = asdict(holder) | self._renewal(holder, generation=0)
        await tx.execute(sign_ins.insert().values(id=sign_in_id, **row))
        return await self._tokens(tx, sign_in_id, holder, 0, row["tokens_expire_at"])

    async def refresh(self, refresh_token: str) -> SignIn:
        sign_in_id, generation = self._read(refresh_token)
        async with self.database.transaction() as tx:
            found = sa.select(sign_ins).filter_by(id=sign_in_id).with_for_update()
            row, now = (await tx.execute(found)).first(), self.clock.now()
            if row is None or now >= row.expires_at:
                raise RefreshTokenRefused
            holder = Holder(*(getattr(row, field.name) for field in fields(Holder)))
            if generation == row.generation - 1 and now - row.refreshed_at <= RETRY_WINDOW:
                until = holder.at_most(row.refreshed_at + self._token_lifetime(holder))
                until = min(until, row.tokens_expire_at)
                return await self._tokens(tx, sign_in_id, holder, row.generation, until)
            # A later one than we know of means that the database was restored from a backup.
            if generation >= _oldest_accepted(holder.method, row.generation):
                renewal = self._renewal(holder, generation + 1)
                until = renewal["tokens_expire_at"]
                # The setting may have been lowered since the token before this one.
                renewal["tokens_expire_at"] = max(until, row.tokens_expire_at)
                await tx.execute(sign_ins.update().filter_by(id=sign_in_id).values(**renewal))
                return await self._tokens(tx, sign_in_id, holder, generation + 1, until)
            await end(tx, id=sign_in_id)
        log.warning("a refresh token was used again", extra={"holder_id": str(holder.holder_id)})
        raise RefreshTokenRefused

    async def log_out(self, refresh_token: str, authorization: str) -> None:
        async with self.database.transaction() as tx:
            if refresh_token.strip():
                await end(tx, id=self._read(refresh_token)[0])
            elif sign_in_id := await self.named_by(tx, authorization):
                await end(tx, id=sign_in_id)
            else:
                raise Unauthenticated("Send the access token in Authorization, or refresh_token.")

    async def named_by(self, tx: Transaction, authorization: str) -> UUID | None:
        """The sign-in of an `Authorization` header on a public route, where no gate has read it."""
        claims = await self.keys.read(tx, authorization.partition(" ")[2].strip())
        return UUID(claims["sid"]) if claims else None

    async def sign_in_of(self, tx: Transaction, token: str) -> UUID | None:
        """The sign-in of an access or refresh token. None if the token is forged or out of date.

        The sign-in itself may have ended.
        """
        claims = await self.keys.read(tx, token)
        if not (claims or self.secret.unstamp("refresh", token)):
            return None
        sign_in_id, generation = (UUID(claims["sid"]), 0) if claims else self._read(token)
        if row := (await tx.execute(sa.select(sign_ins).filter_by(id=sign_in_id))).first():
            if claims and claims["exp"] <= self.clock.now().timestamp():
                return None
            if not claims and generation < _oldest_accepted(row.method, row.generation):
                return None
        return sign_in_id

    def _read(self, refresh_token: str) -> tuple[UUID, int]:
        content = self.secret.unstamp("refresh", refresh_token)
        if content is None:
            raise RefreshTokenRefused
        return UUID(bytes=content[:16]), int.from_bytes(content[16:])

    def _token_lifetime(self, holder: Holder) -> timedelta:
        if holder.method == ADMIN:
            return timedelta(seconds=self.settings.admin_session_seconds)
        return timedelta(seconds=self.settings.access_token_seconds)

    def _renewal(self, holder: Holder, generation: int) -> dict[str, Any]:
        now, token_lifetime = self.clock.now(), self._token_lifetime(holder)
        unused_for = timedelta(days=self.settings.refresh_token_days)
        if holder.method == GUEST:
            unused_for = _GUEST_UNUSED_FOR
        return {
            "generation": generation,
            "refreshed_at": now,
            "expires_at": holder.at_most(
                now + (token_lifetime if holder.method == ADMIN else unused_for)
            ),
            "tokens_expire_at": holder.at_most(now + token_lifetime),
        }

    async def _tokens(
        self, tx: Transaction, sign_in_id: UUID, holder: Holder, generation: int, until: datetime
    ) -> SignIn:
        now, holder_id = self.clock.now(), str(holder.holder_id)
        claims: dict[str, Any] = {
            "sub": holder_id,
            "sid": str(sign_in_id),
            "iat": now,
            "exp": until,
        }
        reply = SignIn(user_id=holder_id, expires_in=max(0, round((until - now).total_seconds())))
        if holder.rpcs is not None:
            claims |= {"sub": f"{OPERATOR}:{holder_id}", "rpcs": holder.rpcs}
            reply.user_id = ""
        if holder.method == ADMIN:
            claims |= {"admin": True, "auth_time": int(now.timestamp())}
        else:
            content = sign_in_id.bytes + generation.to_bytes(8)
            reply.refresh_token = self.secret.stamp("refresh", content)
        reply.token = await self.keys.sign(tx, claims)
        return reply


def _oldest_accepted(method: str, latest_generation: int) -> int:
    """A guest may retry a refresh however late, because a lost reply would cost the account."""
    return latest_generation - 1 if method == GUEST else latest_generation


async def method_of(tx: Transaction, sign_in_id: UUID | str | None, holder_id: UUID) -> str | None:
    """How a holder's sign-in began, unless it has ended or is someone else's."""
    found = sa.select(sign_ins.c.method).filter_by(id=sign_in_id, holder_id=holder_id)
    method: str | None = await tx.scalar(found)
    return method


async def require_owner(tx: Transaction, caller: Caller, user_id: UUID) -> None:
    """For what outlasts a sign-in. It asks the database, since the gate can be seconds behind."""
    method = await method_of(tx, caller.sign_in_id, user_id)
    if method is None:
        raise TokenRevoked
    if method in (API_KEY, ADMIN):
        raise OwnerNeeded


async def end(tx: Transaction, **matching: object) -> None:
    """End the sign-ins whose columns have these values."""
    await _end(tx, sa.and_(*(sign_ins.c[name] == value for name, value in matching.items())))


async def _end(tx: Transaction, which: sa.ColumnElement[bool]) -> None:
    ended = sign_ins.delete().where(which).returning(*sign_ins.c["id", "tokens_expire_at"]).cte()
    await tx.execute(revocations.insert().from_select(["sign_in_id", "until"], sa.select(ended)))
