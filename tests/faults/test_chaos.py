"""A short run of `make chaos`, and proof that its auditor can fail."""

import copy

import pytest

from tests.faults.chaos import auditor, faults, run
from tests.faults.chaos.auditor.packs import Purchase
from tests.faults.chaos.auditor.sessions import Container


@pytest.fixture(scope="module")
async def played(tmp_path_factory):
    async with run.prepared(tmp_path_factory.mktemp("chaos"), seed=1, regulars=9) as playing:
        # This seed kills session-proxy, and starts NATS on a full disk. It spares Stripe the
        # failure after which an invoice waits two minutes for its next try.
        schedule = faults.schedule(seed=3774, count=18)
        playing.found = await playing.play(faults.possible(schedule, playing.cluster))
        yield playing


@pytest.mark.timeout(run.RECOVERY_SECONDS + 180)
@pytest.mark.long
async def test_nobody_is_wronged_by_any_kind_of_fault(played):
    assert played.found == []
    assert all(app.diary.sessions and app.diary.purchases for app in played.regulars)
    assert any(app.diary.jobs for app in played.regulars)


@pytest.mark.long
async def test_the_auditor_notices_each_kind_of_wrong(played):
    def noticed(spoil):
        evidence = copy.deepcopy(played.evidence)
        spoil(evidence, evidence.users[0][0], evidence.users[0][1])
        return " ".join(auditor.findings(evidence))

    crowded = {str(n): Container("nobody", 0, 1, only_warmed=False) for n in range(9)}
    stray = {"kind": "usage", "unit": "jobs", "amount": -1, "reference": "a"}
    for spoil, words in [
        (lambda _, diary, __: diary.purchases.append(Purchase()), "was granted"),
        (lambda _, __, statement: statement.credits[0].update(held=1), "1000 held"),
        (lambda _, __, statement: statement.credits[0].update(available=-1), "has -1000"),
        (lambda _, __, statement: statement.history.append(stray), "charged 1000 of jobs"),
        (lambda evidence, *_: evidence.predictions.extend(evidence.predictions), "2 predictions"),
        (lambda evidence, *_: evidence.card_payments.clear(), "had [] taken from their card"),
        (lambda evidence, *_: evidence.containers.update(crowded), "9 GPUs were in use"),
        (lambda evidence, *_: setattr(evidence, "slots_free", 7), "7 slots are free"),
    ]:
        assert words in noticed(spoil)


@pytest.mark.long
async def test_the_auditor_finds_planted_double_charges(played):
    planted = await played.plant_double_charges()
    found = auditor.findings(await played.gather())
    assert all(any(one in finding for finding in found) for one in planted)
    assert all(any(one in finding for one in planted) for finding in found)


def test_a_seed_replays_its_faults_and_a_short_run_meets_every_kind():
    assert faults.schedule(7, 500) == faults.schedule(7, 500) != faults.schedule(8, 500)
    assert {f.kind for f in faults.schedule(7, 18)} == {f.kind for f in faults.schedule(7, 500)}
