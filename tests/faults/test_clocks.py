"""Real services whose machine's wall clock steps, while PostgreSQL's does not."""

import os
import time

import pytest

from coinslot.chassis.clock import Clock
from coinslot.local.simulator import Simulator
from tests.clock import eventually
from tests.faults import stepped_clocks
from tests.processes import Up, coinslot
from tests.session_proxy.phone import Phone, balance
from tests.stack import GPU_API_KEY, ok, serving_gpu

pytestmark = pytest.mark.long


async def test_a_step_of_the_wall_clock_changes_no_charge_and_is_reported(tmp_path):
    if stepped_clocks.library() is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("Install libfaketime, which this test needs.")
    clock = stepped_clocks.SteppedClock(tmp_path / "clock")
    gpu = Simulator(GPU_API_KEY, Clock(), warmup_seconds=0)
    settings = {
        "COINSLOT_GPU_API_KEY": GPU_API_KEY,
        "COINSLOT_MIN_START_SECONDS": "1",
        "COINSLOT_BILLING_TICK_SECONDS": "0.5",
        "COINSLOT_GRACE_SECONDS": "0",
    }
    async with (
        serving_gpu(gpu, []) as url,
        Up(tmp_path / "data", COINSLOT_GPU_URL=url, **settings, **clock.environment_for_up()) as up,
    ):

        async def unready():
            return (await up.http.get("/readyz")).status_code == 503

        async def doctor_says(words):
            _, report = await coinslot("doctor", "auth", "--data-dir", up.data_dir)
            assert words in report

        # Only ticks can end this session, since its app is silent.
        phone = await Phone.warm(up, credit=4)
        await phone.keepalive()
        clock.set_off_by(-300)
        await eventually(lambda: gpu.peek(phone.id)["billing_state"] == "closed")
        assert (await phone.status())["close_reason"] == "insufficient_credits"
        await eventually(unready)
        await doctor_says("300 s behind PostgreSQL's")

        began = time.monotonic()
        phone = await Phone.warm(up, credit=100)
        ok(await phone.start())
        clock.set_off_by(0)
        await up.ready()
        clock.set_off_by(300)
        await eventually(unready)
        assert await balance(phone.user) >= 100 - (time.monotonic() - began)
        assert (await phone.keepalive())["warning"] == ""
        assert 0 < await phone.close() <= time.monotonic() - began
