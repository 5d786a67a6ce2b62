import asyncio
from datetime import datetime, timedelta

import pytest

from tests.billing_ledger.client import Client

HISTORY = "/api/v1/credits/history"


@pytest.fixture
async def user(stack):
    return await stack.sign_in()


@pytest.fixture
def gpu(stack, user):
    return Client(stack, user.id, "gpu_seconds")


async def read(user, path):
    response = await user.get(path)
    assert response.status_code == 200, response.text
    return response.json()


async def test_the_balance_is_shown_in_minutes_and_whole_seconds(user):
    assert await read(user, "/credits/balance") == {"balance_seconds": 600, "formatted": "10:00"}

    for seconds, formatted in [(7.999, "0:07"), (7500, "125:00"), (0, "0:00"), (1.001, "0:01")]:
        expected = {"balance_seconds": seconds, "formatted": formatted}
        assert (await user.post("/credits/set", json={"seconds": seconds})).json() == expected
        assert await read(user, "/credits/balance") == expected


async def test_the_balance_leaves_out_a_hold_until_it_lapses(stack, user, gpu):
    await gpu.hold(100_000, ttl_seconds=60)
    assert (await read(user, "/credits/balance"))["balance_seconds"] == 500

    stack.clock.advance(60)

    assert (await read(user, "/credits/balance"))["balance_seconds"] == 600


async def test_concurrent_additions_all_count_and_only_for_their_user(stack, user):
    other = await stack.sign_in()

    await asyncio.gather(*(user.post("/credits/add", json={"seconds": 0.1}) for _ in range(10)))

    assert (await read(user, "/credits/balance"))["balance_seconds"] == 601
    assert (await read(other, "/credits/balance"))["balance_seconds"] == 600
    reasons = {entry["reason"] for entry in (await read(other, HISTORY))["entries"]}
    assert reasons == {"welcome", "tier_allowance"}


async def test_setting_the_balance_clears_debt_and_repeats_write_nothing(user, gpu):
    await gpu.debit(700_000, allow_debt=True)

    await asyncio.gather(*(user.post("/credits/set", json={"seconds": 30}) for _ in range(5)))

    assert await gpu.standing() == (30_000, 0, 0)
    entries = (await read(user, f"{HISTORY}?unit=gpu_seconds"))["entries"]
    assert [(entry["kind"], entry["amount"], entry["debt"]) for entry in entries] == [
        ("repayment", 0, -100),
        ("grant", 130, 0),
        ("usage", -100, 100),
        ("usage", -600, 0),
        ("grant", 600, 0),
    ]


async def test_bad_input_is_a_400_that_names_its_field_and_costs_nothing(user):
    bodies = [{}, *({"seconds": s} for s in (-1, 1e300, "NaN", "Infinity", None))]
    cases = [
        *(("seconds", user.post(f"/credits/{v}", json=b)) for v in ("add", "set") for b in bodies),
        ("seconds", user.post("/credits/add", json={"seconds": 0})),
        ("unit", user.get(f"{HISTORY}?unit=gold")),
        ("limit", user.get(f"{HISTORY}?limit=501")),
        ("cursor", user.get(f"{HISTORY}?cursor=nonsense")),
    ]

    for field, call in cases:
        response = await call
        assert (response.status_code, response.json()["detail"].split()[0]) == (400, field)
    assert (await read(user, "/credits/balance"))["balance_seconds"] == 600


async def test_credits_lists_every_unit_with_its_holds_debt_and_dates(stack, user):
    tomorrow = stack.clock.now() + timedelta(days=1)
    pages = Client(stack, user.id)
    await pages.grant(2_000, "expiring", expires_at=tomorrow)
    await pages.grant(5_000, "renewable", "week")
    await pages.hold(1_500)
    await pages.debit(100_250, unit="jobs", allow_debt=True)

    listed = (await read(user, "/api/v1/credits"))["credits"]

    assert [(c["unit"], c["available"], c["held"], c["debt"]) for c in listed] == [
        ("gpu_seconds", 600, 0, 0),
        ("ai_minutes", 30, 0, 0),
        ("jobs", 0, 0, 0.25),
        ("tokens", 50_000, 0, 0),
        ("pages", 505.5, 1.5, 0),
    ]
    assert datetime.fromisoformat(listed[-1]["expires_at"]) == tomorrow
    assert datetime.fromisoformat(listed[-1]["resets_at"]) == tomorrow + timedelta(days=6)


async def test_history_pages_newest_first_undisturbed_by_new_entries(user, gpu):
    for number in range(4):
        await gpu.debit(1, reference=str(number))

    pages, cursor = [], ""
    while cursor or not pages:
        page = await read(user, f"{HISTORY}?unit=%20GPU_Seconds&limit=2&cursor={cursor}")
        pages.append([entry["reference"] for entry in page["entries"]])
        cursor = page["next_cursor"]
        await gpu.debit(1, reference="late")

    assert pages == [["3", "2"], ["1", "0"], [""]]


async def test_history_shows_an_expiry_that_no_other_read_has_seen(stack, user, gpu):
    soon = stack.clock.now() + timedelta(minutes=1)
    await gpu.grant(5_000, "expiring", expires_at=soon, reason="promotion")
    stack.clock.move_to(soon)

    newest = (await read(user, HISTORY))["entries"][0]

    assert (newest["kind"], newest["amount"], newest["reason"]) == ("expiry", -5, "promotion")
