"""Migrations. Each schema has two Alembic histories: the chassis's tables, and the service's."""

from pathlib import Path

import asyncpg
import sqlalchemy as sa

from coinslot.chassis import registry
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import SetupError, Unavailable

_HERE = Path(__file__).parent
_TABLES = sa.text("SELECT tablename FROM pg_tables WHERE schemaname = :schema")
_MAY_CREATE = sa.text("SELECT has_database_privilege(current_database(), 'CREATE')")


def _histories(service: str) -> dict[str, Path]:
    """Each history's folder, by the table that records its version."""
    return {
        "chassis_version": _HERE / "migrations",
        "alembic_version": registry.folder_of(service) / "migrations",
    }


def _latest(folder: Path) -> str:
    # A migration's file name starts with its revision.
    return max(file.name[:4] for file in folder.glob("[0-9]*.py"))


async def require_current(database: Database, service: str) -> None:
    if not await _is_current(database, service):
        raise SetupError(f"The schema of {service} is behind. Run `coinslot migrate`.")


async def _is_current(database: Database, service: str) -> bool:
    """Whether this release can run on the schema. A newer one counts, for rolling upgrades."""
    for table, folder in _histories(service).items():
        try:
            rows = await database.fetch(f"SELECT version_num FROM {table}")  # noqa: S608
        except asyncpg.UndefinedTableError:
            return False
        except Unavailable as error:
            raise SetupError(f"COINSLOT_DATABASE_URL is unreachable: {error.detail}") from None
        except (asyncpg.PostgresError, asyncpg.InterfaceError, ValueError) as error:
            raise SetupError(f"COINSLOT_DATABASE_URL was refused: {error}.") from None
        if not rows or rows[0]["version_num"] < _latest(folder):
            return False
    return True


async def migrate(url: str, service: str) -> None:
    """Bring a service's schema up to date, all or nothing. Concurrent runs take turns."""
    async with Database(url, service, pool_size=1, timeout_seconds=0) as database:
        if await _is_current(database, service):
            return
        try:
            async with database.transaction() as tx:
                await _take_schema(tx, database.schema)
                for table, folder in _histories(service).items():
                    await tx.run_sync(_upgrade, table, folder)
        except Unavailable as error:
            cause = await database.fault() or error.detail
            raise SetupError(f"{service} was not migrated. {cause}") from None
        if not await _is_current(database, service):
            raise SetupError(f"{service} was not migrated: {database.schema} lacks its tables.")


async def _take_schema(tx: Transaction, schema: str) -> None:
    """Lock the schema and make it if need be. Refuse one that is another program's."""
    await tx.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(schema))))
    tables = set(await tx.scalars(_TABLES, {"schema": schema}))
    if tables and "chassis_version" not in tables:
        raise SetupError(
            f"The schema {schema} holds another program's tables. "
            "Set COINSLOT_SCHEMA_PREFIX, for example to coinslot_."
        )
    # Asked first, because a role that owns only its schema may not create one.
    if await tx.scalar(sa.select(sa.func.current_schema())) is None:
        if not await tx.scalar(_MAY_CREATE):
            raise SetupError(
                f"The role in COINSLOT_DATABASE_URL can neither use nor make the schema {schema}. "
                "Check COINSLOT_SCHEMA_PREFIX."
            )
        await tx.execute(sa.schema.CreateSchema(schema, if_not_exists=True))
    if await tx.scalar(sa.select(sa.func.current_schema())) != schema:
        raise SetupError(f"The role in COINSLOT_DATABASE_URL may not use the schema {schema}.")


def _upgrade(connection: sa.Connection, version_table: str, folder: Path) -> None:
    # Imported here, so that a service, which only checks its version, does not carry Alembic.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "version_table": version_table})
    config.set_main_option("path_separator", "newline")
    for option, path in (("script_location", _HERE / "alembic_env"), ("version_locations", folder)):
        config.set_main_option(option, str(path).replace("%", "%%"))
    command.upgrade(config, "head")
