"""The rate limits that administrators set. The chassis of each service applies them."""

import re

import sqlalchemy as sa

from coinslot.api.auth.v1.policy_pb2 import RateLimit
from coinslot.auth.tables import rate_limits
from coinslot.catalog import Catalog
from coinslot.chassis import contract
from coinslot.chassis.contract import Rpc
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.errors import Contradictory, Invalid, NotFound


def defaults() -> list[RateLimit]:
    routed = [rpc for rpc in contract.rpcs().values() if rpc.route]
    limits = [
        RateLimit(route=str(rpc.route), per_minute=rpc.per_minute or contract.DEFAULT_PER_MINUTE)
        for rpc in routed
    ]
    return sorted(limits, key=lambda limit: limit.route.split()[::-1])


async def overrides(tx: Transaction) -> list[RateLimit]:
    rows = await tx.execute(sa.select(rate_limits).order_by("route", "tier"))
    return [RateLimit(**row) for row in rows.mappings()]


def checked(catalog: Catalog, route: str, tier: str, per_minute: int) -> RateLimit:
    rpc, tier = _rpc_at(route), tier.strip().lower()
    if route.strip() and rpc is None:
        raise Invalid("route must be one of ours, such as GET /credits/balance.", field="route")
    if tier and tier not in catalog.tiers:
        raise Invalid(f"tier must be one of {', '.join(catalog.tiers)}.", field="tier")
    if tier and rpc and rpc.access.public:
        raise Contradictory("tier can't be set for a public route, which counts by address.")
    return RateLimit(route=str(rpc.route) if rpc else "", tier=tier, per_minute=per_minute)


async def put(tx: Transaction, limit: RateLimit) -> RateLimit | None:
    """The limit that it replaces."""
    replaced = await _take(tx, limit.route, limit.tier)
    row = {"route": limit.route, "tier": limit.tier, "per_minute": limit.per_minute}
    await tx.execute(rate_limits.insert().values(**row))
    return replaced


async def clear(tx: Transaction, route: str, tier: str) -> RateLimit:
    """Remove a limit, even that of a route or a tier that no longer exists."""
    rpc = _rpc_at(route)
    cleared = await _take(tx, str(rpc.route) if rpc else route.strip(), tier.strip().lower())
    if cleared is None:
        raise NotFound("No limit is set for that route and tier.")
    return cleared


async def _take(tx: Transaction, route: str, tier: str) -> RateLimit | None:
    await advisory_lock(tx, "rate_limits")
    delete = rate_limits.delete().filter_by(route=route, tier=tier).returning(rate_limits)
    row = (await tx.execute(delete)).mappings().first()
    return RateLimit(**row) if row else None


def _rpc_at(route: str) -> Rpc | None:
    routed = {_shape(str(rpc.route)): rpc for rpc in contract.rpcs().values() if rpc.route}
    return routed.get(_shape(route))


def _shape(route: str) -> str:
    """Less its letter case, its spacing and the names of its variables."""
    return re.sub(r"\{[^}]*\}", "{}", " ".join(route.lower().split()))
