"""The optional parts of Coinslot, which a catalog turns on."""

from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import Annotated

from pydantic import BeforeValidator

from coinslot.catalog.tables import Document, Mistake, table_in

GPU_SECONDS = "gpu_seconds"
JOBS, AI_MINUTES, TOKENS = "jobs", "ai_minutes", "tokens"
# The units that the editor charges in, and what is refused in a catalog without each.
_EDITOR_UNITS = {
    JOBS: "every analysis, export, import and asset edit",
    AI_MINUTES: "every analysis that transcribes speech",
    TOKENS: "every analysis that uses the AI director",
}


class Module(StrEnum):
    """The protos' `module` options use the same names."""

    JAM = "jam"
    EDITOR = "editor"
    RESERVED_SLOTS = "reserved_slots"


def _folded(name: object) -> object:
    return name.strip().lower() if isinstance(name, str) else name


Modules = frozenset[Annotated[Module, BeforeValidator(_folded)]]


def missing_units(document: Document) -> Iterator[Mistake]:
    modules = document.get("modules", list(Module))
    has_jam = isinstance(modules, list) and Module.JAM in map(_folded, modules)
    if has_jam and GPU_SECONDS not in table_in(document, "units"):
        yield Mistake(
            f"units.{GPU_SECONDS}",
            "sessions are charged in it, so it must exist, unless `modules` leaves out jam",
        )


def module_warnings(modules: Modules, units: Collection[str]) -> Iterator[str]:
    if Module.EDITOR in modules:
        for unit, refused in _EDITOR_UNITS.items():
            if unit not in units:
                yield f"units.{unit} is missing, so {refused} will be refused."
    if Module.RESERVED_SLOTS in modules and Module.JAM not in modules:
        yield "modules has reserved_slots without jam, so no session can use a slot."
