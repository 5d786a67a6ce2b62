"""Checks a message against the rules that its proto declares."""

from collections.abc import Iterator, Mapping

import protovalidate
from google.protobuf.message import Message

from coinslot.api.buf.validate import validate_pb2
from coinslot.chassis.errors import Invalid

_validator = protovalidate.Validator()


def validate(message: Message) -> None:
    violations = _validator.collect_violations(message, fail_fast=True)
    # Only after a refusal, so that a tidy message doesn't pay for it.
    if violations and violations[0].proto.rule_id == "string.uuid":
        _trim_uuids(message)
        violations = _validator.collect_violations(message, fail_fast=True)
    for violation in violations:
        fault = violation.proto
        path = ".".join(step.field_name for step in fault.field.elements) if fault.field else ""
        cause = fault.message.removeprefix("value ").rstrip(".")
        raise Invalid(f"{path} {cause}.".lstrip(), field=path)
    # PostgreSQL can't store NUL in text. Most messages hold no zero byte at all.
    if b"\0" in message.SerializeToString():
        for name, text in _texts(message):
            if "\0" in text:
                raise Invalid(f"{name} must not contain a NUL character.", field=name)


def _trim_uuids(message: Message) -> None:
    """Drop the spaces that come along when an id is pasted."""
    for field, content in message.ListFields():
        if isinstance(content, str):
            if field.GetOptions().Extensions[validate_pb2.field].string.uuid:
                setattr(message, field.name, content.strip())
            continue
        for item in content if field.is_repeated else [content]:
            if isinstance(item, Message):
                _trim_uuids(item)


def _texts(value: object, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, Message):
        for field, content in value.ListFields():
            if isinstance(content, Mapping):
                items = [*content.keys(), *content.values()]
            else:
                items = content if field.is_repeated else [content]
            for item in items:
                yield from _texts(item, field.name)
