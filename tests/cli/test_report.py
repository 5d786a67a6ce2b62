"""`coinslot admin report`"""

import csv
import io

import pytest

from tests.billing_ledger.client import Client
from tests.needs import SIGN_IN
from tests.stack import ok


@pytest.mark.services(*SIGN_IN)
async def test_a_report_is_tables_or_json_or_csv(stack, cli):
    user = await stack.sign_in()
    ok(await user.post("/api/v1/test-purchases", json={"product": "gpu_60_minutes"}))
    await Client(stack, user.id, "gpu_seconds").debit(90_500, reason="gpu_session")

    assert "Sandbox payments left out: 1." in await cli.text("report")
    text = await cli.text("report", "--include-sandbox", "--time-zone", "asia/tokyo", "--compare")
    lines = [line.split() for line in text.splitlines()]
    assert text.count(", in Asia/Tokyo") == 2
    assert ["gpu_60_minutes", "test", "usd", "1", "9.99", "0", "9.99"] in lines
    assert ["gpu_seconds", "session", "-", "-", "90.5", "0", "unknown"] in lines
    assert ["gpu_seconds", user.id, "90.5"] in lines

    reply = await cli.json("report", "--from", "2020-01-30", "--to", "2020-02-01")
    assert reply["report"]["days"] == ["2020-01-30", "2020-01-31", "2020-02-01"]
    rows = list(csv.DictReader(io.StringIO(await cli.text("report", "--csv"))))
    assert [(r["name"], r["value"]) for r in rows if r["group"] == "user"] == [(user.id, "90.5")]
    assert "first_day must be" in (await cli.run("report", "--from", "soon", "--csv")).refusal
    assert "Choose one" in (await cli.run("report", "--json", "--csv")).refusal
