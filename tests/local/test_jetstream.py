"""When `coinslot up` restarts its NATS."""

import pytest

from coinslot.local import jetstream


@pytest.mark.parametrize(
    ("answers", "verdict"),
    [(["full"] * 4, "full"), (["busy", None], None), (["busy", "busy", "busy", None], None)],
)
async def test_only_a_failure_that_lasts_causes_a_restart(monkeypatch, tmp_path, answers, verdict):
    left = iter(answers)

    async def look(*_):
        return next(left)

    monkeypatch.setattr(jetstream, "_write_failure", look)
    monkeypatch.setattr(jetstream, "_SECONDS_BETWEEN_LOOKS", 0)
    assert await jetstream._lasting_failure(tmp_path, 0, "") == verdict
