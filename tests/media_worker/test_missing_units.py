"""A catalog that lacks a unit in which jobs are charged."""

import re

import pytest

from coinslot import catalog
from tests.media_worker.editor import credit
from tests.processes import coinslot
from tests.stack import ok, refusal


def without(folder, *units):
    text = catalog.DEFAULT.read_text()
    for unit in units:
        text = re.sub(rf"\b{unit} =", f"other_{unit} =", text)
    file = folder / "catalog.toml"
    file.write_text(text)
    return file


async def test_check_passes_the_catalog_and_says_what_each_missing_unit_breaks(tmp_path):
    status, output = await coinslot("catalog", "check", without(tmp_path, "jobs", "tokens"))
    jobs, tokens = (line for line in output.splitlines() if line.startswith("Warning"))
    assert status == 0
    assert re.search("units.jobs .* export", jobs)
    assert re.search("units.tokens .* director", tokens)


def test_only_the_units_that_are_missing_are_warned_of(tmp_path):
    assert catalog.load().warnings == []
    [warning] = catalog.load(without(tmp_path, "ai_minutes")).warnings
    assert re.search("units.ai_minutes .* transcribe", warning)


class TestWithNoJobsUnit:
    @pytest.fixture
    def settings(self, settings, tmp_path):
        return settings | {"catalog": without(tmp_path, "jobs")}

    async def test_a_job_is_refused_with_the_unit_s_name_and_holds_nothing(self, stack, project):
        refused = await project.post("/analysis", key="once", pacing_level=50)
        assert "unit named jobs" in refusal(refused, 409, "UNIT_NOT_IN_CATALOG")
        assert await credit(project.user) == (30, 0)
        assert not await stack.sql("media-worker", "SELECT FROM jobs WHERE kind = 'analysis'")
        ok(await project.get())
