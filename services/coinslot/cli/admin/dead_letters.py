"""`coinslot admin dead-letters`"""

from uuid import UUID

import typer

from coinslot.chassis.errors import SetupError
from coinslot.chassis.registry import SERVICES
from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Refused, Url
from coinslot.cli.admin.output import AsJson, Reply

app = typer.Typer(help="Events that a consumer gave up on.", no_args_is_help=True)


@app.command("list")
def list_letters(url: Url = None, as_json: AsJson = False) -> None:
    """List those of every service, with the error of each."""
    columns = ["id", "service", "failed_at", "consumer", "error"]
    output.table({"dead_letters": _letters(Client(url))}, "dead_letters", columns, as_json)


@app.command()
def replay(letter_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Deliver one again. Consumers that have handled it will skip it."""
    client = Client(url)
    for letter in _letters(client):
        if letter["id"] == str(letter_id):
            reply = client.post(f"{_path(letter['service'])}/{letter_id}/replay")
            return output.done(reply, "It will be delivered again.", as_json)
    raise SetupError(f"There is no dead letter {letter_id}.")


def _letters(client: Client) -> list[Reply]:
    letters = []
    for service in SERVICES:
        try:
            reply = client.get(_path(service))
        except Refused as refusal:
            if refusal.status < 500:
                raise
            # A service that is down is when an operator most wants to see the others.
            typer.echo(f"{service} is left out. {refusal}", err=True)
        else:
            letters += [{"service": service, **letter} for letter in reply["dead_letters"]]
    return letters


def _path(service: str) -> str:
    return f"/api/v1/admin/services/{service}/dead-letters"
