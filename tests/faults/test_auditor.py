"""The chaos auditor passes records that are right, and notices each error planted in them."""

import ast
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from tests.faults.chaos import auditor
from tests.faults.chaos.auditor import chats, invoices, packs, subscriptions, tasks
from tests.faults.chaos.auditor.evidence import Diary, Disruption, Evidence, Statement, Terms
from tests.faults.chaos.auditor.sessions import Call, Session

DAY = 86_400


def audit(diary, statement, **records):
    evidence = Evidence(Terms({}, {}, slots=0), [(Diary("user", **diary), statement)], **records)
    return " ".join(auditor.findings(evidence))


def usage(unit, **charges):
    entry = {"kind": "usage", "unit": unit}
    return [entry | {"reference": name, "amount": -milli / 1000} for name, milli in charges.items()]


def test_the_auditor_bounds_a_charge_by_what_the_app_saw_served():
    def bounds(calls, *disruptions):
        session = Session(100, [Call(*call) for call in calls])
        return session.least_milli(disruptions), session.most_milli(disruptions)

    steady = [(101, 101, True), (102, 102, True), (103, 103, True)]
    down = [(second, second, False) for second in range(104, 154)]
    assert bounds([]) == (0, 0)
    assert bounds(steady) == (2000, 11_000)
    assert bounds(steady, Disruption("fail", "gpu", 102, 103))[0] == 0
    # An app that got 3 s and then 50 s of errors, or one long silence, can't owe 53 s.
    assert bounds([*steady, *down, (154, 154, True)]) == (2000, 20_000)
    assert bounds([*steady, (104, 154, True)]) == (2000, 20_000)
    # The app's own pause may be charged.
    assert bounds([*steady, (154, 154, True)]) == (2000, 62_000)


def test_a_chat_is_bounded_by_the_words_that_the_app_received():
    def found(charged, *disruptions, **seen):
        # The model read 9 tokens at 1 each, and made 25 words at 10 each.
        chat, answers = (
            chats.Chat("hi", "key", 100, ended_at=105, **seen),
            {"a": chats.Answer("hi", 9, 25)},
        )
        statement = Statement(history=usage(chats.UNIT, a=charged) if charged else [])
        return audit({"chats": [chat]}, statement, answers=answers, disruptions=disruptions)

    whole = {"ending": "whole", "words": 25, "told_milli": 259}
    killed = Disruption("kill", "session-proxy-1", 103, 103)
    assert not found(259, **whole)
    assert all(found(wrong, **whole) for wrong in (0, 258, 260, 518))
    assert found(259, **whole | {"words": 24})
    assert found(9, ending="refused")
    assert not found(39, ending="broken off", words=3)
    assert found(49, ending="broken off", words=3)
    assert not found(49, ending="hung up", words=3)
    assert all(found(wrong, ending="hung up", words=3) for wrong in (0, 259))
    assert not found(0, killed, words=3)
    assert found(269, killed, words=3)
    # A kill a minute later can have lost the charge only if the ledger was out of reach until then.
    read_only, late = (
        Disruption("demote", "postgres", 104, 135),
        replace(killed, since=165, until=165),
    )
    assert not found(0, read_only, Disruption("blackout", "everything", 136, 165), late, **whole)
    assert found(0, read_only, Disruption("blackout", "everything", 140, 165), late, **whole)


def test_a_retried_chat_is_paid_for_once_and_a_strangers_never():
    tries = [chats.Chat(p, "key", 100, words=1, ending="whole") for p in ("first", "second")]
    answers = {"a": chats.Answer("first", 0, 1), "b": chats.Answer("second", 0, 1)}
    statement = Statement(history=usage(chats.UNIT, a=10, b=10))
    assert "2 times under" in audit({"chats": tries}, statement, answers=answers)
    assert "no request of theirs" in audit({"chats": tries[:1]}, statement, answers=answers)


def test_a_race_must_make_no_debt():
    owing = {"unit": chats.SCARCE_UNIT, "available": 0, "held": 0, "debt": 0.2}
    assert "200 owed" in audit({}, Statement(credits=[owing]))


def test_a_task_is_paid_for_once_by_the_user_and_by_the_operator():
    def found(status, charged, runs=("succeeded",), name="fal", delivered=True):
        listed = [{"id": "a", "kind": "task", "status": status}]
        statement = Statement(jobs=listed, history=usage(tasks.UNIT, a=charged))
        diary = {"tasks": {"a": tasks.Task(name, "cat", delivered)}}
        return audit(diary, statement, predictions=[tasks.Prediction("cat", run) for run in runs])

    assert not found("completed", 4000)
    assert not found("failed", 0)
    assert not found("cancelled", 1000, name=tasks.TIMED)
    assert "2 predictions" in found("completed", 4000, ("canceled", "succeeded"))
    assert "no picture" in found("completed", 4000, delivered=False)
    assert "no picture" in found("completed", 4000, runs=())
    for status, wrong in [("completed", 0), ("completed", 8000), ("failed", 1), ("cancelled", 1)]:
        assert f"charged {wrong}" in found(status, wrong)
    assert found("cancelled", 1000, runs=(), name=tasks.TIMED)
    assert found("cancelled", 3001, name=tasks.TIMED)
    assert "1 predictions" in audit({}, Statement(), predictions=[tasks.Prediction("dog", "")])


def test_a_subscriber_gets_one_allowance_for_each_payment():
    def found(ending, tier, spent_at, left=0, listed=("paid", "paid")):
        spent = [(moment, 100_000) for moment in spent_at]
        statement = Statement(
            credits=[{"unit": subscriptions.UNIT, "available": left, "held": 0, "debt": 0}],
            history=usage(subscriptions.UNIT, all=100_000 * len(spent)),
            purchases=[{"product": subscriptions.PLAN, "status": status} for status in listed],
            tier=tier,
        )
        return audit(
            {"subscription": subscriptions.Subscription([10, 20], spent, ending)}, statement
        )

    refunded = {"listed": ("paid", "refunded")}
    assert not found("kept", "member", [11, 21])
    assert not found("kept", "member", [11], left=100)
    assert not found("reversed", "free", [11, 21], **refunded)
    assert "after 1 payments" in found("kept", "member", [11, 19], left=100)
    assert "has 100000" in found("kept", "member", [11, 21], left=100)
    assert "has 0" in found("kept", "member", [11])
    assert "is on free" in found("kept", "free", [11, 21])
    assert "is on member" in found("lapsed", "member", [11, 21])
    assert "has 100000" in found("reversed", "free", [11], left=100, **refunded)
    assert "are listed" in found("reversed", "free", [11, 21])
    assert "are listed" in found("kept", "member", [11, 21], listed=["paid"] * 3)


def test_an_invoice_is_for_the_seconds_rented_and_is_paid_once():
    # A cent a second, from 100 to 103 s before the month's end until 50 to 52 s after it.
    changes = [invoices.Change(-102, -100, 30 * DAY), invoices.Change(51, 52, 0)]
    rental = invoices.Rental("cus", (-30 * DAY, 0, 30 * DAY), changes)

    def found(totals, taken, status="paid", uninvoiced=51):
        listed = [{"total": {"minor": str(total)}, "status": status} for total in totals]
        statement = Statement(invoices=listed, uninvoiced_cents=uninvoiced)
        return audit({"rental": rental}, statement, card_payments={"cus": taken})

    assert not found([101], [101])
    assert all("was invoiced" in found([wrong], [wrong]) for wrong in (98, 105))
    assert "0 invoices" in found([], [])
    assert "2 invoices" in found([101, 101], [101, 101])
    assert "from their card" in found([101], [101, 101])
    assert "from their card" in found([101], [101], status="open")
    assert "owes 60" in found([101], [101], uninvoiced=60)


def test_a_pack_is_listed_once_and_is_consumed_at_google():
    bought, listed = packs.Purchase(play_token="token"), [{"product": packs.PACK}]
    refunded = replace(bought, refunds=[(1, Fraction(1))])
    once, twice = Statement(purchases=listed), Statement(purchases=2 * listed)
    assert not audit({"purchases": [bought]}, once)
    assert "2 are listed" in audit({"purchases": [bought]}, twice)
    assert "never consumed" in audit({"purchases": [bought]}, once, unconsumed={"token"})
    assert not audit({"purchases": [refunded]}, once, unconsumed={"token"})


def test_the_auditor_imports_nothing_of_ours():
    trees = [ast.parse(path.read_text()) for path in Path(auditor.__file__).parent.glob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree))
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    others = [line for line in imports if not line.startswith(f"from {auditor.__name__}")]
    assert others
    assert not [line for line in others if "coinslot" in line or "tests" in line]
