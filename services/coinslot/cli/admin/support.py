"""`coinslot admin support`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import OnlyUser, optional_user_id

app = typer.Typer(help="Read and answer support conversations.", no_args_is_help=True)

_PATH = "/api/v1/admin/support/conversations"


@app.command("list")
def list_conversations(
    closed: Annotated[bool, typer.Option("--closed", help="The closed ones instead.")] = False,
    unanswered: Annotated[bool, typer.Option("--unanswered", help="The user wrote last.")] = False,
    user: OnlyUser = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the open ones: the highest priority first, and then the oldest."""
    client = Client(url)
    reply = client.get(
        _PATH,
        status="closed" if closed else "open",
        unanswered=unanswered,
        user_id=optional_user_id(client, user),
        limit=limit,
        cursor=cursor,
    )
    columns = ["id", "priority", "last_author", "updated_at", "subject"]
    output.table(reply, "conversations", columns, as_json)


@app.command()
def show(conversation_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Print one, with its messages."""
    reply = Client(url).get(f"{_PATH}/{conversation_id}")
    if as_json:
        output.record(reply, as_json)
        return
    messages = reply["conversation"].pop("messages")
    output.record(reply["conversation"])
    for message in messages:
        typer.echo()
        output.record({"author": message["author"], "written_at": message["created_at"]})
        # Indented, so that a user's text can't pass for another message.
        for line in message["body"].splitlines():
            typer.echo(f"    {output.printable(line)}")


@app.command("reply")
def answer(conversation_id: UUID, text: str, url: Url = None, as_json: AsJson = False) -> None:
    """Answer one. The user gets a notification and an email."""
    reply = Client(url).post(f"{_PATH}/{conversation_id}/messages", body=text)
    output.done(reply, "Answered.", as_json)


@app.command()
def close(conversation_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Close one."""
    output.done(Client(url).post(f"{_PATH}/{conversation_id}/close"), "Closed.", as_json)


@app.command()
def reopen(conversation_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Open a closed one again."""
    output.done(Client(url).post(f"{_PATH}/{conversation_id}/reopen"), "Open.", as_json)
