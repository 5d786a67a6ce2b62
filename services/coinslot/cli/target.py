"""Which deployment a command works on: the one that the environment names, or a local stack."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError

DEFAULT_DATA_DIR = Path(".coinslot")

DataDir = Annotated[
    Path | None,
    typer.Option(
        "--data-dir",
        help="A local stack's folder. Without it: COINSLOT_DATABASE_URL, or else .coinslot.",
    ),
]


@contextmanager
def database_url(data_dir: Path | None) -> Iterator[str]:
    """A stopped local stack's database is started for the length of the block."""
    from coinslot.chassis import settings
    from coinslot.local import data_dir as local
    from coinslot.local.stack import database_alone

    if data_dir is None and os.environ.get("COINSLOT_DATABASE_URL"):
        yield settings.load(settings.DatabaseSettings).database_url.get_secret_value()
        return
    data = local.DataDir(data_dir or DEFAULT_DATA_DIR)
    if not data.holds_a_stack or not data.postgres.exists():
        raise SetupError(
            f"{data.path} holds no database. Name one with --data-dir or COINSLOT_DATABASE_URL."
        )
    with asyncio.Runner() as runner:
        resources = AsyncExitStack()
        try:
            url = runner.run(resources.enter_async_context(database_alone(data)))
        except local.InUse:
            url = data.environment().get("COINSLOT_DATABASE_URL", "")
        if not url:
            raise SetupError(f"The stack in {data.path} is still starting. Try again shortly.")
        try:
            prefix = data.environment().get("COINSLOT_SCHEMA_PREFIX")
            own = {"schema_prefix": prefix} if prefix else {}
            values = settings.load(settings.DatabaseSettings, database_url=url, **own)
            yield values.database_url.get_secret_value()
        finally:
            runner.run(resources.aclose())
