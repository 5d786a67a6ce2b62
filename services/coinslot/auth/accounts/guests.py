"""Makes guests, rations their credit, and erases those who never paid and never came back."""

import ipaddress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.api.auth.v1.events_pb2 import GuestChanged
from coinslot.api.payments.v1.guests_pb2 import FindBuyersRequest
from coinslot.auth import tables
from coinslot.auth.accounts import users
from coinslot.auth.accounts.attempts import count_attempt
from coinslot.auth.accounts.enrolment import Enrolment
from coinslot.auth.accounts.lifecycle import Lifecycle
from coinslot.auth.accounts.users import User
from coinslot.auth.settings import Settings
from coinslot.auth.sign_ins.sign_ins import GUEST, Holder
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.rpc.rate_limits import network_of
from coinslot.chassis.telemetry import metrics

# One person can get a whole IPv6 /48, but a carrier also puts many phones in one. So a /48 counts
# as this many networks.
NETWORKS_IN_A_SITE = 10

_DAY = timedelta(days=1)
_ERASE_BATCH = 200

_refused = metrics.counter(
    "coinslot.guests.credit_refused", "New guests who got no guest credit, by the limit reached."
)


@dataclass(frozen=True)
class Guests:
    database: Database
    enrolment: Enrolment
    lifecycle: Lifecycle
    settings: Settings
    # Whether the catalog has any guest credit.
    offers_credit: bool
    clock: Clock

    async def create(self, address: str) -> SignIn:
        """Over a limit the guest is still made, without credit, so that they can buy."""
        enrolment, sign_in_id = self.enrolment, uuid4()
        async with self.database.transaction() as tx:
            guest = await users.create(tx, self.clock.now(), guest=True)
            row = {"id": guest.id, "sign_in_id": sign_in_id, "account_id": guest.id}
            await tx.execute(tables.guests.insert().values(row))
            tokens = await enrolment.sign_ins.start(tx, Holder(guest.id, GUEST), sign_in_id)
            made = GuestChanged(user_id=str(guest.id))
            await enrolment.outbox.publish(tx, made)
            due = self.offers_credit and await self._count_credit(tx, address)
            identified = await enrolment.announce(tx, guest, "", guest_credit=due)
        await enrolment.tell_billing(made)
        await enrolment.enrol(identified)
        return tokens

    async def erase_idle(self) -> None:
        """Billing is asked each time, so nobody is erased while it is down."""
        while idle := await self._idle_ids():
            asked = FindBuyersRequest(user_ids=map(str, idle))
            buyers = set(map(UUID, (await self.enrolment.billing.FindBuyers(asked)).user_ids))
            async with self.database.transaction() as tx:
                # Asked again under the lock, because a guest may have come back meanwhile.
                still_idle = self._idle().where(tables.users.c.id.in_(idle))
                locked = await fetch_all(tx, User, still_idle.with_for_update(skip_locked=True))
                if not locked:
                    return
                for guest in locked:
                    if guest.id in buyers:
                        kept = tables.guests.update().filter_by(id=guest.id)
                        await tx.execute(kept.values(has_paid=True))
                    else:
                        await self.lifecycle.delete(tx, guest)

    async def _idle_ids(self) -> list[UUID]:
        async with self.database.transaction() as tx:
            return list(await tx.scalars(self._idle().with_only_columns(tables.users.c.id)))

    def _idle(self) -> sa.Select[*tuple[Any, ...]]:
        user, guest, sign_in = tables.users.c, tables.guests.c, tables.sign_ins.c
        cutoff = self.clock.now() - timedelta(days=self.settings.guest_idle_days)
        paid = sa.exists().where(guest.id == user.id, guest.has_paid)
        seen = sa.exists().where(sign_in.holder_id == user.id, sign_in.refreshed_at > cutoff)
        idle = tables.users.select().where(user.guest, user.created_at <= cutoff, ~paid, ~seen)
        return idle.order_by(user.created_at).limit(_ERASE_BATCH)

    async def _count_credit(self, tx: Transaction, address: str) -> bool:
        """The narrowest limit comes first, so that one network can't use up a wider one."""
        network, each = network_of(address), self.settings.guest_credits_per_network
        limits = [("network", network, each)]
        if ":" in network:
            site = ipaddress.IPv6Network(network).supernet(new_prefix=48)
            limits.append(("site", str(site), each * NETWORKS_IN_A_SITE))
        limits.append(("deployment", "", self.settings.guest_credits_per_day))
        for limit, name, most in limits:
            subject = self.enrolment.secret.derive(f"guest credit {limit}", name)
            if await count_attempt(tx, self.clock.now(), _DAY, subject) > most:
                _refused.add(1, {"limit": limit})
                return False
        return True
