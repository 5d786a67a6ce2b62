"""The OpenAPI document of the REST routes, from the compiled protos and their comments.

It is OpenAPI 3.0, which is the newest that the bundled Swagger UI can show.
"""

import importlib.metadata
import re
from collections.abc import Iterator
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.descriptor import Descriptor, FieldDescriptor, MethodDescriptor

from scripts.error_codes import error_codes
from scripts.openapi_schemas import Json, Schemas, options_of, reference

_HTTP_BODY = "google.api.HttpBody"
_FORM_TYPES = ("multipart/form-data", "application/x-www-form-urlencoded", "application/json")
_INTRODUCTION = (
    "Sign in, and give the reply's `token` to **Authorize**. In development, `/auth/mock-login`"
    " needs no provider. An app's routes come first, and the administrator's last."
)
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": False,
    "description": "A text of your choice, such as a UUID. A repeat with it does nothing twice.",
    "schema": {"type": "string"},
}
_ERROR = {
    "type": "object",
    "required": ["ok", "code", "detail", "support_id"],
    "properties": {
        "ok": {"type": "boolean", "enum": [False]},
        "code": reference("ErrorCode"),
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
    for method, rule in api.routes:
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
    code = {"type": "string", "description": "A later release may add more.", "enum": error_codes()}
    schemas = {"Error": _ERROR, "ErrorCode": code} | api.replies.by_name | api.requests.by_name
    return {
        "openapi": "3.0.3",
        "info": {"title": "Coinslot", "version": version, "description": _INTRODUCTION},
        "tags": [
            {"name": name, "description": tags[name]}
            for name in sorted(tags, key=lambda name: name not in for_apps)
        ],
        "paths": paths,
        "components": {
            "schemas": schemas,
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
        self.routes = [
            (method, rule)
            for file in self._files
            for service in self._pool.FindFileByName(file.name).services_by_name.values()
            for method in service.methods
            if (rule := options_of(method).get("[google.api.http]"))
        ]
        # Replies come first, so that a message which goes both ways keeps its name for the reply.
        self.replies = Schemas(self.comments, replies=True)
        self._responses = {method.full_name: self._reply(method) for method, _ in self.routes}
        self.requests = Schemas(self.comments, replies=False, taken=self.replies.by_name)

    def operation(self, method: MethodDescriptor, rule: Json, path: str) -> Json:
        options = options_of(method)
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
                "2XX": self._responses[method.full_name],
                "default": {"description": "An error.", "content": _json(reference("Error"))},
            },
        }
        names = [method.full_name, *(field.full_name for field in fields.fields)]
        if any("`Idempotency-Key`" in self.comments[name] for name in names):
            operation["parameters"].append(_IDEMPOTENCY_KEY)
        if "*/*" in operation["responses"]["2XX"]["content"]:
            # It serves browsers, so it may also redirect, or refuse with a page.
            operation["responses"]["default"]["content"] |= {"*/*": {}}
        if form and "body" in rule:
            operation["requestBody"] = {"required": True, "content": self._form(fields)}
        elif rule.get("body") == "*":
            in_body = [field for field in fields.fields if field.name not in in_path]
            operation["requestBody"] = {
                "required": any(map(self.requests.is_required, in_body)),
                "content": _json(self.requests.message(fields, without=in_path)),
            }
        return operation

    def _parameter(self, field: FieldDescriptor, place: str) -> Json:
        schema = self.requests.field(field)
        return {
            "name": field.name,
            "in": place,
            "required": place == "path" or self.requests.is_required(field),
            "description": schema.pop("description"),
            "schema": schema,
        }

    def _form(self, form: Descriptor) -> Json:
        schema = self.requests.inline(form)
        as_files = {
            name: field | {"format": "binary"}
            for name, field in schema["properties"].items()
            if field.get("format") == "byte"
        }
        multipart = schema | {"properties": schema["properties"] | as_files}
        return {kind: {"schema": multipart if "/form" in kind else schema} for kind in _FORM_TYPES}

    def _reply(self, method: MethodDescriptor) -> Json:
        declared = options_of(method).get("[coinslot.api.options.v1.reply]")
        reply = self._pool.FindMessageTypeByName(declared) if declared else method.output_type
        if reply.full_name == _HTTP_BODY or any(
            field.message_type and field.message_type.full_name == _HTTP_BODY
            for field in reply.fields
        ):
            # Any other body may be a file, a page or JSON, so it has no schema.
            is_events = "last_event_id" in method.input_type.fields_by_name
            content: Json = (
                {"text/event-stream": {"schema": {"type": "string"}}} if is_events else {"*/*": {}}
            )
        else:
            content = _json(self.replies.message(reply))
        return {"description": self.comments.get(reply.full_name, ""), "content": content}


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


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}
