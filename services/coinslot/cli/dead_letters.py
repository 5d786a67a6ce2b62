"""`coinslot dead-letters`: events that a consumer gave up on."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar
from uuid import UUID

import typer

from coinslot.chassis.errors import SetupError
from coinslot.chassis.registry import SERVICES
from coinslot.cli.target import DataDir, database_url

if TYPE_CHECKING:
    from coinslot.chassis.db.database import Transaction

T = TypeVar("T")

app = typer.Typer(help="Events that a consumer gave up on.", no_args_is_help=True)


@app.command("list")
def list_letters(data_dir: DataDir = None) -> None:
    """List them, with the error of each."""
    from coinslot.chassis.events import dead_letters

    with database_url(data_dir) as url:
        found = asyncio.run(_in_each_schema(url, dead_letters.list_all))
    letters = [letter for of_service in found for letter in of_service]
    for letter in letters:
        error = " ".join(letter.error.split())
        typer.echo(f"{letter.id}  {letter.failed_at:%F %T}  {letter.consumer}  {error}")
    if not letters:
        typer.echo("There are no dead letters.")


@app.command()
def replay(letter_id: UUID, data_dir: DataDir = None) -> None:
    """Deliver one again. Consumers that have handled it will skip it."""
    from coinslot.chassis.events import dead_letters

    with database_url(data_dir) as url:
        found = asyncio.run(_in_each_schema(url, lambda tx: dead_letters.replay(tx, letter_id)))
    if not any(found):
        raise SetupError(f"There is no dead letter {letter_id}.")
    typer.echo("It will be delivered again.")


async def _in_each_schema(url: str, work: Callable[["Transaction"], Awaitable[T]]) -> list[T]:
    from coinslot.chassis.db import schema
    from coinslot.chassis.db.database import Database

    results = []
    for service in SERVICES:
        async with Database(url, service, pool_size=1) as database:
            await schema.require_current(database, service)
            async with database.transaction() as tx:
                results.append(await work(tx))
    return results
