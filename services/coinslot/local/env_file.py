"""Files of `NAME=value` lines, which give the commands their settings."""

import io
import os
import re
from collections import ChainMap
from pathlib import Path

from dotenv.parser import parse_stream

from coinslot.catalog.characters import invisible_in
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import PREFIX
from coinslot.chassis.text_files import text_of

_CATALOG = f"{PREFIX}CATALOG"


def files(named: Path | None = None) -> list[Path]:
    """The file that was named, and then the one that `coinslot init` wrote in this folder.

    A `.env` with no catalog beside it is not read, because it may be meant for production.
    """
    own = Path(".env")
    found = own if own.is_file() and Path("catalog.toml").is_file() else None
    return list(dict.fromkeys(filter(None, (named, found))))


def apply(paths: list[Path]) -> dict[str, str]:
    """Set the variables that the environment lacks, and return those. An earlier file wins."""
    values = ChainMap(*map(read, paths))
    # As UTF-8, whatever the locale.
    added = {n: os.fsdecode(value.encode()) for n, value in values.items() if not os.environ.get(n)}
    os.environ.update(added)
    return added


def read(path: Path) -> dict[str, str]:
    """A `$` is kept as it is, because a secret may have one. No error quotes a value."""
    try:
        text = text_of(path.read_bytes())
    except OSError as error:
        raise SetupError(f"{path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise SetupError(f"{path}: {error}.") from None
    values = {}
    for key, value, (source, line), failed in parse_stream(io.StringIO(text)):
        if key is None and not failed:
            continue
        if not (key and re.fullmatch(r"\w+", key, re.ASCII)) or value is None or "\0" in value:
            # The parser counts a statement from the empty lines above it.
            line += source[: -len(source.lstrip())].count("\n")
            hint = f", and has {invisible}" if (invisible := invisible_in(source)) else ""
            raise SetupError(f"{path}: line {line} is not NAME=value{hint}.")
        values[key.upper() if key.upper().startswith(PREFIX) else key] = value
    if catalog := values.get(_CATALOG, "").strip():
        values[_CATALOG] = str((path.parent / Path(catalog).expanduser()).absolute())
    return values
