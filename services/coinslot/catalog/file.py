"""Reads a catalog's TOML file, and words its mistakes for the operator."""

import tomllib
from decimal import Decimal
from pathlib import Path

from pydantic import ValidationError

from coinslot.catalog.model import Catalog
from coinslot.chassis.errors import SetupError
from coinslot.chassis.text_files import text_of

DEFAULT = Path(__file__).with_name("default.toml")


def load(path: Path | None = None) -> Catalog:
    path = path or DEFAULT
    try:
        return Catalog.model_validate(
            tomllib.loads(text_of(path.read_bytes()), parse_float=Decimal)
        )
    except OSError as error:
        cause = str(error.strerror)
    except (UnicodeError, tomllib.TOMLDecodeError) as error:
        cause = str(error)
    except ValidationError as error:
        cause = "; ".join(_describe(fault["loc"], fault["msg"]) for fault in error.errors())
    raise SetupError(f"Catalog {path}: {cause}.")


def _describe(place: tuple[int | str, ...], message: str) -> str:
    key = ".".join(str(step) for step in place if step != "[key]")
    cause = message.removeprefix("Value error, ")
    cause = cause.replace("Extra inputs are not permitted", "there is no such key")
    return f"{key}: {cause}" if key else cause
