"""`coinslot admin create`, `login`, `logout` and `administrators`."""

import asyncio
from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output, prompts
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson
from coinslot.cli.target import DataDir, database_url

app = typer.Typer()
others = typer.Typer(help="Who can log in.", no_args_is_help=True)
app.add_typer(others, name="administrators")

_PATH = "/api/v1/admin/administrators"


@app.command()
def create(
    email: str,
    replace: Annotated[
        bool, typer.Option("--replace", help="Give an existing administrator a new password.")
    ] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Make an administrator, straight in the database. It asks for a password, or reads stdin."""
    from coinslot.auth.accounts.users import valid_email

    email = valid_email(email).lower()
    password = prompts.password("New password", twice=True)
    with database_url(data_dir) as url:
        admin_id = asyncio.run(create_administrator(url, email, password, replace))
    sentence = f"{email} is an administrator. Next: coinslot admin login {email}"
    output.done({"id": str(admin_id), "email": email}, sentence, as_json)


async def create_administrator(url: str, email: str, password: str, replace: bool) -> UUID:
    from coinslot.auth.administration import administrators
    from coinslot.chassis.clock import Clock
    from coinslot.chassis.db import schema
    from coinslot.chassis.db.database import Database

    async with Database(url, "auth", pool_size=1) as database:
        await schema.require_current(database, "auth")
        now = Clock().now()
        return await administrators.create(database, email, password, now, replace=replace)


@app.command()
def login(email: str, url: Url = None, as_json: AsJson = False) -> None:
    """Start a session for the commands that follow. With --json it prints the token."""
    client = Client(url)
    reply = client.log_in(email.strip())
    minutes = reply["expires_in"] / 60
    output.done(reply, f"Logged in at {client.url} for {minutes:.0f} min.", as_json)


@app.command()
def logout(url: Url = None) -> None:
    """End the session."""
    client = Client(url)
    client.log_out()
    typer.echo(f"Logged out of {client.url}.")


@others.command("list")
def list_administrators(url: Url = None, as_json: AsJson = False) -> None:
    """List them."""
    output.table(Client(url).get(_PATH), "administrators", ["id", "email", "created_at"], as_json)


@others.command()
def remove(admin_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """End an administrator's sessions, and keep them out."""
    output.done(Client(url).delete(f"{_PATH}/{admin_id}"), "Removed.", as_json)
