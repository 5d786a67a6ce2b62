"""Builds the wheel, and installs it as a user would have it, without the network."""

import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def build(folder):
    # pip builds it from a commit, so a file that git ignores is missed here too.
    repository = folder / "repository"
    run("git", "init", repository)
    git = ("git", "-C", ROOT, f"--git-dir={repository}/.git", f"--work-tree={ROOT}")
    run(*git, "add", "--all")
    identity = ("-c", "user.name=tests", "-c", "user.email=tests@example.com")
    run(*git, *identity, "commit", "--no-gpg-sign", "--no-verify", "--message=All")
    source = f"coinslot @ git+file://localhost{repository}"
    offline = ("--no-deps", "--no-build-isolation", "--no-cache-dir")
    run(sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", folder, source)
    (wheel,) = folder.glob("*.whl")
    return wheel


def install(wheel, extra, venv):
    """Each package that the extra requires is linked from this environment, and no other is."""
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    python = venv / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel)
    (packages,) = venv.glob("lib/*/site-packages")
    [ours] = importlib.metadata.distributions(path=[str(packages)])
    for distribution in _required(ours, extra):
        # A program is outside site-packages, and is linked by itself.
        for entry in {f if f.parts[0] == ".." else f.parts[0] for f in distribution.files}:
            link = Path(os.path.normpath(packages / entry))
            if link.parent.is_dir() and not link.exists():
                link.symlink_to(distribution.locate_file(entry))
    assert run(python, "-c", "import coinslot; print(coinslot.__file__)").startswith(str(venv))
    return venv / "bin"


def _required(ours, extra):
    found, seen, wanted = {"coinslot": ours}, set(), {("coinslot", extra)}
    while wanted := wanted - seen:
        seen.add(next_one := wanted.pop())
        name, extra = next_one
        found[name] = found.get(name) or importlib.metadata.distribution(name)
        for needed in map(Requirement, found[name].requires or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                wanted |= {(needed.name, one) for one in ("", *needed.extras)}
    return found.values()
