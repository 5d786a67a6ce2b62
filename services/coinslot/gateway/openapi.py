"""The OpenAPI document that a gateway serves: the generated one, less what it doesn't have."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import coinslot.api
from coinslot.chassis.contract import Route

Json = dict[str, Any]


def document(routes: Collection[Route], modules_off: Collection[str]) -> Json:
    whole: Json = json.loads(Path(coinslot.api.__path__[0], "openapi.json").read_bytes())
    paths: Json = {}
    tags = set()
    for path, operations in whole["paths"].items():
        for verb, operation in operations.items():
            if Route(verb.upper(), path) in routes:
                paths.setdefault(path, {})[verb] = operation
                tags.update(operation["tags"])
    schemas = whole["components"].pop("schemas")
    for schema in schemas.values():
        for name, field in list(schema.get("properties", {}).items()):
            if field.get("x-module") in modules_off:
                del schema["properties"][name]
    served: Json = whole | {"paths": paths, "tags": [t for t in whole["tags"] if t["name"] in tags]}
    used = _schemas_used(served, schemas)
    served["components"]["schemas"] = {name: schemas[name] for name in schemas if name in used}
    return served


def _schemas_used(root: Json, schemas: Json) -> set[str]:
    used: set[str] = set()
    unread = [root]
    while unread:
        names = set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(unread.pop())))
        unread += [schemas[name] for name in names - used]
        used |= names
    return used
