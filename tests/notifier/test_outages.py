import pytest

from coinslot.local import jetstream
from coinslot.local.supervisor import Supervisor
from tests.clock import eventually
from tests.notifier.client import issue, known_user, listening, notice
from tests.processes import children_running


@pytest.fixture
async def settings(tmp_path):
    """A NATS of the test's own, which its supervisor starts again when it dies."""
    async with Supervisor(tmp_path / "logs") as supervisor:
        yield {"nats_url": await jetstream.start(supervisor, tmp_path / "nats", "password")}


async def test_a_stream_stays_open_and_whole_when_nats_is_killed(stack, tmp_path):
    admin, user = await stack.sign_in_admin(), await known_user(stack)
    config = str(tmp_path / "nats" / "nats.conf")
    [server] = children_running(config)
    async with listening(stack, user) as stream:
        await issue(stack, notice(user, n=1))
        heard = [await stream.next()]
        server.kill()
        await eventually(lambda: not stack.hosts["notifier"].bus.client.is_connected)
        await admin.post("/api/v1/admin/notifications", json={"user_id": user.id, "title": "Hi"})
        heard.append(await stream.next())
        await issue(stack, notice(user, n=3))
        heard.append(await stream.next())
    assert [(event.id, event.data.get("n")) for event in heard] == [(1, 1), (2, None), (3, 3)]
