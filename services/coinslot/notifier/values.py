"""Protobuf values as an app or a template expects them."""

import json
from collections.abc import Mapping
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message


def plain(message: Message) -> dict[str, Any]:
    """The message as the gateway would print it."""
    fields = MessageToDict(
        message, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )
    return {name: _whole(value) for name, value in fields.items()}


def as_json(data: Mapping[str, object]) -> str:
    """In ASCII, so that no client's idea of a line end can split it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def _whole(value: object) -> object:
    """A `Struct` has only doubles, but neither "24.0 hours" nor a typed decoder wants them."""
    if isinstance(value, dict):
        return {name: _whole(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_whole(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    return value
