import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.processes import Up

pytestmark = pytest.mark.long

ROOT = Path(__file__).parents[2]


async def test_the_wheel_runs_outside_the_checkout(tmp_path):
    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    # pip builds it from a commit, so a file that git ignores is missed here too.
    repository = tmp_path / "repository"
    run("git", "init", repository)
    git = ("git", "-C", ROOT, f"--git-dir={repository}/.git", f"--work-tree={ROOT}")
    run(*git, "add", "--all")
    identity = ("-c", "user.name=tests", "-c", "user.email=tests@example.com")
    run(*git, *identity, "commit", "--no-gpg-sign", "--no-verify", "--message=All")
    source = f"coinslot[local] @ git+file://localhost{repository}"
    offline = ("--no-deps", "--no-build-isolation", "--no-cache-dir")
    run(sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    python = venv / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel)
    # The dependencies come from this environment. Its link to the checkout is not followed.
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert run(python, "-c", "import coinslot; print(coinslot.__file__)").startswith(str(venv))

    async with Up(tmp_path / "data", program=venv / "bin" / "coinslot") as up:
        user = await up.sign_in()
        assert (await user.get("/credits/balance")).json()["formatted"] == "10:00"
        assert (await up.http.get("/docs")).status_code == 200
