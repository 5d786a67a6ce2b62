import asyncio
import re
from pathlib import Path
from uuid import uuid4

import grpc
import pytest
from dateutil.relativedelta import relativedelta

from coinslot.api.entitlement.v1 import usage_pb2
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.chassis.errors import Invalid, PaymentRequired
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.entitlement.world import give, hold, spend, usage
from tests.session_proxy.phone import Phone
from tests.stack import ok, refusal

GUIDE = Path(__file__).parents[2] / "docs" / "grpc.md"


async def enforcement_off(admin):
    flag = {"name": "billing_enforcement", "enabled": False}
    ok(await admin.post("/api/v1/admin/flags", json=flag))


async def check(stack, user_id, unit, amount):
    request = usage_pb2.CheckUsageRequest(user_id=user_id, unit=unit, amount_milli=amount * 1000)
    return (await stack.stub(UsageServiceStub).CheckUsage(request)).balance.available_milli // 1000


async def test_running_out_names_the_unit_the_need_the_balance_and_the_reset(stack, user):
    holds = [hold(stack, user, " Pages", 120) for _ in range(8)]
    results = await asyncio.gather(*holds, return_exceptions=True)
    assert sum(isinstance(result, str) for result in results) == 4
    assert await check(stack, user.id, "pages", 20) == 20

    with pytest.raises(PaymentRequired) as short:
        await check(stack, user.id, "pages", 21)

    resets_at = stack.clock.now() + relativedelta(months=1)
    facts = {"unit": "pages", "needed_milli": "21000", "available_milli": "20000"}
    assert short.value.facts.items() >= (facts | {"resets_at": resets_at.isoformat()}).items()
    with pytest.raises(Invalid, match="unit must be one of"):
        await hold(stack, user, "gold", 1)
    # Auth's word of this one has not come yet.
    assert await check(stack, str(uuid4()), "pages", 1) == 500


async def test_unlimited_use_is_recorded_and_a_downgrade_under_way_makes_no_debt(
    stack, user, admin
):
    grant_id = await give(admin, user, "enterprise")
    await spend(stack, user, "jobs", 1_000_000)
    jobs = await usage(user, "jobs")
    assert (jobs["unlimited"], jobs["used"], "remaining" in jobs) == (True, 1_000_000, False)

    hold_id = await hold(stack, user, "jobs", 1)
    ok(await admin.delete(f"/api/v1/admin/users/{user.id}/tiers/{grant_id}"))
    ledger = Client(stack, user.id, "jobs")
    await ledger.call("CaptureHold", hold_id=hold_id, amount_milli=3000)

    assert await ledger.standing() == (0, 0, 0)
    assert (await usage(user, "jobs"))["used"] == 1_000_003


async def test_unenforced_work_is_allowed_recorded_and_counted(stack, user, admin, metric):
    counted = metric("coinslot.billing.unenforced", unit="pages")
    await enforcement_off(admin)
    assert await check(stack, user.id, "pages", 700) == 500
    hold_id = await hold(stack, user, "pages", 700, key="k")
    ok(await admin.delete("/api/v1/admin/flags/billing_enforcement"))
    assert metric("coinslot.billing.unenforced", unit="pages") == counted + 1

    assert await hold(stack, user, "pages", 700, key="k") == hold_id
    await Client(stack, user.id).call("CaptureHold", hold_id=hold_id, amount_milli=750_000)

    assert (await usage(user, "pages")).items() >= {"used": 750, "remaining": 0, "debt": 0}.items()
    history = ok(await user.get("/api/v1/credits/history?limit=2"))["entries"]
    assert [(entry["amount"], entry["waived"]) for entry in history] == [(0, 250), (-500, 0)]
    with pytest.raises(PaymentRequired):
        await hold(stack, user, "pages", 1)


async def test_an_unenforced_session_needs_no_credit_and_is_recorded(stack, admin, metric):
    counted = metric("coinslot.billing.unenforced", unit="gpu_seconds")
    await enforcement_off(admin)
    phone = await Phone.warm(stack, credit=5)
    for _ in range(3):
        stack.clock.advance(20)
        await phone.keepalive()
        assert (await phone.status())["billing_state"] == "active"

    assert await phone.close() == 5

    newest = ok(await phone.user.get("/api/v1/credits/history"))["entries"][0]
    assert (newest["waived"], newest["debt"], newest["charge_id"]) == (55, 0, phone.id)
    await eventually(lambda: metric("coinslot.billing.unenforced", unit="gpu_seconds") > counted)


async def test_a_session_spends_the_allowance_first_and_its_402_says_when_more_comes(
    stack, user, admin
):
    await give(admin, user, "hobby")
    phone = Phone(user, ok(await user.post("/jam/warmup"))["session_id"])
    stack.clock.advance(20)
    await phone.keepalive()
    assert await phone.close() == 20
    permanent = "SELECT free_milli FROM grants WHERE user_id = $1 AND amount_milli = 600000"
    assert (await stack.sql("billing-ledger", permanent, user.id))[0][0] == 600_000

    await spend(stack, user, "gpu_seconds", 2370)
    detail = refusal(await user.post("/jam/warmup"), 402)
    assert detail.startswith("A session needs 60 seconds of credit; you have 10. Your allowance")


async def test_the_guides_example_meters_pages(stack, user, admin):
    example = {}
    exec(re.search(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)[1], example)
    asked = {"name": "docs", "scopes": re.findall(r"--scope (\S+)", GUIDE.read_text())}
    issued = ok(await admin.post("/api/v1/admin/credentials", json=asked))
    token = ok(await stack.http.post("/auth/token", json={"api_key": issued["api_key"]}))["token"]
    stored = []

    def full_disk():
        raise OSError

    def accept(document_id, pages, store):
        with grpc.insecure_channel(stack.gateway.addresses["entitlement"]) as channel:
            example["accept_document"](channel, token, user.id, document_id, pages, store)

    for _ in range(2):
        await asyncio.to_thread(accept, "a", 300, lambda: stored.append("a"))
    with pytest.raises(OSError):  # noqa: PT011
        await asyncio.to_thread(accept, "b", 100, full_disk)
    with pytest.raises(grpc.RpcError, match="was released"):
        await asyncio.to_thread(accept, "b", 100, lambda: stored.append("b"))
    with pytest.raises(example["OutOfPages"], match="needs 201 pages; you have 200"):
        await asyncio.to_thread(accept, "c", 201, lambda: stored.append("c"))

    assert stored == ["a"]
    assert (await usage(user, "pages")).items() >= {"used": 300, "held": 0}.items()
