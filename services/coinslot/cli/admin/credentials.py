"""`coinslot admin credentials`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.options import Expires
from coinslot.cli.admin.output import AsJson

app = typer.Typer(help="Credentials for services of your own.", no_args_is_help=True)

_PATH = "/api/v1/admin/credentials"
_SCOPE_HELP = (
    "usage: verify tokens, read users, hold, charge and refund. grants: give credit. Repeat it."
)
_RPC_HELP = "A single RPC, such as LedgerService/PlaceHold. Repeat it."


@app.command()
def issue(
    name: str,
    scope: Annotated[list[str] | None, typer.Option(help=_SCOPE_HELP)] = None,
    rpc: Annotated[list[str] | None, typer.Option(help=_RPC_HELP)] = None,
    expires: Expires = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Make one, and print its secret, this once. The service trades it at POST /auth/token."""
    scopes = [one for given in scope or () for one in given.replace(",", " ").split()]
    reply = Client(url).post(_PATH, name=name, scopes=scopes, rpcs=rpc or [], expires_at=expires)
    output.done(reply, reply["api_key"], as_json)


@app.command("list")
def list_credentials(url: Url = None, as_json: AsJson = False) -> None:
    """List them."""
    columns = ["id", "name", "prefix", "expires_at", "last_used_at", "scopes", "rpcs"]
    output.table(Client(url).get(_PATH), "credentials", columns, as_json)


@app.command()
def rpcs(url: Url = None, as_json: AsJson = False) -> None:
    """List the RPCs that a credential may name."""
    names = Client(url).get(_PATH)["grantable_rpcs"]
    output.table({"rpcs": [{"rpc": name} for name in names]}, "rpcs", ["rpc"], as_json)


@app.command()
def revoke(credential_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Delete one, and end its tokens."""
    output.done(Client(url).delete(f"{_PATH}/{credential_id}"), "Revoked.", as_json)
