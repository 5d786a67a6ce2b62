"""Checks the fields that a route declares, and readies every field for the backend."""

import asyncio
import base64
import binascii
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlencode
from uuid import UUID

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.validation import validate
from coinslot.session_proxy.jam import bodies
from coinslot.session_proxy.jam.bodies import Part

MAX_TEXT_BYTES = 1024 * 1024
# The backend's web server refuses a longer request line.
MAX_QUERY_BYTES = 2048
# For the fields of a warm-up or a close, which are stored until the worker makes the call.
MAX_STORED_BYTES = 64 * 1024

_INLINE_BYTES = 64 * 1024
_INT32_MAX = 2**31 - 1
# Characters that could end a quoted name in a multipart header, and so inject another name.
_UNSAFE = re.compile(r'["\\;\x00-\x1f\x7f\ud800-\udfff]')
_MAX_NAME_LENGTH = 128
_MEDIA_TYPE = re.compile(r"(?:audio|video|image|text|application)/[\w.+-]{1,100}", re.ASCII)
_NUMBER = re.compile(r"[+-]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][+-]?\d{1,3})?", re.ASCII)
_TRUTH = {"1": True, "true": True, "yes": True, "on": True}
_TRUTH |= {"0": False, "false": False, "no": False, "off": False}
_DATA_URL = re.compile(rb"data:[ -~]{0,100}?;base64,")
# The URL-safe alphabet, and the space that a form makes of an unescaped plus.
_TO_STANDARD_BASE64 = bytes.maketrans(b"-_ ", b"+/+")


@dataclass(frozen=True, slots=True)
class Upload:
    data: bytes
    filename: str
    media_type: str


Fields = Sequence[tuple[str, str | Upload]]


@dataclass(frozen=True, slots=True)
class Form:
    session_id: UUID
    # Without `session_id`, so that the backend is sent only the id whose owner was checked.
    fields: Fields

    def with_default(self, name: str, value: str) -> "Form":
        if name in dict(self.fields):
            return self
        return Form(self.session_id, [*self.fields, (name, value)])


async def read(kind: type[Message], query: str, content_type: str = "", body: bytes = b"") -> Form:
    if len(body) <= _INLINE_BYTES:
        return parse(kind, query, content_type, body)
    return await asyncio.to_thread(parse, kind, query, content_type, body)


def parse(kind: type[Message], query: str, content_type: str, body: bytes) -> Form:
    message = kind()
    declared: dict[str, str | Upload] = {}
    extras: list[tuple[str, str | Upload]] = []
    for name, part in _given(query, content_type, body):
        field = kind.DESCRIPTOR.fields_by_name.get(name.lower())
        if field is None:
            extras.append((name, _extra(name, part)))
            continue
        value = _declare(message, field.name, field.type, part)
        if value and declared.setdefault(field.name, value) != value:
            raise _invalid(field.name, "was sent twice, with different values")
    validate(message)
    return Form(UUID(str(declared.pop("session_id"))), [*declared.items(), *extras])


def parse_warmup(query: str, content_type: str, body: bytes) -> Fields:
    """A warm-up declares no field. We choose the session's id, so the app's is left out."""
    given = _given(query, content_type, body)
    return [(name, _extra(name, part)) for name, part in given if name.lower() != "session_id"]


def to_store(fields: Fields) -> str:
    """Encode fields for a call that the worker makes later. `parse_qsl` decodes them."""
    for name, value in fields:
        if isinstance(value, Upload):
            raise _invalid(name, "is a file, and this route takes only text")
    stored = urlencode(fields)
    if len(stored) > MAX_STORED_BYTES:
        raise Invalid(f"The fields of this route may be up to {MAX_STORED_BYTES} bytes in all.")
    return stored


def _given(query: str, content_type: str, body: bytes) -> list[tuple[str, Part]]:
    if len(query) > MAX_QUERY_BYTES:
        raise Invalid(f"The query string may be up to {MAX_QUERY_BYTES} bytes.")
    parts = (*bodies.split_query(query.encode()), *bodies.split(content_type, body))
    return [(_name(part), part) for part in parts if part.data and not part.data.isspace()]


def _extra(name: str, part: Part) -> str | Upload:
    return _text(name, part) if part.filename is None else _upload(name, part, part.data)


def _declare(message: Message, name: str, field_type: int, part: Part) -> str | Upload:
    """Set the field for validation, and return it as the backend wants it."""
    if field_type == FieldDescriptor.TYPE_BYTES:
        is_file = part.filename is not None or not part.data.isascii()
        data = part.data if is_file else _from_base64(name, part.data)
        # Validation only checks that there is a file, so one byte of it is enough.
        setattr(message, name, data[:1])
        return _upload(name, part, data) if data else ""
    text = (_text(name, part) if part.comma_list is None else part.comma_list).strip()
    value: str | bool | int | float
    match field_type:
        case FieldDescriptor.TYPE_BOOL:
            if text.lower() not in _TRUTH:
                raise _invalid(name, "must be 1, 0, true or false")
            value = _TRUTH[text.lower()]
            text = str(int(value))
        case FieldDescriptor.TYPE_INT32:
            number = _number(name, text)
            if not number.is_integer():
                raise _invalid(name, "must be a whole number")
            if abs(number) > _INT32_MAX:
                raise _invalid(name, "is out of range")
            value = int(number)
            text = str(value)
        case FieldDescriptor.TYPE_DOUBLE:
            value = _number(name, text)
        case _:
            value = text = text.lower() if name == "session_id" else text
    setattr(message, name, value)
    return text


def _name(part: Part) -> str:
    name = part.name.strip()
    if not 0 < len(name) <= _MAX_NAME_LENGTH or _UNSAFE.search(name):
        raise Invalid(
            f"A field's name must be 1 to {_MAX_NAME_LENGTH} characters, "
            "with no quote, backslash, semicolon or control character."
        )
    return name


def _text(name: str, part: Part) -> str:
    if len(part.data) > MAX_TEXT_BYTES:
        raise _invalid(name, f"may be up to {MAX_TEXT_BYTES} bytes of text")
    return bodies.decode(name, part.data, part.charset)


def _number(name: str, text: str) -> float:
    if not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text)):
        raise _invalid(name, "must be a number")
    return number


def _from_base64(name: str, text: bytes) -> bytes:
    if prefix := _DATA_URL.match(text):
        text = text[prefix.end() :]
    text = text.translate(_TO_STANDARD_BASE64, delete=b"\r\n").rstrip(b"=")
    try:
        return base64.b64decode(text + b"=" * (-len(text) % 4), validate=True)
    except binascii.Error:
        raise _invalid(name, "must be a file, or base64 text") from None


def _upload(name: str, part: Part, data: bytes) -> Upload:
    filename = _UNSAFE.sub("_", (part.filename or f"{name}.wav")[-_MAX_NAME_LENGTH:])
    known = _MEDIA_TYPE.fullmatch(part.media_type)
    return Upload(data, filename, part.media_type if known else "application/octet-stream")


def _invalid(name: str, fault: str) -> Invalid:
    return Invalid(f"{name} {fault}.", field=name)
