"""The names that programs depend on, read from the code that is running."""

import hashlib
import json
import pkgutil
from importlib import import_module
from pathlib import Path

import typer
from google.api.annotations_pb2 import http

import coinslot.api
from coinslot.chassis.events.bus import subject_of
from coinslot.cli import app
from scripts import reference


def current():
    """Each kind of name, as a sorted list of lines."""
    kinds = {
        "routes": _routes(),
        "event_subjects": _event_subjects(),
        "python_modules": _api_modules(),
        "commands": _commands(typer.main.get_command(app), "coinslot"),
        "settings": _settings(),
        "chart_values": _chart_values(),
        "migrations": _migrations(),
    }
    return {kind: sorted(set(lines)) for kind, lines in kinds.items()}


def _api_modules():
    return [found.name for found in pkgutil.walk_packages(coinslot.api.__path__, "coinslot.api.")]


def _proto_files():
    return [import_module(name).DESCRIPTOR for name in _api_modules() if name.endswith("_pb2")]


def _routes():
    services = [service for file in _proto_files() for service in file.services_by_name.values()]
    for method in (method for service in services for method in service.methods):
        first = method.GetOptions().Extensions[http]
        for rule in (first, *first.additional_bindings):
            if verb := rule.WhichOneof("pattern"):
                body = f" body={rule.body}" if rule.body else ""
                yield f"{verb.upper()} {getattr(rule, verb)}{body} -> {method.full_name}"


def _event_subjects():
    for file in _proto_files():
        if file.name.endswith("/events.proto"):
            module = import_module(file.name.removesuffix(".proto").replace("/", ".") + "_pb2")
            yield from (subject_of(getattr(module, name)) for name in file.message_types_by_name)


def _commands(command, path):
    yield path
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    yield from (f"{path} <argument {place}>" for place, _ in enumerate(arguments, 1))
    for parameter in command.params:
        if parameter.envvar:
            yield f"{path} ${parameter.envvar}"
        if parameter not in arguments:
            yield from (f"{path} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(subcommand, f"{path} {name}")


def _settings():
    return [setting.name for listed in reference.by_process().values() for setting in listed]


def _chart_values():
    schema = json.loads((reference.CHART / "values.schema.json").read_text())

    def below(node, prefix):
        if "$ref" in node:
            node = schema["definitions"][node["$ref"].rpartition("/")[2]]
        for name, child in node.get("properties", {}).items():
            yield prefix + name
            yield from below(child, f"{prefix}{name}.")

    return below(schema, "")


def _migrations():
    # Without its folder, because a migration may move.
    for file in Path(coinslot.__file__).parent.glob("**/migrations/[0-9]*.py"):
        yield f"{file.name} sha256:{hashlib.sha256(file.read_text().encode()).hexdigest()}"
