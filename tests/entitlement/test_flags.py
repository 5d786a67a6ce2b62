from datetime import timedelta
from uuid import uuid4

import pytest
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.api.ledger.v1 import credits_pb2
from coinslot.api.options.v1 import options_pb2
from coinslot.chassis import contract
from tests.clock import eventually
from tests.stack import ok, refusal

FLAGS = "/api/v1/admin/flags"


async def flags_of(user):
    return ok(await user.get("/api/v1/flags"))["flags"]


async def test_a_flags_life(stack, user, admin):
    soon = (stack.clock.now() + timedelta(seconds=10)).isoformat()
    ok(
        await admin.post(
            FLAGS, json={"name": " New.Editor", "description": "d", "expires_at": soon}
        )
    )
    path = f"{FLAGS}/new.editor"
    for added in (1, 0):
        assert ok(await admin.post(f"{path}/users", json={"user_ids": [user.id]}))["added"] == added
    assert ok(await admin.get(f"{path}/users"))["user_ids"] == [user.id]
    assert await flags_of(admin) == ["new.editor"]
    stack.clock.advance(10)
    assert (await flags_of(admin), await flags_of(user)) == ([], ["new.editor"])

    ok(await admin.patch(path, json={"enabled": False, "never_expires": True}))
    assert await flags_of(user) == []
    flag = {"name": "new.editor", "description": "d", "enabled": False, "percentage": 100}
    assert ok(await admin.get(path))["flag"] == flag
    ok(await admin.patch(path, json={"enabled": True, "percentage": 0}))
    assert (await flags_of(admin), await flags_of(user)) == ([], ["new.editor"])
    assert ok(await admin.delete(f"{path}/users/{user.id}"))["removed"] is True
    assert await flags_of(user) == []

    ok(await admin.delete(path))
    assert ok(await admin.get(FLAGS))["flags"] == []
    update = next(act for act in await stack.events(AdminActed) if "UpdateFlag" in act.action)
    assert (update.before["enabled"], update.after["enabled"]) == (True, False)


async def test_bad_input_names_its_field_and_changes_nothing(stack, user, admin):
    for field, value in [("name", ""), ("name", "a b"), ("percentage", 101), ("percentage", "NaN")]:
        assert field in refusal(await admin.post(FLAGS, json={"name": "a", field: value}), 400)
    ok(await admin.post(FLAGS, json={"name": "a", "percentage": 0}))
    refusal(await admin.post(FLAGS, json={"name": "A"}), 409, "FLAG_EXISTS")
    both = {"never_expires": True, "expires_at": "2999-01-01T00:00:00Z"}
    refusal(await admin.patch(f"{FLAGS}/a", json=both), 422)
    refusal(await admin.patch(f"{FLAGS}/b", json={}), 404)
    refusal(await admin.post(f"{FLAGS}/a/users", json={"user_ids": [user.id, str(uuid4())]}), 404)
    refusal(await user.patch(f"{FLAGS}/a", json={"percentage": 100}), 403)
    assert await flags_of(user) == []

    fill = "INSERT INTO flags SELECT 'f' || n, '', false, 0 FROM generate_series(2, 1000) n"
    await stack.sql("entitlement", fill)
    refusal(await admin.post(FLAGS, json={"name": "b"}), 409, "TOO_MANY_FLAGS")


@pytest.fixture
def gated_balance(monkeypatch):
    """Serves `GetBalance` from a copy of its proto that has `option (flag) = "wallet"`."""
    file = FileDescriptorProto.FromString(credits_pb2.DESCRIPTOR.serialized_pb)
    file.dependency.append(file.name)
    file.name, file.package = "gated.proto", "gated"
    file.ClearField("message_type")
    file.service[0].method[0].options.Extensions[options_pb2.flag] = "wallet"
    copy = descriptor_pool.Default().AddSerializedFile(file.SerializeToString())
    gated, describe = copy.services_by_name["CreditsService"].methods[0], contract.describe

    # Cached first, so that the gateway and later tests see the real contract.
    contract.rpcs()
    monkeypatch.setattr(
        contract, "describe", lambda m: describe(gated if m.name == gated.name else m)
    )


async def test_a_gated_route_is_404_until_the_flag_is_on_at_any_replica(
    gated_balance, stack, admin
):
    twin = await stack.twin()
    user = (await stack.sign_in()).via(twin)
    refusal(await user.get("/credits/balance"), 404)

    async def heard(flags):
        return await flags_of(user) == flags

    ok(await admin.post(FLAGS, json={"name": "wallet"}))
    await eventually(lambda: heard(["wallet"]))
    stack.clock.advance(2)
    assert ok(await user.get("/credits/balance"))["balance_seconds"] == 600

    ok(await admin.patch(f"{FLAGS}/wallet", json={"enabled": False}))
    await eventually(lambda: heard([]))
    stack.clock.advance(2)
    refusal(await user.get("/credits/balance"), 404)
