"""What a team starts from: `coinslot init` and `coinslot protos`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError

app = typer.Typer()

_STARTER = Path(__file__).with_name("starter")
# Each file's name and mode. The package's copies have no first dot, so that git ignores none.
_FILES = {"catalog.toml": 0o666, ".env": 0o600, "backend.py": 0o666, ".gitignore": 0o666}

_NEXT = """\
Wrote {files} in {folder}.

  cd {folder} && coinslot up"""


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="It is made if it doesn't exist.")]) -> None:
    """Start a product of your own: a catalog, settings, and a small backend to sell."""
    if taken := [name for name in _FILES if (folder / name).exists() and name != ".gitignore"]:
        raise SetupError(f"{folder} already has {', '.join(taken)}, so nothing was written.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, mode in _FILES.items():
            _append(folder / name, (_STARTER / name.lstrip(".")).read_bytes(), mode)
    except OSError as error:
        raise SetupError(f"Can't write to {folder}: {error.strerror}.") from None
    typer.echo(_NEXT.format(files=", ".join(_FILES), folder=shlex.quote(str(folder))))


def _append(file: Path, content: bytes, mode: int) -> None:
    """A repository's own `.gitignore` keeps its lines."""
    file.touch(mode)
    before = file.read_bytes()
    file.write_bytes(before + b"\n" + content if before else content)


@app.command()
def protos() -> None:
    """Print the folder of .proto files to generate a gRPC client from. It has their imports."""
    folder = Path(__file__).parent.parent / "protos"
    if not folder.is_dir():
        raise SetupError("Only an installed wheel has that folder. `make wheel` builds one.")
    typer.echo(folder)
