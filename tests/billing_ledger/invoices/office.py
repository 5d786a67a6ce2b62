"""The invoice cycle with no service around them, so that nothing happens until a test does it."""

from contextlib import asynccontextmanager
from datetime import timedelta

from coinslot.billing_ledger.invoices.approvals import CustomerApprovals
from coinslot.billing_ledger.invoices.cycle import InvoiceCycle
from coinslot.billing_ledger.invoices.notices import InvoiceNotices
from coinslot.billing_ledger.resources.rentals import Rentals
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.chassis.db.database import Database
from coinslot.chassis.events.bus import Bus
from coinslot.chassis.events.outbox import Outbox
from tests.clock import ManualClock

PRICES = {"free": 0, "tiny": 7, "small": 30_001, "large": 149_999}
PLANS = {name: {"label": name, "price": f"{minor}e-2"} for name, minor in PRICES.items()}


@asynccontextmanager
async def office(infrastructure, start):
    async with infrastructure.database() as url, Database(url, "billing-ledger") as database:
        clock = ManualClock(start)
        outbox = Outbox(database, Bus(infrastructure.nats_url, "billing-ledger"), clock)
        rentals = Rentals(database, outbox, clock, ReservedSlots(count=10, plans=PLANS))
        cycle = InvoiceCycle(database, outbox, clock, InvoiceNotices(), 50, timedelta(14))
        yield cycle, CustomerApprovals(database, clock, rentals)
