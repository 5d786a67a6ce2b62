import asyncio
import importlib
from contextlib import ExitStack
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from coinslot.chassis import registry, settings
from coinslot.chassis.db import schema, tables
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import SetupError
from coinslot.local import postgres
from coinslot.local.supervisor import Supervisor
from tests.chassis.standby import ask
from tests.deploy.test_backup import postgres_tool
from tests.processes import coinslot

ROLES = Path(__file__).parents[2] / "deploy" / "roles.sql"


def declared_tables(service):
    metadata = sa.MetaData()
    folder = registry.folder_of(service)
    modules = [
        ".".join((registry.package_of(service), *file.relative_to(folder).with_suffix("").parts))
        for file in folder.rglob("*.py")
        if "sa.Table(" in file.read_text() and file.parent.name != "migrations"
    ]
    for module in (tables, *map(importlib.import_module, modules)):
        for declared in vars(module).values():
            owner = declared.metadata if isinstance(declared, sa.Table) else declared
            for table in owner.tables.values() if isinstance(owner, sa.MetaData) else ():
                if table.name not in metadata.tables:
                    table.to_metadata(metadata)
    return metadata


@pytest.mark.parametrize("service", registry.SERVICES)
async def test_the_migrations_build_the_tables_that_the_code_declares(infrastructure, service):
    def differences(connection):
        options = {"include_name": lambda name, *_: not str(name).endswith("_version")}
        context = MigrationContext.configure(connection, opts=options)
        found = compare_metadata(context, declared_tables(service))
        # Constraints and indexes are the migrations' alone to declare.
        return [d for d in found if isinstance(d, tuple) and d[0].endswith(("_table", "_column"))]

    async with (
        infrastructure.database() as url,
        Database(url, service) as database,
        database.transaction() as tx,
    ):
        assert await tx.run_sync(differences) == []


@pytest.mark.long
async def test_migrations_may_run_at_once_and_again(infrastructure):
    async with infrastructure.database("template0") as url:
        # As Heroku and Neon write it.
        plain = url.replace("postgresql://", "postgres://") + "&channel_binding=prefer"
        runs = [coinslot("migrate", COINSLOT_DATABASE_URL=plain) for _ in range(2)]
        results = [
            *await asyncio.gather(*runs),
            await coinslot("migrate", COINSLOT_DATABASE_URL=plain),
        ]
        assert [status for status, _ in results] == [0, 0, 0], results
        for service in registry.SERVICES:
            async with Database(url, service) as database:
                await schema.require_current(database, service)


@pytest.mark.long
async def test_a_database_that_refuses_is_one_line_without_the_password(infrastructure):
    server = infrastructure.postgres_url.partition("@")[2]
    for address in (server, "127.0.0.1:1/db", "127.0.0.1:port/db"):
        url = f"postgres://coinslot:hunter2@{address}"
        status, output = await coinslot("migrate", COINSLOT_DATABASE_URL=url)
        assert (status, output.count("\n")) == (1, 1), output
        assert output.startswith("COINSLOT_DATABASE_URL")
        assert "hunter2" not in output


@pytest.mark.long
async def test_a_prefix_keeps_every_command_clear_of_another_programs_schema(infrastructure):
    async with infrastructure.database("template0") as url:
        await ask(url, "CREATE SCHEMA auth")
        await ask(url, "CREATE TABLE auth.users (id int)")
        with pytest.raises(SetupError, match="COINSLOT_SCHEMA_PREFIX"):
            await schema.migrate(url, "auth")

        env = {"COINSLOT_DATABASE_URL": url, "COINSLOT_SCHEMA_PREFIX": " Shop_ "}
        for command in (["migrate"], ["ledger", "verify"]):
            status, output = await coinslot(*command, **env)
            assert status == 0, output
        with_outbox = "SELECT array_agg(schemaname) FROM pg_tables WHERE tablename = 'outbox'"
        assert set(await ask(url, with_outbox)) == {
            f"shop_{service.replace('-', '_')}" for service in registry.SERVICES
        }
        theirs = "SELECT count(*) FROM pg_tables WHERE schemaname IN ('auth', 'public')"
        assert await ask(url, theirs) == 1


@pytest.mark.long
async def test_roles_are_given_the_prefixed_schemas(tmp_path):
    # A server of its own, because roles belong to a whole server.
    with ExitStack() as cleanup:
        async with Supervisor(tmp_path / "logs") as supervisor:
            owner = await postgres.start(supervisor, cleanup, tmp_path / "db", "password")
            variables = ("-v", f"server={owner.partition('@')[2]}", "-v", "prefix=shop_")
            lines = postgres_tool("psql", owner, "-qAt", *variables, "-f", ROLES).splitlines()
            url = dict(line.split("=", 1) for line in lines)["COINSLOT_DATABASE_URL_AUTH"]
            with pytest.raises(SetupError, match="neither use nor make the schema auth"):
                await schema.migrate(url, "auth")
            await schema.migrate(f"{url}&{registry.SCHEMA_PREFIX_PARAMETER}=shop_", "auth")
            assert await ask(url, "SELECT count(*) FROM shop_auth.users") == 0


@pytest.mark.parametrize("prefix", ["1st", "pg_", "a-b", 'a"', "a" * 41])
def test_a_prefix_that_is_no_plain_name_is_refused(prefix):
    with pytest.raises(SetupError, match="COINSLOT_SCHEMA_PREFIX must be"):
        settings.load(settings.DatabaseSettings, database_url="postgres://db", schema_prefix=prefix)
