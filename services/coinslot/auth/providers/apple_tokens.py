"""Apple's refresh tokens. We get one at sign-in only to revoke it when the account is deleted."""

import contextlib
import logging
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any
from uuid import UUID

import jwt

from coinslot.auth.providers import web
from coinslot.auth.providers.issuers import Claims
from coinslot.auth.providers.linking import AppleToken
from coinslot.auth.settings import Settings
from coinslot.auth.tables import apple_tokens
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.security.sealing import Sealer
from coinslot.chassis.work.background import backoff, logging_failure

log = logging.getLogger(__name__)

# With the waits below, about a month.
MAX_ATTEMPTS = 720

_FIRST_WAIT = timedelta(seconds=15)
_LONGEST_WAIT = timedelta(hours=1)
_POLL_SECONDS = 2
_LEASE = Lease(apple_tokens.c.retry_at, _FIRST_WAIT, unset_is_due=True)


@dataclass(frozen=True)
class _TokenToRevoke:
    id: UUID
    client_id: str
    sealed_token: bytes = field(repr=False)
    # Counting the attempt that is about to be made.
    attempts: int


@dataclass
class AppleTokens:
    database: Database
    sealer: Sealer
    settings: Settings
    clock: Clock

    async def obtain(self, authorization_code: str, signed_in: Claims) -> AppleToken | None:
        """A failure is logged, and the sign-in goes on: the next one brings another code."""
        if not (authorization_code and self.settings.apple_private_key):
            return None
        audience = signed_in["aud"]
        client_id = audience if isinstance(audience, str) else audience[0]
        grant = {"grant_type": "authorization_code", "code": authorization_code}
        with logging_failure("apple.token"):
            reply = await self._call("token", self.settings.apple_token_url, client_id, grant)
            # The token came straight from Apple, so checking its signature would add nothing.
            granted = jwt.decode(reply["id_token"], options={"verify_signature": False})
            if granted["sub"] != signed_in["sub"]:
                raise UpstreamFailed("apple.token: the code is another user's")
            return AppleToken(client_id, self.sealer.seal(reply["refresh_token"].encode()))
        return None

    async def revoke_next(self) -> None:
        """Revoke one token whose user is gone. Its next attempt is booked before this one."""
        now, columns = self.clock.now(), apple_tokens.c
        deleted, counted = columns.user_id.is_(None), {"attempts": columns.attempts + 1}
        async with self.database.transaction() as tx:
            due = await _LEASE.claim(tx, _TokenToRevoke, now, deleted, limit=1, values=counted)
            for row in due:
                retry_at = now + backoff(row.attempts, _FIRST_WAIT, _LONGEST_WAIT)
                await tx.execute(
                    apple_tokens.update().filter_by(id=row.id).values(retry_at=retry_at)
                )
        if not due:
            await self.clock.sleep(_POLL_SECONDS)
            return
        [row] = due
        if row.attempts > MAX_ATTEMPTS:
            log.error("gave up revoking a deleted user's token at Apple")
        else:
            token = self.sealer.open(row.sealed_token).decode()
            form = {"token": token, "token_type_hint": "refresh_token"}
            with contextlib.suppress(web.GrantRefused):
                await self._call("revoke", self.settings.apple_revoke_url, row.client_id, form)
        async with self.database.transaction() as tx:
            await tx.execute(apple_tokens.delete().filter_by(id=row.id))

    async def _call(
        self, name: str, url: str, client_id: str, form: dict[str, str]
    ) -> dict[str, Any]:
        settings, now = self.settings, self.clock.now()
        claims = {
            "iss": settings.apple_team_id,
            "sub": client_id,
            "aud": "https://appleid.apple.com",
            "iat": now,
            "exp": now + timedelta(minutes=5),
        }
        key = settings.apple_private_key.get_secret_value() if settings.apple_private_key else ""
        secret = jwt.encode(claims, key, "ES256", headers={"kid": settings.apple_key_id})
        client = {"client_id": client_id, "client_secret": secret}
        return await web.call(f"apple.{name}", url, client | form)
