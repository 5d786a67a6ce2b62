from coinslot.chassis import registry
from coinslot.chassis.security import credentials
from tests.processes import coinslot


async def test_a_healthy_stack_passes(up):
    status, output = await coinslot("doctor", "--data-dir", up.data_dir)
    assert status == 0, output
    assert {*registry.SERVICES, "All is well."} <= set(output.splitlines())


async def test_each_fault_is_named_with_its_cure_and_without_its_secret(up):
    wrong = {
        "COINSLOT_NATS_URL": f"nats://a:hunter2@{up.environment['COINSLOT_NATS_URL'].split('@')[1]}",
        "COINSLOT_GPU_API_KEY": "hunter2",
        "COINSLOT_SERVICE_KEY_SESSION_PROXY": credentials.generate(),
        "COINSLOT_ADDRESSES": f"{up.environment['COINSLOT_ADDRESSES']},auth=127.0.0.1:1",
        "COINSLOT_JOB_SLOTS": "many",
    }
    status, output = await coinslot(
        "doctor", "session-proxy", "media-worker", **up.environment | wrong
    )
    failed = [line for line in output.splitlines() if "FAIL" in line]
    named = ["SERVICE_KEY", "NATS_URL", "ADDRESSES", "GPU_API_KEY", "JOB_SLOTS"]
    assert (status, len(failed)) == (1, len(named)), output
    for line, name in zip(failed, named, strict=True):
        assert f"COINSLOT_{name}" in line
    assert "hunter2" not in output


async def test_a_folder_with_no_stack_says_how_to_start_one(tmp_path):
    status, output = await coinslot("doctor", "--data-dir", tmp_path)
    assert status == 1
    assert "coinslot up" in output
