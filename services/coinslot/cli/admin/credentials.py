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


@app.command()
def issue(
    name: str,
    rpc: Annotated[list[str], typer.Option(help="Such as LedgerService/PlaceHold. Repeat it.")],
    expires: Expires = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Make one, and print its secret, this once. The service trades it at POST /auth/token."""
    reply = Client(url).post(_PATH, name=name, rpcs=rpc, expires_at=expires)
    output.done(reply, reply["api_key"], as_json)


@app.command("list")
def list_credentials(url: Url = None, as_json: AsJson = False) -> None:
    """List them."""
    columns = ["id", "name", "prefix", "expires_at", "last_used_at", "rpcs"]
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
