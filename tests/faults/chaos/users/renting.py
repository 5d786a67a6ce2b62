"""Customers who rent a slot, change its plan, and give it up after their month has ended."""

import asyncio
import time

from tests.fakes.stripe import cards
from tests.faults.chaos.auditor.invoices import MINIMUM_CENTS, MONTHLY_CENTS, Change, Rental
from tests.faults.chaos.users.app import Surprise

_RESOURCES = "/api/v1/resources"
_MONTH_ENDS_IN_SECONDS = 12
# A request that a frozen replica still holds must not rent a second slot after the first is gone.
_LEAST_RENTAL_SECONDS = 15


async def _rent(app):
    scene, stripe = app.scene, app.scene.outside.stripe
    await scene.staff.approve(await app.sign_in())
    page = (await app.call("POST", "/api/v1/invoicing/card"))["url"]
    cards.finish(stripe, page)
    scene.notify()
    months = await scene.staff.end_month_soon(app, _MONTH_ENDS_IN_SECONDS)
    rental = app.diary.rental = Rental(stripe.get(page.rpartition("/")[2])["customer"], months)

    async def change(path, plan, status, expected=(200,)):
        asked_at = time.time()
        reply = await app.call("POST", path, expected, json={"plan": plan} if plan else {})
        if reply.get("code") == "SOLD_OUT":
            raise Surprise("no slot was for rent, though the last renter had given theirs up")
        while (slot := (await app.call("GET", _RESOURCES))["resources"][0])["status"] != status:
            await app.wait(0.3)
        rental.changes.append(Change(asked_at, time.time(), MONTHLY_CENTS.get(plan, 0)))
        return f"{_RESOURCES}/{slot['id']}"

    first, second = app.random.sample([*MONTHLY_CENTS], 2)
    # After a lost reply, the repeat is told that the user has a slot already.
    slot = await change(_RESOURCES, first, "active", (200, 201, 202, 409))
    leaves_at = max(time.time() + _LEAST_RENTAL_SECONDS, months[1] + 1)
    await app.wait(6)
    await change(f"{slot}/plan", second, "active")
    await asyncio.sleep(leaves_at - time.time())
    await change(f"{slot}/deactivate", None, "inactive")
    return rental.cents_due(*months[:2])[0] >= MINIMUM_CENTS


ACTIVITIES = {"rented slot, invoiced": _rent}
