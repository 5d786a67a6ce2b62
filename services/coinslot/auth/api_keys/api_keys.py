"""A key is a long random secret, of which we keep the hash. It is traded for ordinary tokens."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.auth.v1.api_keys_pb2 import ApiKey, NewApiKey
from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.accounts import users
from coinslot.auth.accounts.enrolment import require_active
from coinslot.auth.api_keys.scopes import scopes_covered
from coinslot.auth.sign_ins import sign_ins
from coinslot.auth.sign_ins.sign_ins import Holder, SignIns
from coinslot.auth.tables import api_keys
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.db.records import Columns, fetch_all, fetch_first, fetch_one
from coinslot.chassis.errors import Conflict, Invalid, NotFound, Unauthenticated
from coinslot.chassis.rpc.wire import timestamp

MAX_KEYS = 100

# So that a scanner for leaked secrets can know one.
_MARK = "csk_"
_SHOWN_CHARACTERS = 10


class ApiKeyRefused(Unauthenticated):
    code = "API_KEY_INVALID"
    default_detail = "api_key is not known, has expired, or was revoked."


class TooManyKeys(Conflict):
    code = "TOO_MANY_KEYS"
    default_detail = f"There are already {MAX_KEYS} keys. Revoke one first."


@dataclass
class ApiKeys:
    """Where `user_id` is None, the keys are the operator's credentials."""

    sign_ins: SignIns
    clock: Clock

    async def create(
        self,
        tx: Transaction,
        user_id: UUID | None,
        name: str,
        expires_at: datetime | None,
        rpcs: list[str] | None = None,
    ) -> NewApiKey:
        if expires_at and expires_at <= self.clock.now():
            raise Invalid("expires_at must be in the future.", field="expires_at")
        await advisory_lock(tx, f"api_keys:{user_id}")
        if len(await self.of(tx, user_id)) >= MAX_KEYS:
            raise TooManyKeys
        secret = _MARK + secrets.token_hex(24)
        key = api_keys.insert().values(
            id=uuid4(),
            user_id=user_id,
            rpcs=rpcs,
            name=name.strip(),
            prefix=secret[:_SHOWN_CHARACTERS],
            digest=_digest(secret),
            created_at=self.clock.now(),
            expires_at=expires_at,
        )
        created = await fetch_one(tx, _described, key.returning(api_keys))
        return NewApiKey(api_key=secret, key=created)

    async def of(self, tx: Transaction, user_id: UUID | None) -> list[ApiKey]:
        query = sa.select(api_keys).filter_by(user_id=user_id).order_by(api_keys.c.position.desc())
        return await fetch_all(tx, _described, query)

    async def revoke(self, tx: Transaction, user_id: UUID | None, key_id: UUID) -> ApiKey:
        delete = api_keys.delete().filter_by(id=key_id, user_id=user_id).returning(api_keys)
        revoked = await fetch_first(tx, _described, delete)
        if revoked is None:
            raise NotFound("There is no such key.")
        await sign_ins.end(tx, holder_id=user_id or key_id, api_key_id=key_id)
        return revoked

    async def exchange(self, tx: Transaction, secret: str) -> SignIn:
        now, digest = self.clock.now(), _digest(secret.strip())
        # The user's row is locked before the key's, as everywhere.
        user_id = await tx.scalar(sa.select(api_keys.c.user_id).filter_by(digest=digest))
        user = await users.find(tx, id=user_id) if user_id else None
        used = api_keys.update().filter_by(digest=digest).values(last_used_at=now)
        key = (await tx.execute(used.returning(api_keys))).first()
        if key is None or (key.expires_at and key.expires_at <= now):
            raise ApiKeyRefused
        if user:
            require_active(user)
        holder = Holder(key.user_id or key.id, sign_ins.API_KEY, key.id, key.rpcs, key.expires_at)
        return await self.sign_ins.start(tx, holder)


def _digest(secret: str) -> bytes:
    # A fast hash is enough for 192 random bits.
    return hashlib.sha256(secret.encode()).digest()


def _described(row: Columns) -> ApiKey:
    return ApiKey(
        id=str(row["id"]),
        name=row["name"],
        prefix=row["prefix"],
        rpcs=row["rpcs"],
        scopes=scopes_covered(row["rpcs"] or ()),
        created_at=timestamp(row["created_at"]),
        expires_at=timestamp(row["expires_at"]),
        last_used_at=timestamp(row["last_used_at"]),
    )
