"""The distribution's PgBouncer, in front of the tests' PostgreSQL."""

import os
import subprocess
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor
from tests import installs

FETCH_PROGRAM = Path(__file__).parents[3] / "scripts" / "fetch-program"


def install(folder):
    (folder / "bin").mkdir(parents=True)
    subprocess.run([FETCH_PROGRAM, "bin/pgbouncer", "pgbouncer"], cwd=folder, check=True)


@pytest.fixture
async def database_url(infrastructure):
    """An empty database, reached directly."""
    async with infrastructure.database("template0") as url:
        yield url


@pytest.fixture
async def pgbouncer(database_url, tmp_path):
    """`await pgbouncer(**settings)` starts one, and gives the database's URL through it.

    A setting that is given as bytes is written to a file.
    """
    program = installs.installed("pgbouncer", install) / "bin" / "pgbouncer"
    server = urlsplit(database_url)

    async def start(**settings):
        port = free_port()
        settings |= {
            "listen_addr": LOOPBACK,
            "listen_port": port,
            "unix_socket_dir": "",
            "auth_type": "scram-sha-256",
            "auth_file": f'"{server.username}" "{server.password}"\n'.encode(),
        }
        lines = ["[databases]", f"* = host={server.hostname} port={server.port}", "[pgbouncer]"]
        for name, value in settings.items():
            if isinstance(value, bytes):
                (folder / name).write_bytes(value)
            lines.append(f"{name} = {folder / name if isinstance(value, bytes) else value}")
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        # It refuses to run as root.
        user = ["--user", "nobody"] if os.geteuid() == 0 else []
        child = Child("pgbouncer", [program, *user, folder / "pgbouncer.ini"])
        await supervisor.start(child, ready=lambda: listens(port))
        return database_url.replace(f":{server.port}/", f":{port}/")

    async with AsyncExitStack() as resources:
        folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        supervisor = await resources.enter_async_context(Supervisor(tmp_path / "logs"))
        yield start
