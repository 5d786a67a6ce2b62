import os
import signal

import pytest

from coinslot.chassis.db.database import Database, advisory_lock
from tests.billing_ledger.payments.market import CHECKOUT, HOBBY, WELCOME, reaches
from tests.clock import eventually
from tests.fakes.stripe.server import hanging, post_event
from tests.processes import Up, coinslot
from tests.stack import ok


@pytest.mark.long
async def test_a_kill_between_storing_and_processing_loses_nothing(stripe, tmp_path):
    await coinslot("stripe", "sync", **stripe.environment)
    async with Up(tmp_path / "data", **stripe.environment) as up:
        user = await up.sign_in()
        pack, _ = [
            stripe.pay(ok(await user.post(CHECKOUT, json={"product": product}))["session_id"])
            for product in ("gpu_10_minutes", "hobby_monthly")
        ]
        url = up.environment["COINSLOT_DATABASE_URL"]
        async with Database(url, "billing-ledger") as database:
            # One lane of the worker is held at Stripe, and the other inside its transaction.
            stripe.faults.append(hanging)
            async with database.transaction() as tx:
                await advisory_lock(tx, f"purchase:stripe:{pack['id']}")
                for event in stripe.take_events():
                    ok(await post_event(up.http, event))
                await eventually(lambda: database.fetch("SELECT FROM pg_locks WHERE NOT granted"))
                killed = up.pid_of("billing-ledger")
                os.kill(killed, signal.SIGKILL)
            stripe.faults.clear()
            assert await database.fetch("SELECT FROM purchases") == []
            # As if the dead worker's leases had run out.
            await database.fetch("UPDATE inbox SET due_at = now()")

            async def all_done():
                return not await database.fetch("SELECT FROM inbox WHERE status <> 'done'")

            await eventually(all_done, timeout=60)

        async def entitlement_has_reconnected():
            return (await user.get("/api/v1/users/me/billing")).is_success

        await eventually(entitlement_has_reconnected)
        await reaches(user, "hobby", WELCOME + HOBBY + 600)
