"""The TypeScript client as a team gets it: packed, and installed into an empty project."""

import asyncio
import json
import os
import shutil
from pathlib import Path

from tests.programs import program

SOURCE = Path(__file__).parents[2] / "clients/typescript"


async def succeeds(folder, *command, **environment):
    process = await asyncio.create_subprocess_exec(
        *command,
        cwd=folder,
        env=os.environ | environment,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    try:
        output = (await process.communicate())[0].decode()
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0, output
    return output


async def install(project):
    npm = program("npm")
    await succeeds(SOURCE, npm, "pack", "--pack-destination", project)
    (project / "package.json").write_text('{"type": "module"}')
    await succeeds(project, npm, "install", "--prefer-offline", *project.glob("*.tgz"))
    (project / "node_modules/jsdom").symlink_to(SOURCE / "node_modules/jsdom")
    shutil.copytree(SOURCE / "test", project / "test")
    return project


async def run_tests(project, name, **stack):
    command = program("node"), "--test", "--test-timeout=40000", f"test/{name}.test.js"
    await succeeds(project, *command, STACK=json.dumps(stack))
