"""Reads a catalog's TOML file, and words its mistakes for the operator."""

import re
import tomllib
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

from pydantic import ValidationError

from coinslot.catalog.characters import invisible_in
from coinslot.catalog.model import RULES, Catalog
from coinslot.catalog.tables import Document, Mistake, Mistakes
from coinslot.chassis.errors import SetupError
from coinslot.chassis.text_files import text_of

DEFAULT = Path(__file__).with_name("default.toml")


def load(path: Path | None = None) -> Catalog:
    path = path or DEFAULT
    try:
        return _catalog_of(text_of(path.read_bytes()))
    except OSError as error:
        causes = [str(error.strerror)]
    except UnicodeError as error:
        causes = [str(error)]
    except Mistakes as error:
        causes = [f"{key}: {cause}" if key else cause for key, cause in error.found]
    if len(causes) == 1:
        raise SetupError(f"Catalog {path}: {causes[0]}.")
    listed = "".join(f"\n  {cause}." for cause in causes)
    raise SetupError(f"Catalog {path} has {len(causes)} mistakes:{listed}")


# A process loads its catalog from several places, and a catalog can't be changed.
@lru_cache(maxsize=4)
def _catalog_of(text: str) -> Catalog:
    return _checked(_parsed(text))


def _parsed(text: str) -> Document:
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise Mistakes([Mistake("", f"{error}{_hint('the line', line)}")]) from None


def _checked(document: Document) -> Catalog:
    found = [mistake for rule in RULES for mistake in rule(document)]
    try:
        catalog = Catalog.model_validate(document, context=document)
    except ValidationError as error:
        raise Mistakes([*_mistakes_in(error), *found]) from None
    if found:
        raise Mistakes(found)
    return catalog


def _mistakes_in(error: ValidationError) -> Iterator[Mistake]:
    for fault in error.errors():
        place = [str(step) for step in fault["loc"] if step != "[key]"]
        cause = fault["msg"].removeprefix("Value error, ")
        cause = cause.replace("Extra inputs are not permitted", "there is no such key")
        raised = fault.get("ctx", {}).get("error")
        given = fault["input"] if isinstance(fault["input"], str) else ""
        for mistake in raised.found if isinstance(raised, Mistakes) else [Mistake("", cause)]:
            key = ".".join(filter(None, [*place, mistake.key]))
            yield Mistake(key, mistake.cause + _hint("it", key + given))


def _hint(subject: str, text: str) -> str:
    invisible = invisible_in(text)
    return f"; {subject} has {invisible}" if invisible else ""
