"""What an app may send to a task, and what that costs. No I/O."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from uuid import UUID

from coinslot.catalog.tasks import Task, allowed_values, choice_named, max_count, multiplier
from coinslot.chassis.errors import Invalid
from coinslot.media_worker.remote.json_paths import JsonPath

MAX_FILES = 50

# A model's server fetches these, from inside the operator's network and with its own credentials.
_LINK = re.compile(r"[a-z][a-z0-9+.-]*:[/\\]|(https?|s3|gs|az):\S*$|[/\\]{2}[\w\[]", re.IGNORECASE)
_DATA_URL = re.compile(r"data:[^\s,]*,", re.IGNORECASE)
# URL parsers skip these, so a link could hide behind them.
_SKIPPED = re.compile(r"^[\x00-\x20]+|[\t\r\n]|[\x00-\x20]+$")
_AS_ASSET = 'Upload a file as an asset, and give it as {"asset_id": "…"}.'


@dataclass(frozen=True)
class CheckedInput:
    # With the operator's values, and a value for each price factor.
    values: dict[str, Any]
    assets: dict[JsonPath, UUID]
    # The product of the price factors.
    factor: Decimal


def check(task: Task, given: Mapping[str, Any]) -> CheckedInput:
    for name in sorted(given):
        if name not in task.fields:
            allowed = ", ".join(task.fields) or "none"
            raise _refusal((name[:100],), f"is not a field of this task. Its fields: {allowed}.")
    own = {
        name: _with_integers(value)
        for name, value in given.items()
        if value is not None and name not in task.input
    }
    assets: dict[JsonPath, UUID] = {}
    for name, value in own.items():
        is_file = None if task.files is None else name in task.files
        assets.update(_assets_in(value, (name,), is_file))
    if len(assets) > MAX_FILES:
        raise Invalid(f"input may hold at most {MAX_FILES} files.", field="input")

    values, product = own | task.input, Decimal(1)
    for name, factor in task.price_factors.items():
        # The server is always sent the value that was priced: its own default may be dearer.
        value = values.get(name, _default(factor))
        if (times := multiplier(factor, value)) is None:
            raise _refusal((name,), f"must be {allowed_values(factor)}.")
        values[name] = choice_named(factor, value) if isinstance(value, str) else value
        product *= times
    return CheckedInput(values, assets, product)


def price_milli(price: Decimal) -> int:
    return math.ceil(price * 1000)


def field_name(path: JsonPath) -> str:
    return ".".join(["input", *map(str, path)])


def _default(factor: Mapping[str, Decimal]) -> object:
    """One, or the cheapest choice. None if that is a name like `720`, whose type we can't know."""
    if max_count(factor):
        return 1
    cheapest = min(factor, key=factor.__getitem__)
    try:
        json.loads(cheapest)
    except ValueError:
        return cheapest
    return None


def _with_integers(value: Any) -> Any:
    """Protobuf has only doubles, and a model that wants 2 may refuse 2.0."""
    match value:
        case float() if value.is_integer() and abs(value) <= 2**53:
            return int(value)
        case list():
            return [_with_integers(item) for item in value]
        case dict():
            return {key: _with_integers(item) for key, item in value.items()}
    return value


def _assets_in(value: Any, path: JsonPath, is_file: bool | None) -> Iterator[tuple[JsonPath, UUID]]:
    """`is_file` is None if the catalog doesn't say. Then any text that is a link is refused."""
    match value:
        case {"asset_id": asset_id} if is_file is not False:
            try:
                yield path, UUID(str(asset_id).strip())
            except ValueError:
                raise _refusal((*path, "asset_id"), "must be a UUID.") from None
        case list():
            for index, item in enumerate(value):
                yield from _assets_in(item, (*path, index), is_file)
        case _ if is_file:
            raise _refusal(path, f"must be a file. {_AS_ASSET}")
        case dict():
            for key, item in value.items():
                yield from _assets_in(item, (*path, key), is_file)
        case str():
            text = _SKIPPED.sub("", value)
            if _DATA_URL.match(text) or (is_file is None and _LINK.match(text)):
                raise _refusal(path, f"must not begin with a URL. {_AS_ASSET}")


def _refusal(path: JsonPath, cause: str) -> Invalid:
    return Invalid(f"{field_name(path)} {cause}", field=field_name(path))
