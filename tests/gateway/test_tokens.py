"""The gateway turns bad tokens away, and so does each service by itself."""

import grpc
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from coinslot.api.ledger.v1.credits_pb2 import GetBalanceRequest
from coinslot.api.ledger.v1.credits_pb2_grpc import CreditsServiceStub
from tests.stack import refusal

BALANCE = "/credits/balance"


def forgeries(token):
    header = {"kid": jwt.get_unverified_header(token)["kid"]}
    claims = jwt.decode(token, options={"verify_signature": False})
    other_key = ec.generate_private_key(ec.SECP256R1())
    head, _, signature = token.split(".")
    promoted = jwt.encode(claims | {"admin": True}, None, "none").split(".")[1]
    return [
        jwt.encode(claims, other_key, "ES256", header),
        jwt.encode(claims, other_key, "ES256", {"kid": "unknown"}),
        jwt.encode(claims, other_key, "ES256", {"kid": "auth"}),
        jwt.encode(claims, "x" * 32, "HS256", header),
        jwt.encode(claims, None, "none", header),
        f"{head}.{promoted}.{signature}",
        token[:-10],
        "nonsense",
    ]


async def balance_over_grpc(stack, token):
    async with grpc.aio.insecure_channel(stack.gateway.addresses["billing-ledger"]) as channel:
        metadata = [("authorization", f"Bearer {token}")]
        return await CreditsServiceStub(channel).GetBalance(GetBalanceRequest(), metadata=metadata)


async def test_a_forged_token_is_refused_by_the_gateway_and_by_the_service(stack):
    user = await stack.sign_in()
    assert (await balance_over_grpc(stack, user.token)).balance_seconds == 600
    for token in forgeries(user.token):
        response = await stack.http.get(BALANCE, headers={"authorization": f"Bearer {token}"})
        refusal(response, 401, "UNAUTHENTICATED")
        with pytest.raises(grpc.aio.AioRpcError) as refused:
            await balance_over_grpc(stack, token)
        assert refused.value.code() == grpc.StatusCode.UNAUTHENTICATED


async def test_a_cached_token_stops_working_the_moment_it_expires(stack):
    headers = {"authorization": f"Bearer {(await stack.sign_in()).token}"}
    stack.clock.advance(3599)
    assert (await stack.http.get(BALANCE, headers=headers)).status_code == 200
    stack.clock.advance(1)
    refusal(await stack.http.get(BALANCE, headers=headers), 401, "TOKEN_EXPIRED")


async def test_the_gateway_refuses_an_expired_token_by_itself(stack):
    stack.clock.advance(hours=-2)
    user = await stack.sign_in()
    await stack.stop("billing-ledger")
    refusal(await user.get(BALANCE), 401, "TOKEN_EXPIRED")


@pytest.mark.parametrize("scheme", ["bearer ", "BEARER ", "Bearer   "])
async def test_the_scheme_may_be_in_any_case_and_spacing(stack, scheme):
    user = await stack.sign_in()
    response = await stack.http.get(BALANCE, headers={"authorization": scheme + user.token})
    assert response.status_code == 200


async def test_identity_headers_from_a_client_change_nothing(stack):
    rich, poor = await stack.sign_in(), await stack.sign_in()
    await poor.post("/credits/set", json={"seconds": 1})
    claims = {"x-user-id": rich.id, "x-request-id": "chosen-by-client"}
    assert (await poor.get(BALANCE, headers=claims)).json()["balance_seconds"] == 1
    refused = await stack.http.get(BALANCE, headers=claims)
    refusal(refused, 401)
    assert refused.json()["support_id"] != "chosen-b"


async def test_tokens_go_on_working_while_auth_is_down(stack):
    user = await stack.sign_in()
    await user.get(BALANCE)
    other = await stack.sign_in()
    await stack.stop("auth")
    stack.clock.advance(minutes=10)
    assert (await other.get(BALANCE)).status_code == 200
