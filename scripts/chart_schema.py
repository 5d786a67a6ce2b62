"""The chart's `values.schema.json`: the shape of `values.yaml`, closed so that a typo fails."""

from typing import Any

Json = dict[str, Any]

_SCALAR = {"type": ["string", "number", "boolean"]}
_TEXTS = {"type": "object", "additionalProperties": {"type": "string"}}
_GIVEN = {"type": "string", "minLength": 1}
_QUANTITIES = {"type": "object", "additionalProperties": {"type": ["string", "number"]}}
_OPTIONAL_SECRETS = ("backends", "play", "tls", "files")
_TYPES = {bool: "boolean", int: "integer", str: "string", list: "array"}


def _closed(properties: Json) -> Json:
    return {"type": "object", "additionalProperties": False, "properties": properties}


def _shape(value: object, path: str, exceptions: Json) -> Json:
    if path in exceptions:
        return dict(exceptions[path])
    if not isinstance(value, dict):
        return {"type": _TYPES[type(value)]} | ({"minimum": 0} if type(value) is int else {})
    if not value or path.lower().endswith("annotations"):
        return _TEXTS
    return _closed({k: _shape(v, f"{path}.{k}".lstrip("."), exceptions) for k, v in value.items()})


def values_schema(values: Json, settings: dict[str, str], required: list[str]) -> Json:
    """`settings` has a description for each name that the value `settings` may hold."""
    component = {"$ref": "#/definitions/component"}
    exceptions = {
        "image.repository": _GIVEN,
        "image.pullPolicy": {"enum": ["Always", "IfNotPresent", "Never"]},
        "service.type": {"enum": ["ClusterIP", "NodePort", "LoadBalancer"]},
        **{f"secrets.{n}": _GIVEN for n in values["secrets"] if n not in _OPTIONAL_SECRETS},
        "settings": _closed({n: _SCALAR | {"description": d} for n, d in settings.items()})
        | {"required": required},
        "otel": _closed({}) | {"patternProperties": {"^OTEL_": _SCALAR}},
        "defaults": component,
        **{f"components.{name}": component for name in values["components"]},
    }
    schema = _shape(values, "", exceptions)
    # Helm passes this one to every chart that is another's dependency.
    schema["properties"]["global"] = {"type": "object"}
    schema["properties"]["ingress"] |= {
        "if": {"properties": {"enabled": {"const": True}}},
        "then": {"properties": {"host": _GIVEN}},
    }
    resources = _closed({"requests": _QUANTITIES, "limits": _QUANTITIES})
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "Written by `make reference`.",
        "definitions": {"component": _shape(values["defaults"], "", {"resources": resources})},
        **schema,
    }
