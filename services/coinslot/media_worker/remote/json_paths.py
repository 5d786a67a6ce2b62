"""Places in a JSON value. Input and output are stored with their files' places listed apart."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

# Keys and indexes, from the outside in. Empty for the value itself.
JsonPath: TypeAlias = tuple[str | int, ...]


def leaves(value: Any, path: JsonPath = ()) -> Iterator[tuple[JsonPath, Any]]:
    """Each value that holds no other, with its place."""
    if isinstance(value, dict | list) and value:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*path, key))
    else:
        yield path, value


def replaced(value: Any, replacements: Iterable[tuple[JsonPath, Any]]) -> Any:
    holder = [copy.deepcopy(value)]
    for path, replacement in replacements:
        *outer, last = (0, *path)
        container: Any = holder
        for key in outer:
            container = container[key]
        container[last] = replacement
    return holder[0]
