import asyncio
from datetime import timedelta
from uuid import uuid4

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from coinslot.api.entitlement.v1.entitlement_pb2 import EnrolRequest, GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.chassis.db.database import advisory_lock
from coinslot.chassis.errors import Invalid, SetupError
from coinslot.chassis.rpc.client import CredentialRefused
from coinslot.chassis.security import credentials
from tests.clock import eventually

WAITING_FOR_A_LOCK = "SELECT 1 FROM pg_locks WHERE NOT granted"


def channel_to(stack, service):
    return grpc.aio.insecure_channel(stack.gateway.addresses[service])


async def test_reflection_lists_the_services(stack):
    async with channel_to(stack, "auth") as channel:
        question = reflection_pb2.ServerReflectionRequest(list_services="")
        stub = reflection_pb2_grpc.ServerReflectionStub(channel)
        (reply,) = [reply async for reply in stub.ServerReflectionInfo([question])]
    names = {service.name for service in reply.list_services_response.service}
    assert {"coinslot.api.auth.v1.AuthService", "grpc.health.v1.Health"} <= names


@pytest.mark.long
async def test_health_follows_the_database(stack, infrastructure):
    status = health_pb2.HealthCheckResponse
    name = stack.database_url.rpartition("/")[2].partition("?")[0]
    async with channel_to(stack, "auth") as channel:

        async def reports(expected):
            stub = health_pb2_grpc.HealthStub(channel)
            return (await stub.Check(health_pb2.HealthCheckRequest())).status == expected

        await eventually(lambda: reports(status.SERVING))
        await infrastructure.administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        await infrastructure.administer(
            f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'"
        )
        await eventually(lambda: reports(status.NOT_SERVING))
        await infrastructure.administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        await eventually(lambda: reports(status.SERVING))
    assert (await (await stack.sign_in()).get("/credits/balance")).status_code == 200


@pytest.mark.settings(drain_seconds=30)
async def test_a_call_under_way_finishes_before_its_service_stops(stack):
    async with stack.hosts["auth"].database.transaction() as tx:
        await advisory_lock(tx, "identity:mock:ada")
        signing_in = asyncio.create_task(stack.sign_in("ada"))
        await eventually(lambda: stack.sql("auth", WAITING_FOR_A_LOCK))
        stopping = asyncio.create_task(stack.stop("auth"))

        async def refuses_new_calls():
            return (await stack.http.get("/.well-known/jwks.json")).status_code == 503

        await eventually(refuses_new_calls)
    assert (await signing_in).token
    await stopping


async def test_a_service_may_call_only_the_rpcs_that_name_it(stack):
    request = EnrolRequest(user={"user_id": str(uuid4())})
    await stack.stub(EntitlementServiceStub, "auth").Enrol(request)
    with pytest.raises(CredentialRefused, match="FORBIDDEN"):
        await stack.stub(EntitlementServiceStub, "billing-ledger").Enrol(request)


async def test_users_and_credentials_meant_for_another_service_are_refused(stack, infrastructure):
    as_auth = credentials.Credential("auth", infrastructure.service_keys["auth"], stack.clock)
    impostor = credentials.Credential("auth", credentials.generate(), stack.clock)
    refusals = {
        (await stack.sign_in()).token: grpc.StatusCode.PERMISSION_DENIED,
        as_auth.token_for("billing-ledger"): grpc.StatusCode.UNAUTHENTICATED,
        impostor.token_for("entitlement"): grpc.StatusCode.UNAUTHENTICATED,
    }
    async with channel_to(stack, "entitlement") as channel:
        for token, code in refusals.items():
            with pytest.raises(grpc.aio.AioRpcError) as refused:
                await EntitlementServiceStub(channel).Enrol(
                    EnrolRequest(user={"user_id": str(uuid4())}),
                    metadata=[("authorization", f"Bearer {token}")],
                )
            assert refused.value.code() == code


async def test_a_request_that_breaks_a_rule_of_its_proto_names_the_field(stack):
    with pytest.raises(Invalid, match="user_id must be a valid UUID") as refused:
        await stack.stub(EntitlementServiceStub).GetEntitlements(
            GetEntitlementsRequest(user_id="7")
        )
    assert refused.value.facts["field"] == "user_id"


async def test_periodic_work_runs_on_one_replica_in_each_interval(stack):
    runs = []

    async def work():
        runs.append(stack.clock.now())

    for replica in (stack, await stack.twin()):
        replica.hosts["auth"].background.every(timedelta(minutes=1), "count", work)
    # Both loops must begin their first wait before the clock moves, or it lasts five real seconds.
    await asyncio.sleep(0)
    for expected in (1, 2, 3):
        stack.clock.advance(60)
        await eventually(lambda expected=expected: len(runs) >= expected)
    assert len(set(runs)) == len(runs)


async def test_a_service_refuses_to_start_on_a_schema_that_is_behind(stack, infrastructure):
    await stack.stop("auth")
    async with infrastructure.database("template0") as empty:
        with pytest.raises(SetupError, match="coinslot migrate"):
            await stack.start("auth", database_url=empty)


async def test_a_taken_address_is_named(stack):
    with pytest.raises(SetupError, match="COINSLOT_LISTEN"):
        await stack.start("auth")
