"""The endpoints that an administrator has added, and the secrets that sign for each."""

import base64
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.records import fetch_all, fetch_first
from coinslot.chassis.errors import Conflict, NotFound
from coinslot.chassis.security import addresses
from coinslot.chassis.security.sealing import Sealer
from coinslot.notifier.webhooks.deliveries import Status
from coinslot.notifier.webhooks.payloads import EventType
from coinslot.notifier.webhooks.tables import deliveries, endpoints, secrets

MAX_ENDPOINTS = 20
# Each secret in use adds a signature to every request.
MAX_SECRETS = 5

_SECRET_BYTES = 32


class NoSuchWebhook(NotFound):
    default_detail = "There is no such webhook."


class WebhookExists(Conflict):
    code = "WEBHOOK_EXISTS"


class WebhookLimitReached(Conflict):
    code = "WEBHOOK_LIMIT_REACHED"


@dataclass(frozen=True)
class Endpoint:
    id: UUID
    url: str
    types: list[str]
    disabled: bool
    created_at: datetime
    # How many of its deliveries have each status.
    pending: int
    failed: int


def _count(status: Status) -> sa.Label[int]:
    its = (deliveries.c.endpoint_id == endpoints.c.id) & (deliveries.c.status == status)
    return sa.select(sa.func.count()).where(its).scalar_subquery().label(status.value)


_WITH_COUNTS = sa.select(endpoints, _count(Status.PENDING), _count(Status.FAILED))


@dataclass(frozen=True)
class Endpoints:
    database: Database
    sealer: Sealer
    networks: addresses.Networks
    clock: Clock

    async def add(self, url: str, types: Sequence[EventType]) -> tuple[UUID, str]:
        """The new endpoint's id and secret."""
        addresses.check_literal(addresses.host_of(url, "url"), "url", self.networks)
        new_id = uuid4()
        async with self.database.transaction() as tx:
            await advisory_lock(tx, "webhook_endpoints")
            if same := await tx.scalar(sa.select(endpoints.c.id).filter_by(url=url)):
                raise WebhookExists(f"Webhook {same} has this url. Rotate it for a new secret.")
            if len((await tx.scalars(sa.select(endpoints.c.id))).all()) >= MAX_ENDPOINTS:
                raise WebhookLimitReached(f"There can be {MAX_ENDPOINTS} webhooks. Remove one.")
            row = {"id": new_id, "url": url, "types": types, "created_at": self.clock.now()}
            await tx.execute(endpoints.insert(), row)
            return new_id, await self._add_secret(tx, new_id)

    async def all(self) -> list[Endpoint]:
        async with self.database.transaction() as tx:
            return await fetch_all(tx, Endpoint, _WITH_COUNTS.order_by(endpoints.c.position))

    async def remove(self, endpoint_id: UUID) -> Endpoint:
        async with self.database.transaction() as tx:
            removed = await _lock(tx, endpoint_id)
            await tx.execute(endpoints.delete().filter_by(id=endpoint_id))
        return removed

    async def rotate(self, endpoint_id: UUID, overlap: timedelta) -> str:
        """Every earlier secret gets the overlap, so a repeat keeps the one that the server has."""
        now, its = self.clock.now(), secrets.c.endpoint_id == endpoint_id
        async with self.database.transaction() as tx:
            await _lock(tx, endpoint_id)
            # PostgreSQL's `least` ignores a null.
            expires_at = sa.func.least(secrets.c.expires_at, now + overlap)
            earlier = await tx.execute(secrets.update().where(its).values(expires_at=expires_at))
            expired = await tx.execute(secrets.delete().where(its, secrets.c.expires_at <= now))
            if earlier.rowcount - expired.rowcount >= MAX_SECRETS:
                raise WebhookLimitReached(
                    f"{MAX_SECRETS} secrets are in use. Wait, or rotate with an overlap of 0."
                )
            return await self._add_secret(tx, endpoint_id)

    async def secrets_in_use(self, tx: Transaction, endpoint_id: UUID) -> list[str]:
        """The newest first."""
        in_use = secrets.c.expires_at.is_(None) | (secrets.c.expires_at > self.clock.now())
        query = sa.select(secrets.c.sealed).where(secrets.c.endpoint_id == endpoint_id, in_use)
        found = await tx.scalars(query.order_by(secrets.c.position.desc()))
        return [self.sealer.open(sealed).decode() for sealed in found]

    async def _add_secret(self, tx: Transaction, endpoint_id: UUID) -> str:
        secret = b"whsec_" + base64.b64encode(os.urandom(_SECRET_BYTES))
        row = {"endpoint_id": endpoint_id, "sealed": self.sealer.seal(secret)}
        await tx.execute(secrets.insert(), row)
        return secret.decode()


async def _lock(tx: Transaction, endpoint_id: UUID) -> Endpoint:
    query = _WITH_COUNTS.where(endpoints.c.id == endpoint_id).with_for_update(key_share=True)
    if endpoint := await fetch_first(tx, Endpoint, query):
        return endpoint
    raise NoSuchWebhook
