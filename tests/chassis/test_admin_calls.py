"""What the chassis does around any administrator's RPC, seen on the dead-letter routes."""

import asyncio
from uuid import uuid4

import pytest
from google.protobuf.json_format import MessageToDict

from coinslot.api.auth.v1.events_pb2 import AdminActed, UserIdentified
from coinslot.api.entitlement.v1.entitlement_pb2 import EnrolRequest
from coinslot.chassis import registry
from coinslot.chassis.rpc import audit
from tests.clock import eventually
from tests.stack import refusal


def letters_of(service):
    return f"/api/v1/admin/services/{service}/dead-letters"


async def records(stack):
    events = await stack.events(AdminActed)
    return [event for event in events if event.action.startswith("DeadLetterService")]


async def test_an_administrator_lists_and_replays_each_services_dead_letters(stack, infrastructure):
    admin = await stack.sign_in_admin()
    subject = "coinslot.events.auth.v1.UserSuspended"
    await infrastructure.nats.jetstream().publish(subject, b"\xff")

    async def listed(service="session-proxy"):
        return (await admin.get(letters_of(service))).json()["dead_letters"]

    (letter,) = await eventually(listed)
    assert letter["subject"] == subject
    for service in registry.SERVICES:
        assert letter["id"] not in [other["id"] for other in await listed(service)] or (
            service == "session-proxy"
        )
    replay = f"/{letter['id']}/replay"
    refusal(await admin.post(letters_of("auth") + replay), 404)
    assert (await admin.post(letters_of("session-proxy") + replay)).status_code == 200
    refusal(await admin.post(letters_of("session-proxy") + replay), 404)
    refusal(await admin.post(letters_of("session-proxy") + "/7/replay"), 400)
    refusal(await admin.get(letters_of("nobody")), 404)


async def test_a_user_is_refused(stack):
    refusal(await (await stack.sign_in()).get(letters_of("auth")), 403, "FORBIDDEN")


async def test_reads_and_failures_are_recorded_with_who_what_and_where(stack):
    admin, missing = await stack.sign_in_admin(), str(uuid4())
    await admin.get(letters_of("entitlement"), headers={"x-forwarded-for": "192.0.2.1"})
    failed = await admin.post(f"{letters_of('auth')}/{missing}/replay")
    read, write = sorted(await records(stack), key=lambda record: record.action)
    assert (read.admin_id, read.outcome, read.address) == (admin.id, "OK", "127.0.0.1")
    assert (write.outcome, write.request["id"]) == ("NOT_FOUND", missing)
    assert write.support_id == failed.json()["support_id"]


async def test_a_call_that_cannot_be_recorded_does_not_happen(stack):
    admin = await stack.sign_in_admin()
    await stack.sql("entitlement", "ALTER TABLE outbox ADD CHECK (false) NOT VALID")
    refusal(await admin.get(letters_of("entitlement")), 500)


async def test_a_call_that_never_reports_back_is_recorded_all_the_same(stack):
    admin = await stack.sign_in_admin()
    async with stack.hosts["auth"].database.transaction() as tx:
        await tx.exec_driver_sql("LOCK entitlement.dead_letters")
        hanging = asyncio.create_task(admin.get(letters_of("entitlement")))
        await eventually(lambda: stack.sql("auth", "SELECT 1 FROM pg_locks WHERE NOT granted"))
        stack.clock.advance(30)
        assert [record.outcome for record in await records(stack)] == ["UNKNOWN"]
    await hanging


@pytest.mark.settings(trusted_proxy_hops=1, admin_networks="127.0.0.1, 192.0.2.0/24")
async def test_the_allow_list_sees_the_address_that_the_trusted_proxy_saw(stack):
    admin = await stack.sign_in_admin()

    def via_proxy(chain):
        return admin.get(letters_of("auth"), headers={"x-forwarded-for": chain})

    assert (await via_proxy("192.0.2.7")).status_code == 200
    refusal(await via_proxy("192.0.2.7, 198.51.100.1"), 403, "ADDRESS_NOT_ALLOWED")
    outcomes = {record.address: record.outcome for record in await records(stack)}
    assert outcomes == {"192.0.2.7": "OK", "198.51.100.1": "ADDRESS_NOT_ALLOWED"}


def test_a_record_holds_no_marked_field_and_has_a_bounded_size():
    nested = EnrolRequest(user={"user_id": "7", "proved_email": "ada@example.com"})
    assert MessageToDict(audit._recorded(nested))["user"]["proved_email"] == "(redacted)"
    assert nested.user.proved_email == "ada@example.com"

    many = audit._recorded(UserIdentified(person_keys=["k"] * 10_000))
    assert (len(many["person_keys"]), many["person_keys_count"]) == (2000, 10_000)
    huge = audit._recorded(UserIdentified(user_id="7", person_keys=["k" * 10**6]))
    assert (huge["user_id"], huge["person_keys"]) == ("7", "(too large to record)")
