"""A database that turns read-only, and a standby that is promoted."""

from contextlib import asynccontextmanager

import pytest
from pydantic import BaseModel

from coinslot.api.auth.v1.events_pb2 import UserCreated
from coinslot.billing_ledger.payments.inbox import Inbox, NewEntry
from coinslot.billing_ledger.payments.tables import inbox as inbox_table
from coinslot.chassis.db import connections, schema
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import SetupError, Unavailable
from coinslot.chassis.events.consumer import MAX_ATTEMPTS
from tests import stack as in_process
from tests.chassis.standby import ask, primary_and_standby, with_hosts
from tests.clock import ManualClock, eventually
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

pytestmark = pytest.mark.long


class Payment(BaseModel):
    pass


@pytest.fixture(autouse=True)
def short_limits(monkeypatch):
    monkeypatch.setattr(connections, "_READ_ONLY_LIFE_SECONDS", 0.5)


@pytest.fixture
async def servers(tmp_path):
    async with primary_and_standby(tmp_path) as urls:
        yield urls


@asynccontextmanager
async def stack_on(infrastructure, url):
    # This database has a signing key of its own, and any other setting gives it its own gateway.
    settings = {"database_url": url, "trusted_proxy_hops": 7}
    async with in_process.running(infrastructure, ManualClock(), settings, SIGN_IN) as stack:
        yield stack


async def set_read_only(url, value):
    await ask(url, f"ALTER SYSTEM SET default_transaction_read_only = {value}")
    await ask(url, "SELECT pg_reload_conf()")


async def sign_up(stack):
    return await stack.http.post("/auth/guest", json={})


async def signs_up(stack):
    if (reply := await sign_up(stack)).status_code != 200:
        refusal(reply, 503, "UNAVAILABLE")
    return reply.status_code == 200


async def test_services_follow_a_failover_and_serve_reads_meanwhile(
    infrastructure, servers, doctor
):
    primary, standby = servers
    with pytest.raises(SetupError, match="read-only"):
        await schema.migrate(f"{standby}&coinslot_schema_prefix=new_", "auth")

    # The standby is listed first, and the primary is found all the same.
    async with stack_on(infrastructure, with_hosts(standby, primary)) as stack:
        user = await stack.sign_in()

        async def token_is_known():
            return (await user.get("/credits/balance")).status_code == 200

        await eventually(token_is_known)
        welcome = ok(await user.get("/credits/balance"))
        await eventually(lambda: ask(standby, "SELECT count(*) FROM billing_ledger.grants"))

        await set_read_only(primary, "on")
        await eventually(lambda: doctor(stack, "running replica"))
        assert "Promote a standby" in await doctor(stack, "running replica")
        assert "Promote a standby" in await doctor(stack, "PostgreSQL")
        refusal(await sign_up(stack), 503, "UNAVAILABLE")
        assert ok(await user.get("/credits/balance")) == welcome
        assert await doctor(stack, "calls to billing-ledger") is None

        assert await ask(standby, "SELECT pg_promote()")
        await eventually(lambda: signs_up(stack))
        users = "SELECT count(*) FROM auth.users"
        assert await ask(standby, users) > await ask(primary, users)
        assert ok(await user.get("/credits/balance")) == welcome

        async def all_is_well():
            return not await doctor(stack, "running replica")

        await eventually(all_is_well)

    # With one host, which turns read-only in the middle of a payment and later takes writes again.
    async with stack_on(infrastructure, standby) as stack:
        ledger, outcomes = stack.hosts["billing-ledger"], []

        async def handle(_event, delivery):
            try:
                async with ledger.database.transaction() as tx:
                    await delivery.is_first(tx)
            except Exception as error:
                outcomes.append(type(error))
                raise
            outcomes.append("handled")

        inbox, paid = Inbox(ledger.database, ManualClock()), []

        async def demote_and_credit(fact):
            if not paid:
                paid.append(fact)
                await set_read_only(standby, "on")
                await eventually(lambda: doctor(stack, "running replica"))
            async with ledger.database.transaction() as tx:
                await tx.execute(inbox_table.update().values(type="credited"))

        await stack.sign_in()
        inbox.register({"test": demote_and_credit})
        with pytest.raises(Unavailable):
            await inbox.store_and_process(NewEntry("payment", "test", "paid", Payment()))
        ledger.name = "failover"
        ledger.consume(UserCreated, handle)
        await eventually(lambda: len(outcomes) > MAX_ATTEMPTS)
        assert set(outcomes) == {Unavailable}

        await set_read_only(standby, "off")
        await eventually(lambda: "handled" in outcomes)
        await eventually(lambda: signs_up(stack))
        assert await ask(standby, "SELECT count(*) FROM billing_ledger.dead_letters") == 0
        [entry], _ = await inbox.list(Page.of("", 10))
        assert (entry.status, entry.failures) == ("pending", 0)
        assert (await inbox.replay(entry.id)).status == "done"
