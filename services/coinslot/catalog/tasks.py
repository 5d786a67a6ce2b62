"""The catalog's tasks: jobs that another server runs, and their prices."""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from coinslot.catalog.backends import Offer, Rate
from coinslot.catalog.tables import JsonTable, Mistake, UnitName
from coinslot.catalog.tiers import Tier
from coinslot.chassis.errors import Invalid
from coinslot.chassis.security.addresses import host_of
from coinslot.chassis.settings import CaseBlind

MAX_TASKS = 200
# For a tier that states no storage. With none, its users could neither upload nor get a file.
DEFAULT_STORAGE = "1 GB"

_MAX_PRICE = 10**12
_DEFAULT_TIMEOUT_SECONDS = 1800
# Defaults for the tasks that run at a vendor.
_VENDOR_DEFAULTS = {
    "replicate": {"url": "https://api.replicate.com", "key_env": "REPLICATE_API_TOKEN"},
    "fal": {"url": "https://queue.fal.run", "key_env": "FAL_KEY"},
}
_MODEL = re.compile(r"[\w-][\w.-]*(/[\w-][\w.-]*)+(:\w+)?", re.ASCII)


def _url(url: str) -> str:
    try:
        host_of(url, "url")
    except Invalid:
        raise ValueError("must be an http or https URL, with no password in it") from None
    return url


# Either `{ max = 4 }`, for a count that multiplies the price, or a multiplier for each choice.
PriceFactor = Annotated[
    dict[str, Annotated[Decimal, Field(gt=0, le=10**6, decimal_places=6)]],
    Field(min_length=1, max_length=100),
]


def max_count(factor: Mapping[str, Decimal]) -> int | None:
    """None if the factor is a choice."""
    return int(factor["max"]) if factor.keys() == {"max"} else None


def choice_named(factor: Mapping[str, Decimal], value: object) -> str | None:
    """The choice that a text, a number or a switch stands for, whatever its letter case."""
    if not isinstance(value, str | int | float):
        return None
    text = str(value).strip()
    folded = (name for name in factor if name.lower() == text.lower())
    return text if text in factor else next(folded, None)


def multiplier(factor: Mapping[str, Decimal], value: object) -> Decimal | None:
    """None if the factor doesn't allow the value."""
    if most := max_count(factor):
        return Decimal(value) if type(value) is int and 1 <= value <= most else None
    name = choice_named(factor, value)
    return None if name is None else factor[name]


def allowed_values(factor: Mapping[str, Decimal]) -> str:
    most = max_count(factor)
    return f"a whole number from 1 to {most}" if most else f"one of {', '.join(factor)}"


class Task(Offer):
    # `media_worker/remote/servers/registry.py` has a class for each kind.
    kind: Annotated[Literal["http", "cog", "replicate", "fal"], CaseBlind]
    url: Annotated[str, AfterValidator(_url)]
    model: str = ""
    # The environment variable that holds the server's key.
    key_env: str = Field(default="", pattern=r"^([A-Za-z_][A-Za-z0-9_]*)?$")
    unit: UnitName
    per_second: Annotated[Rate, Field(gt=0)] | None = None
    max_seconds: int | None = Field(default=None, strict=True, ge=1, le=43_200)
    price_factors: dict[str, PriceFactor] = Field(default={}, max_length=10)
    # The input fields that an app may set, and the fields among them that take a file.
    fields: list[str] = Field(default=[], max_length=100)
    files: list[str] | None = None
    # Fixed by the operator.
    input: JsonTable = {}
    # Jobs at once, over all workers.
    concurrency: int | None = Field(default=None, strict=True, ge=1, le=100_000)
    timeout_seconds: int | None = Field(default=None, strict=True, ge=1, le=86_400)

    @property
    def slots(self) -> int:
        # Cog runs one prediction at a time, unless the model says otherwise.
        return self.concurrency or (1 if self.kind == "cog" else 20)

    @property
    def time_limit_seconds(self) -> int:
        return self.timeout_seconds or max(_DEFAULT_TIMEOUT_SECONDS, 2 * (self.max_seconds or 0))

    @property
    def base_price(self) -> Decimal:
        """The most that a job costs, before its price factors."""
        return self.per_call or (self.per_second or Decimal(0)) * (self.max_seconds or 0)

    def mistakes(self) -> Iterator[Mistake]:
        if (self.per_call is None) == (self.per_second is None):
            yield Mistake("", "needs one price: per_call, or per_second with max_seconds")
        elif (self.per_second is None) != (self.max_seconds is None):
            yield Mistake("max_seconds", "goes with per_second, and per_second needs it")
        if self.kind in _VENDOR_DEFAULTS and not _MODEL.fullmatch(self.model):
            yield Mistake("model", f"a {self.kind} task needs one, such as owner/name")
        elif self.kind not in _VENDOR_DEFAULTS and self.model:
            yield Mistake("model", f"a {self.kind} task has none: its url says what runs")
        for name in self.files or ():
            if name not in self.fields:
                yield Mistake("files", f"{name} is not in fields")
        yield from self._mistakes_in_factors()

    def _mistakes_in_factors(self) -> Iterator[Mistake]:
        highest = self.base_price
        for name, factor in self.price_factors.items():
            highest *= max(factor.values())
            if name not in self.fields and name not in self.input:
                yield Mistake(f"price_factors.{name}", "is in neither fields nor input")
            elif factor.keys() == {"max"} and factor["max"] % 1:
                yield Mistake(f"price_factors.{name}.max", "must be a whole number")
            elif name in self.input and multiplier(factor, self.input[name]) is None:
                yield Mistake(f"input.{name}", f"must be {allowed_values(factor)}")
        if highest > _MAX_PRICE:
            yield Mistake("", f"its highest price must be at most {_MAX_PRICE:,}")


def _with_vendor_defaults(task: object) -> object:
    if not isinstance(task, dict):
        return task
    return _VENDOR_DEFAULTS.get(str(task.get("kind")).strip().lower(), {}) | task


TaskEntry = Annotated[Task, BeforeValidator(_with_vendor_defaults)]


def with_default_storage(document: Any) -> Any:
    """Give each tier room for files, if the catalog has tasks."""
    tiers = document.get("tiers") if isinstance(document, dict) else None
    if not (isinstance(tiers, dict) and document.get("tasks")):
        return document
    stocked = {
        name: {"storage": DEFAULT_STORAGE} | tier if isinstance(tier, dict) else tier
        for name, tier in tiers.items()
    }
    return document | {"tiers": stocked}


def task_warnings(tasks: Mapping[str, Task], tiers: Mapping[str, Tier]) -> Iterator[str]:
    for name, tier in tiers.items():
        if tasks and not tier.storage:
            yield f"tiers.{name}.storage is 0, so its users' tasks fail if they make a file."
