"""Credentials for the operator's own servers."""

from coinslot.api.auth.v1 import api_keys_pb2
from coinslot.api.auth.v1.api_keys_pb2_grpc import CredentialAdminServiceStub
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Facts, Row, Table
from coinslot.console.ui.fields import LAST_DAY, Field
from coinslot.console.visit import Visit, url

routes = Routes("/developers/credentials")

_SCOPES = {
    "usage": "Verify tokens, read users, hold, charge and refund",
    "grants": "Give credit",
}


@routes.page(tab="Credentials")
async def credentials(_: Visit) -> Page:
    issue = cells.button("Issue a credential", url("developers", "credentials", "new"), "good")
    return Page("Developers", [Card("", _credentials)], buttons=[issue])


async def _credentials(visit: Visit) -> Blocks:
    stub = visit.api.stub(CredentialAdminServiceStub)
    reply = await stub.ListCredentials(api_keys_pb2.ListCredentialsRequest())
    rows: list[Row] = [
        {
            "Name": [key.name, cells.code(f"{key.prefix}…")],
            "May call": [", ".join(key.scopes), cells.note(cells.count(len(key.rpcs), "RPC"))],
            "Issued": key.created_at,
            "Last used": key.last_used_at if key.HasField("last_used_at") else cells.note("Never"),
            "Ends": key.expires_at,
            "": cells.button("Revoke", url("developers", "credentials", key.id, "revoke")),
        }
        for key in reply.credentials
    ]
    return Table(
        rows, "None yet. Issue a credential so that your own server can charge for its work."
    )


@routes.form("/new")
def issue(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = api_keys_pb2.IssueCredentialRequest(
            name=typed["name"],
            scopes=[scope for scope in _SCOPES if typed[scope]],
            rpcs=typed.words("rpcs"),
            expires_at=typed.end_of("expires_at", visit.zone),
        )
        reply = await visit.api.stub(CredentialAdminServiceStub).IssueCredential(request)
        secret = Facts({"Name": reply.key.name, "API key": cells.code(reply.api_key)})
        return Done("Copy the key now. It is never shown again.", secret)

    fields = [
        Field("name", "Name", required=True, hint="What it is for, such as the server's name."),
        *(Field(scope, cells.words(scope), "checkbox", hint=may) for scope, may in _SCOPES.items()),
        Field(
            "rpcs", "Single RPCs", hint="Only for gRPC callers, such as LedgerService/PlaceHold."
        ),
        LAST_DAY,
    ]
    return Form("Issue a credential", "Issue", submit, url("developers", "credentials"), fields)


@routes.form("/{id}/revoke")
def revoke(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = api_keys_pb2.RevokeCredentialRequest(id=visit.path["id"])
        await visit.api.stub(CredentialAdminServiceStub).RevokeCredential(request)
        return Done("Revoked the credential.")

    async def subject(visit: Visit) -> Blocks:
        stub = visit.api.stub(CredentialAdminServiceStub)
        keys = (await stub.ListCredentials(api_keys_pb2.ListCredentialsRequest())).credentials
        return [
            Facts({"Name": key.name, "Last used": key.last_used_at})
            for key in keys
            if key.id == visit.path["id"]
        ]

    return Form(
        "Revoke a credential",
        "Revoke",
        submit,
        url("developers", "credentials"),
        explanation="The server that uses it can no longer call Coinslot.",
        subject=subject,
        destructive=True,
    )
