"""The OpenAPI document of the REST routes, from the compiled protos and their comments.

It is OpenAPI 3.0, which is the newest that the bundled Swagger UI can show.
"""

import importlib.metadata
import re
from collections.abc import Iterator
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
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
    "google.protobuf.Struct": {"type": "object"},
    "google.protobuf.Value": {},
}
_HTTP_BODY = "google.api.HttpBody"
_RULES = {
    "gte": "minimum",
    "lte": "maximum",
    "min_len": "minLength",
    "max_len": "maxLength",
    "pattern": "pattern",
    "min_items": "minItems",
    "max_items": "maxItems",
}
_FORM_TYPES = ("multipart/form-data", "application/x-www-form-urlencoded", "application/json")
_INTRODUCTION = (
    "Sign in, and give the reply's `token` to **Authorize**. In development, `/auth/mock-login`"
    " needs no provider. An app's routes come first, and the administrator's last."
)
_ERROR = {
    "type": "object",
    "required": ["ok", "code", "detail", "support_id"],
    "properties": {
        "ok": {"type": "boolean", "enum": [False]},
        "code": {"type": "string", "description": "Stable, such as `INSUFFICIENT_CREDITS`."},
        "detail": {"type": "string", "description": "Safe to show to a user."},
        "support_id": {"type": "string", "description": "Finds the request in logs and traces."},
        "error": {"type": "object", "description": "Under `/proxy`: has `message`, for SDKs."},
        "unit": {"type": "string", "description": "`INSUFFICIENT_CREDITS` has this and the rest."},
        "needed": {"type": "number", "description": "What the request needs, in whole units."},
        "available": {"type": "number", "description": "What the user can spend now."},
        "debt": {"type": "number", "description": "What the user owes. Debt blocks new work."},
        "resets_at": {
            "type": "string",
            "format": "date-time",
            "nullable": True,
            "description": "When an allowance next renews, if the user has one.",
        },
    },
}


def document(image: descriptor_pb2.FileDescriptorSet) -> Json:
    api = _Api(image)
    paths: Json = {}
    tags = {}
    for method in api.methods():
        if rule := api.options(method).get("[google.api.http]"):
            verb = next(v for v in ("get", "post", "put", "patch", "delete") if v in rule)
            path = rule[verb].replace("=**}", "}")
            paths.setdefault(path, {})[verb] = api.operation(method, rule, path)
            tags[_tag(method)] = api.comments[method.containing_service.full_name]
    for_apps = {
        operation["tags"][0]
        for path, operations in paths.items()
        for operation in operations.values()
        if "/admin/" not in path
    }
    version = importlib.metadata.version("coinslot")
    return {
        "openapi": "3.0.3",
        "info": {"title": "Coinslot", "version": version, "description": _INTRODUCTION},
        "tags": [
            {"name": name, "description": tags[name]}
            for name in sorted(tags, key=lambda name: name not in for_apps)
        ],
        "paths": paths,
        "components": {
            "schemas": {"Error": _ERROR, **api.schemas},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


class _Api:
    """It has a descriptor pool of its own, because the generated code may be stale."""

    def __init__(self, image: descriptor_pb2.FileDescriptorSet) -> None:
        self._files = [file for file in image.file if file.package.startswith("coinslot.")]
        self._pool = descriptor_pool.DescriptorPool()
        for file in image.file:
            self._pool.Add(file)
        message_factory.GetMessageClassesForFiles([file.name for file in image.file], self._pool)
        self.comments = dict(comment for file in self._files for comment in _comments(file))
        self.schemas: Json = {}

    def methods(self) -> Iterator[MethodDescriptor]:
        for file in self._files:
            for service in self._pool.FindFileByName(file.name).services_by_name.values():
                yield from service.methods

    def options(self, of: MethodDescriptor | FieldDescriptor) -> Json:
        raw = of.GetOptions()
        kind = self._pool.FindMessageTypeByName(raw.DESCRIPTOR.full_name)
        options = message_factory.GetMessageClass(kind).FromString(raw.SerializeToString())
        return json_format.MessageToDict(options, preserving_proto_field_name=True)

    def operation(self, method: MethodDescriptor, rule: Json, path: str) -> Json:
        options = self.options(method)
        access = options.get("[coinslot.api.options.v1.access]", {})
        form = options.get("[coinslot.api.options.v1.form]")
        fields = self._pool.FindMessageTypeByName(form) if form else method.input_type
        summary, _, more = self.comments[method.full_name].partition(". ")
        notes = [more, "Development mode only." if access.get("development_only") else ""]
        in_path = re.findall(r"\{(\w+)\}", path)
        operation: Json = {
            "operationId": f"{_tag(method)}_{method.name}",
            "tags": [_tag(method)],
            "summary": summary.rstrip("."),
            "description": " ".join(filter(None, notes)),
            "security": [] if access.get("public") else [{"token": []}],
            "parameters": [
                self._parameter(field, "path" if field.name in in_path else "query")
                for field in fields.fields
                if field.name in in_path or "body" not in rule
            ],
            "responses": {
                "2XX": self._reply(method, options.get("[coinslot.api.options.v1.reply]")),
                "default": {"description": "An error.", "content": _json(_reference("Error"))},
            },
        }
        if "*/*" in operation["responses"]["2XX"]["content"]:
            # It serves browsers, so it may also redirect, or refuse with a page.
            operation["responses"]["default"]["content"] |= {"*/*": {}}
        if form and "body" in rule:
            operation["requestBody"] = {"required": True, "content": self._form(fields)}
        elif rule.get("body") == "*":
            operation["requestBody"] = {"content": _json(self._message(fields))}
        return operation

    def _parameter(self, field: FieldDescriptor, place: str) -> Json:
        schema = self._field(field)
        return {
            "name": field.name,
            "in": place,
            "required": place == "path" or self._required(field),
            "description": schema.pop("description"),
            "schema": schema,
        }

    def _form(self, form: Descriptor) -> Json:
        schema = self._object(form)
        as_files = {
            name: field | {"format": "binary"}
            for name, field in schema["properties"].items()
            if field.get("format") == "byte"
        }
        multipart = schema | {"properties": schema["properties"] | as_files}
        return {kind: {"schema": multipart if "/form" in kind else schema} for kind in _FORM_TYPES}

    def _reply(self, method: MethodDescriptor, declared: str | None) -> Json:
        reply = self._pool.FindMessageTypeByName(declared) if declared else method.output_type
        if reply.full_name == _HTTP_BODY or any(
            field.message_type and field.message_type.full_name == _HTTP_BODY
            for field in reply.fields
        ):
            kind = (
                "text/event-stream"
                if "last_event_id" in method.input_type.fields_by_name
                else "*/*"
            )
            content = {kind: {"schema": {"type": "string"}}}
        else:
            content = _json(self._message(reply))
        return {"description": self.comments.get(reply.full_name, ""), "content": content}

    def _message(self, message: Descriptor) -> Json:
        if message.full_name in _WELL_KNOWN:
            return _WELL_KNOWN[message.full_name]
        name = f"{message.file.package.split('.')[-2]}.{message.name}"
        if name not in self.schemas:
            self.schemas[name] = {}  # A message may contain itself.
            self.schemas[name] = self._object(message)
        return _reference(name)

    def _object(self, message: Descriptor) -> Json:
        required = [field.name for field in message.fields if self._required(field)]
        return {
            "type": "object",
            "description": self.comments[message.full_name],
            "properties": {field.name: self._field(field) for field in message.fields},
        } | ({"required": required} if required else {})

    def _field(self, field: FieldDescriptor) -> Json:
        schema: Json
        entry = field.message_type
        if entry and entry.GetOptions().map_entry:
            values = self._type(entry.fields_by_name["value"])
            schema = {"type": "object", "additionalProperties": values}
        elif field.is_repeated:
            schema = {"type": "array", "items": self._type(field)}
        elif "$ref" in (schema := self._type(field)):
            schema = {"allOf": [schema], "nullable": True}
        if module := self.options(field).get("[coinslot.api.options.v1.field_module]"):
            schema = schema | {"x-module": module}
        declared = self.options(field).get("[buf.validate.field]", {})
        for rules in declared.values():
            if isinstance(rules, dict) and schema.get("format") != "int64":
                bounds = _bounds(rules)
                if bounds and declared.get("ignore") == "IGNORE_IF_ZERO_VALUE":
                    bounds = {"anyOf": [bounds, {"enum": [field.default_value]}]}
                schema = schema | bounds
        return schema | {"description": self.comments[field.full_name]}

    def _type(self, field: FieldDescriptor) -> Json:
        if field.message_type:
            return self._message(field.message_type)
        if field.enum_type:
            return {"type": "string", "enum": [value.name for value in field.enum_type.values]}
        return _SCALARS[field.type]

    def _required(self, field: FieldDescriptor) -> bool:
        return bool(self.options(field).get("[buf.validate.field]", {}).get("required"))


def _bounds(rules: Json) -> Json:
    # Lengths are 64-bit in the rules, and so came as strings.
    bounds = {
        keyword: int(rules[rule]) if rule.startswith(("min_", "max_")) else rules[rule]
        for rule, keyword in _RULES.items()
        if rule in rules
    }
    return bounds | ({"format": "uuid"} if rules.get("uuid") else {})


def _comments(file: descriptor_pb2.FileDescriptorProto) -> Iterator[tuple[str, str]]:
    """Each leading comment, by the full name of what it describes."""
    for location in file.source_code_info.location:
        if location.leading_comments and len(location.path) % 2 == 0:
            node: Any = file
            names = [file.package]
            for number, index in zip(location.path[::2], location.path[1::2], strict=True):
                node = getattr(node, node.DESCRIPTOR.fields_by_number[number].name)[index]
                names.append(node.name)
            text = re.sub(r"buf:lint:.*", "", location.leading_comments)
            yield ".".join(names), " ".join(text.split())


def _tag(method: MethodDescriptor) -> str:
    return str(method.containing_service.name.removesuffix("Service"))


def _reference(name: str) -> Json:
    return {"$ref": f"#/components/schemas/{name}"}


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}
