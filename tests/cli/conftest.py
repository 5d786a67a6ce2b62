import asyncio
import json

import pytest
from typer.testing import CliRunner

from coinslot.chassis.errors import SetupError
from coinslot.cli import app
from coinslot.cli.admin.logins import Logins


class Commands:
    """`coinslot admin`, logged in."""

    def __init__(self, admin, folder):
        self.admin = admin
        self._folder = folder

    async def run(self, *words):
        """The result, with `refusal` set to the line that a failed command ends with."""
        result = await asyncio.to_thread(CliRunner().invoke, app, ["admin", *map(str, words)])
        if result.exception and not isinstance(result.exception, SetupError):
            raise AssertionError(result.output) from result.exception
        result.refusal = str(result.exception or "")
        return result

    async def text(self, *words):
        result = await self.run(*words)
        assert not result.refusal, result.stderr
        return result.stdout

    async def json(self, *words):
        return json.loads(await self.text(*words, "--json"))

    def file(self, *lines):
        path = self._folder / "users.csv"
        path.write_text("\n".join(lines))
        return path

    async def import_lines(self, *lines):
        return await self.json("users", "import", self.file(*lines))


@pytest.fixture
async def cli(stack, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    admin = await stack.sign_in_admin()
    Logins().keep(stack.gateway.url, admin.name, admin.token)
    return Commands(admin, tmp_path)
