"""The JSON schemas of the protos' messages, as the gateway reads and writes them."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.descriptor import Descriptor, FieldDescriptor, MethodDescriptor

Json = dict[str, Any]

_F = FieldDescriptor
_INT32 = {"type": "integer", "format": "int32"}
# As JSON strings, because a double can't hold every one.
_INT64 = {"type": "string", "format": "int64"}
_SCALARS: dict[int, Json] = {
    _F.TYPE_STRING: {"type": "string"},
    _F.TYPE_BYTES: {"type": "string", "format": "byte"},
    _F.TYPE_BOOL: {"type": "boolean"},
    _F.TYPE_DOUBLE: {"type": "number", "format": "double"},
    _F.TYPE_INT32: _INT32,
    _F.TYPE_UINT32: {"type": "integer", "minimum": 0},
    _F.TYPE_INT64: _INT64,
    _F.TYPE_UINT64: _INT64,
}
_WELL_KNOWN: dict[str, Json] = {
    "google.protobuf.Timestamp": {"type": "string", "format": "date-time"},
    "google.protobuf.Struct": {"type": "object", "additionalProperties": True},
    "google.protobuf.Value": {},
}
_RULES = {
    "gte": "minimum",
    "lte": "maximum",
    "min_len": "minLength",
    "max_len": "maxLength",
    "pattern": "pattern",
    "min_items": "minItems",
    "max_items": "maxItems",
    "in": "enum",
}


class Schemas:
    """The schemas of one direction. A reply has every plain field, but a request need not."""

    def __init__(
        self, comments: Mapping[str, str], *, replies: bool, taken: Collection[str] = ()
    ) -> None:
        self.by_name: Json = {}
        self._comments = comments
        self._replies = replies
        self._taken = taken

    def message(self, message: Descriptor, without: Collection[str] = ()) -> Json:
        if message.full_name in _WELL_KNOWN:
            return _WELL_KNOWN[message.full_name]
        name = f"{message.file.package.split('.')[-2]}.{message.name}"
        name += "Input" if name in self._taken else ""
        if name not in self.by_name:
            self.by_name[name] = {}  # A message may contain itself.
            self.by_name[name] = self.inline(message, without)
        return reference(name)

    def inline(self, message: Descriptor, without: Collection[str] = ()) -> Json:
        fields = [field for field in message.fields if field.name not in without]
        required = [field.name for field in fields if self.is_required(field)]
        return {
            "type": "object",
            "description": self._comments[message.full_name],
            "properties": {field.name: self.field(field) for field in fields},
        } | ({"required": required} if required else {})

    def field(self, field: FieldDescriptor) -> Json:
        schema: Json
        entry, comment = field.message_type, self._comments[field.full_name]
        if entry and entry.GetOptions().map_entry:
            values = self._type(entry.fields_by_name["value"])
            schema = {"type": "object", "additionalProperties": values}
        elif field.is_repeated:
            schema = {"type": "array", "items": self._type(field)}
        elif "$ref" in (schema := self._type(field)):
            schema = {"allOf": [schema]} | ({} if self.is_required(field) else {"nullable": True})
        if module := _module(field):
            schema = schema | {"x-module": module}
        if not self._replies:
            schema = schema | _constraints(field)
        elif _is_status(field) and (statuses := _statuses(comment)):
            schema = schema | {"enum": statuses}
        return schema | {"description": comment}

    def is_required(self, field: FieldDescriptor) -> bool:
        declared = _validation(field)
        if declared.get("required"):
            return True
        if self._replies:
            return _is_always_sent(field)
        if field.has_presence or "ignore" in declared:
            return False
        return any(map(_refuses_zero, _type_rules(field)))

    def _type(self, field: FieldDescriptor) -> Json:
        if field.message_type:
            return self.message(field.message_type)
        if field.enum_type:
            return {"type": "string", "enum": [value.name for value in field.enum_type.values]}
        return _SCALARS[field.type]


def options_of(described: MethodDescriptor | FieldDescriptor) -> Json:
    raw = described.GetOptions()
    owner: Any = described.input_type if isinstance(described, MethodDescriptor) else described
    kind = owner.file.pool.FindMessageTypeByName(raw.DESCRIPTOR.full_name)
    options = message_factory.GetMessageClass(kind).FromString(raw.SerializeToString())
    return json_format.MessageToDict(options, preserving_proto_field_name=True)


def reference(name: str) -> Json:
    return {"$ref": f"#/components/schemas/{name}"}


def _is_always_sent(field: FieldDescriptor) -> bool:
    """The gateway prints every plain field. It prints a message only if the service has set it."""
    if _module(field):
        return False
    owner: Any = field.containing_type
    is_whole_reply = owner.name.endswith("Response") and len(owner.fields) == 1
    return not field.has_presence or is_whole_reply or field.name in ("created_at", "updated_at")


def _is_status(field: FieldDescriptor) -> bool:
    is_text = field.type == _F.TYPE_STRING and not field.is_repeated
    return is_text and field.name.rpartition("_")[2] in ("status", "state")


def _statuses(comment: str) -> list[str]:
    """A status is a string on the wire, and its comment's first sentence quotes every value."""
    return re.findall(r"`(\w+)`", comment.partition(". ")[0])


def _module(field: FieldDescriptor) -> str | None:
    return options_of(field).get("[coinslot.api.options.v1.field_module]")


def _validation(field: FieldDescriptor) -> Json:
    declared: Json = options_of(field).get("[buf.validate.field]", {})
    return declared


def _type_rules(field: FieldDescriptor) -> Iterable[Json]:
    return (rules for rules in _validation(field).values() if isinstance(rules, dict))


def _refuses_zero(rules: Json) -> bool:
    """A field that is left out is read as zero or as empty, which these rules refuse."""
    return bool(
        rules.get("uuid")
        or any(float(rules.get(least, 0)) > 0 for least in ("gte", "min_len", "min_items"))
        or float(rules.get("gt", -1)) >= 0
        or all(rules.get("in", [""]))
        or not re.search(rules.get("pattern", ""), "")
    )


def _constraints(field: FieldDescriptor) -> Json:
    rules = next(iter(_type_rules(field)), None)
    if not rules or _SCALARS.get(field.type) is _INT64:
        return {}
    # Lengths are 64-bit in the rules, and so came as strings.
    bounds = {
        keyword: int(rules[rule]) if rule.startswith(("min_", "max_")) else rules[rule]
        for rule, keyword in _RULES.items()
        if rule in rules
    } | ({"format": "uuid"} if rules.get("uuid") else {})
    if bounds and _validation(field).get("ignore") == "IGNORE_IF_ZERO_VALUE":
        return {"anyOf": [_SCALARS[field.type] | bounds, {"enum": [field.default_value]}]}
    return bounds
