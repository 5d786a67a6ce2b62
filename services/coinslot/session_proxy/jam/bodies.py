"""Splits a request's body into named parts, whichever of the three encodings it is in."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, MultipartState, parse_options_header

from coinslot.chassis.errors import Invalid

MAX_FIELDS = 256
MAX_JSON_COMMAS = 100_000

# Only real charsets: some of Python's other codecs, such as punycode, take quadratic time.
_CHARSETS = ("utf-8", "utf-16", "utf-32", "ascii", "iso8859", "cp125", "shift_jis", "euc", "gb")
_JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s{0,1000}[{\[]")
_FIRST_BOUNDARY = re.compile(rb"\s{0,8}--([ -~]{1,200}?)\r?\n")
_WHOLE_ESCAPES = re.compile(rb".{1,65536}(?:(?<=%)..|(?<=%.).)?", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Part:
    name: str
    data: bytes
    charset: str = "utf-8"
    filename: str | None = None
    media_type: str = ""
    # For a JSON array of plain values: the values joined by commas, as the backend takes lists.
    comma_list: str | None = None


def split(content_type: str, body: bytes) -> list[Part]:
    """Apps send a wrong Content-Type or none, so the body's first bytes are looked at too."""
    if not body or body.isspace():
        return []
    media_type, options = _header(content_type.encode())
    charset = options.get("charset", "")
    first_line = _FIRST_BOUNDARY.match(body)
    if first_line or media_type.startswith("multipart/"):
        boundary = options.get("boundary", "").encode() or (first_line[1] if first_line else b"")
        return _multipart(body, boundary, charset or "utf-8")
    if media_type.endswith("json") or _JSON_START.match(body):
        return _json(body, charset)
    return split_query(body.strip(), charset or "utf-8")


def split_query(query: bytes, charset: str = "utf-8") -> list[Part]:
    _check_count(query.count(b"&") + 1)
    pairs = (pair.partition(b"=") for pair in query.split(b"&") if pair)
    return [
        Part(decode("A field's name", _unquote(name), charset), _unquote(value), charset)
        for name, _, value in pairs
    ]


def decode(what: str, data: bytes, charset: str) -> str:
    try:
        codec = codecs.lookup(charset).name
    except (LookupError, ValueError):
        codec = ""
    if not codec.startswith(_CHARSETS):
        raise Invalid("Content-Type names a charset that is not supported. Use UTF-8.")
    try:
        return data.decode(codec).removeprefix("\ufeff")
    except UnicodeError:
        raise Invalid(f"{what} is not {codec} text.") from None


def _check_count(count: int) -> None:
    if count > MAX_FIELDS:
        raise Invalid(f"A request may have up to {MAX_FIELDS} fields.")


def _header(value: bytes) -> tuple[str, dict[str, str]]:
    kind, options = parse_options_header(value)
    return kind.decode("latin-1").strip().lower(), {
        name.decode("latin-1").strip().lower(): text.decode(errors="replace").strip()
        for name, text in options.items()
    }


def _unquote(value: bytes) -> bytes:
    # In slices, because unquoting makes an object for each escape, and audio has millions.
    slices = _WHOLE_ESCAPES.findall(value.replace(b"+", b" "))
    return b"".join(map(unquote_to_bytes, slices))


def _json(body: bytes, charset: str) -> list[Part]:
    # Counted first: the parser holds the interpreter's lock, and small values are its slowest.
    if body.count(b",") > MAX_JSON_COMMAS:
        raise Invalid(f"A JSON body may have up to {MAX_JSON_COMMAS} values.")
    try:
        document = json.loads(decode("The body", body, charset) if charset else body)
        if not isinstance(document, dict):
            raise Invalid("The JSON body must be an object.")
        _check_count(len(document))
        return list(_members(document))
    except (ValueError, RecursionError):
        raise Invalid("The body is not valid JSON.") from None


def _members(document: dict[str, object]) -> Iterator[Part]:
    for name, value in document.items():
        comma_list = None
        if isinstance(value, list) and all(isinstance(v, str | int | float) for v in value):
            comma_list = ",".join(map(_plain, value))
        yield Part(name, _plain(value).encode(), comma_list=comma_list)


def _plain(value: object) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _multipart(body: bytes, boundary: bytes, charset: str) -> list[Part]:
    if not boundary:
        raise Invalid("The multipart body has no boundary.")
    # Counted first, because the parser is slow on each thing that looks like a boundary.
    _check_count(body.count(b"\n--" + boundary))
    collector = _Collector(charset)
    try:
        parser = MultipartParser(
            boundary,
            {
                "on_header_field": collector.on_header_name,
                "on_header_value": collector.on_data,
                "on_header_end": collector.on_header_end,
                "on_part_data": collector.on_data,
                "on_part_end": collector.on_part_end,
            },
        )
        parser.write(_with_crlf(body, boundary))
    except FormParserError:
        raise Invalid("The multipart body is malformed.") from None
    if parser.state != MultipartState.END:
        raise Invalid("The multipart body ends before its closing boundary.")
    return collector.parts


def _with_crlf(body: bytes, boundary: bytes) -> bytes:
    """Turn bare line feeds into CRLF in a body's boundaries and headers, but not in its data."""
    delimiter = b"--" + boundary
    if not body.lstrip(b"\r\n").startswith(delimiter + b"\n"):
        return body
    framing = rb"\n%b(?:--|(?:\n[^\n]{1,4096}){1,16}\n\n)" % re.escape(delimiter)
    return re.sub(framing, lambda match: match[0].replace(b"\n", b"\r\n"), b"\n" + body)


class _Collector:
    """Turns the multipart parser's callbacks into parts."""

    def __init__(self, charset: str) -> None:
        self.parts: list[Part] = []
        self._charset = charset
        self._headers: dict[bytes, bytes] = {}
        self._header_name = b""
        self._pieces: list[bytes] = []

    def on_header_name(self, data: bytes, start: int, end: int) -> None:
        self._header_name += data[start:end]

    def on_data(self, data: bytes, start: int, end: int) -> None:
        self._pieces.append(data[start:end])

    def on_header_end(self) -> None:
        self._headers[self._header_name.lower()] = self._take()
        self._header_name = b""

    def on_part_end(self) -> None:
        _, disposition = _header(self._headers.get(b"content-disposition", b""))
        media_type, options = _header(self._headers.get(b"content-type", b""))
        if "name" not in disposition:
            raise Invalid("A part of the multipart body has no name.")
        charset, filename = options.get("charset", self._charset), disposition.get("filename")
        self.parts.append(Part(disposition["name"], self._take(), charset, filename, media_type))
        self._headers.clear()

    def _take(self) -> bytes:
        data, self._pieces = b"".join(self._pieces), []
        return data
