"""A short run of `make chaos`, and proof that its auditor can fail."""

import ast
import copy
from pathlib import Path

import pytest

from tests.faults.chaos import auditor, faults, run


@pytest.fixture(scope="module")
async def played(tmp_path_factory):
    async with run.prepared(tmp_path_factory.mktemp("chaos"), seed=1, users=9) as playing:
        playing.found = await playing.play(faults.schedule(seed=1, count=14))
        yield playing


@pytest.mark.timeout(run.RECOVERY_SECONDS + 180)
@pytest.mark.long
async def test_nobody_is_wronged_by_any_kind_of_fault(played):
    assert played.found == []
    assert all(app.diary.sessions and app.diary.purchases for app in played.apps)
    assert any(app.diary.jobs for app in played.apps)


@pytest.mark.long
async def test_the_auditor_notices_each_kind_of_wrong(played):
    def noticed(spoil):
        evidence = copy.deepcopy(played.evidence)
        spoil(evidence, evidence.users[0][0], evidence.users[0][1])
        return " ".join(auditor.findings(evidence))

    crowded = {str(n): auditor.Container("nobody", 0, 1) for n in range(9)}
    stray = {"kind": "usage", "unit": "jobs", "amount": -1, "reference": "a"}
    for spoil, words in [
        (lambda _, diary, __: diary.purchases.append(auditor.Purchase()), "was granted"),
        (lambda _, __, statement: statement.credits[0].update(held=1), "1000 held"),
        (lambda _, __, statement: statement.credits[0].update(available=-1), "has -1000"),
        (lambda _, __, statement: statement.history.append(stray), "charged 1000 of jobs"),
        (lambda evidence, *_: evidence.containers.update(crowded), "9 GPUs were in use"),
        (lambda evidence, *_: setattr(evidence, "slots_free", 7), "7 slots are free"),
    ]:
        assert words in noticed(spoil)


@pytest.mark.long
async def test_the_auditor_finds_a_planted_double_charge(played):
    session_id = await played.plant_double_charge()
    found = auditor.findings(await played.gather())
    assert found
    assert all(session_id in finding for finding in found)


def test_the_auditor_bounds_a_charge_by_what_the_app_saw_served():
    def bounds(calls, *disruptions):
        session = auditor.Session(100, [auditor.Call(*call) for call in calls])
        return session.least_milli(disruptions), session.most_milli(disruptions)

    steady = [(101, 101, True), (102, 102, True), (103, 103, True)]
    down = [(second, second, False) for second in range(104, 154)]
    assert bounds([]) == (0, 0)
    assert bounds(steady) == (2000, 11_000)
    assert bounds(steady, auditor.Disruption("fail", "gpu", 102, 103))[0] == 0
    # An app that got 3 s and then 50 s of errors, or one long silence, can't owe 53 s.
    assert bounds([*steady, *down, (154, 154, True)]) == (2000, 20_000)
    assert bounds([*steady, (104, 154, True)]) == (2000, 20_000)
    # The app's own pause may be charged.
    assert bounds([*steady, (154, 154, True)]) == (2000, 62_000)


def test_a_seed_replays_its_faults_and_a_short_run_meets_every_kind():
    assert faults.schedule(7, 500) == faults.schedule(7, 500) != faults.schedule(8, 500)
    assert {f.kind for f in faults.schedule(7, 10)} == {f.kind for f in faults.schedule(7, 500)}


def test_the_auditor_imports_nothing_of_ours():
    tree = ast.parse(Path(auditor.__file__).read_text())
    imports = [ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports
    assert not [line for line in imports if "coinslot" in line or "tests" in line]
