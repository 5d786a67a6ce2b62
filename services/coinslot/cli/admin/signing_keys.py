"""`coinslot admin signing-keys`"""

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson

app = typer.Typer(help="The keys that sign access tokens.", no_args_is_help=True)

_PATH = "/api/v1/admin/signing-keys"
_COLUMNS = ["id", "state", "signs_at"]


@app.command("list")
def list_keys(url: Url = None, as_json: AsJson = False) -> None:
    """List those that are published."""
    output.table(Client(url).get(_PATH), "signing_keys", _COLUMNS, as_json)


@app.command()
def rotate(url: Url = None, as_json: AsJson = False) -> None:
    """Publish a new key, which starts to sign in 5 minutes. Nobody is signed out."""
    output.table(Client(url).post(f"{_PATH}/rotate"), "signing_keys", _COLUMNS, as_json)
