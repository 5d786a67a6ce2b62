"""The endpoints that have a fixed price: images, speech and transcription."""

import itertools
from decimal import Decimal

import aiohttp
from pydantic_core import to_json
from python_multipart import create_form_parser
from python_multipart.multipart import Field, File

from coinslot.catalog import milli
from coinslot.catalog.backends import Backend
from coinslot.chassis.errors import Invalid
from coinslot.session_proxy.calls.app_reply import JSON
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.exchanges.interface import BackendRequest, Exchange, Json
from coinslot.session_proxy.calls.exchanges.raw import FixedPriceExchange
from coinslot.session_proxy.calls.kinds.model_body import ModelBody, json_object

# OpenAI's own limit. Without one, a self-hosted server would read a book for the price of a line.
MAX_SPEECH_CHARACTERS = 4096
MAX_FORM_PARTS = 100

_IMAGE_FIELDS = frozenset(
    {"prompt", "n", "size", "quality", "style", "background", "stream"}
    | {"response_format", "output_format", "output_compression"}
)
_SPEECH_FIELDS = ("input", "voice", "instructions", "speed", "response_format", "stream_format")
_TRANSCRIPTION_FIELDS = frozenset(
    {"language", "prompt", "temperature", "response_format", "chunking_strategy", "stream"}
    | {"timestamp_granularities[]", "include[]"}
)


async def image(request: AppRequest, backend: Backend) -> Exchange:
    body = ModelBody(json_object(await request.whole()), backend.models, _IMAGE_FIELDS)
    return _priced(body, "images", _as_json("/images/generations", body), body.outputs())


async def speech(request: AppRequest, backend: Backend) -> Exchange:
    body = ModelBody(json_object(await request.whole()), backend.models, _SPEECH_FIELDS)
    words = body.fields.get("input")
    if not isinstance(words, str) or len(words) > MAX_SPEECH_CHARACTERS:
        raise Invalid(f"input must be a text of at most {MAX_SPEECH_CHARACTERS:,} characters.")
    return _priced(body, "speech", _as_json("/audio/speech", body))


async def transcription(request: AppRequest, backend: Backend) -> Exchange:
    given, recording = _parsed_form(request.content_type, await request.whole())
    body = ModelBody(given, backend.models, _TRANSCRIPTION_FIELDS)
    form = aiohttp.FormData()
    for name, values in body.fields.items():
        for value in values if isinstance(values, list) else [values]:
            form.add_field(name, value if isinstance(value, str) else to_json(value).decode())
    recording.file_object.seek(0)
    filename = (recording.file_name or b"audio").decode(errors="replace")
    form.add_field("file", recording.file_object, filename=filename)
    return _priced(body, "transcription", BackendRequest("POST", "/audio/transcriptions", form))


def _as_json(target: str, body: ModelBody) -> BackendRequest:
    return BackendRequest("POST", target, to_json(body.fields), {"content-type": JSON})


def _priced(body: ModelBody, work: str, request: BackendRequest, count: int = 1) -> Exchange:
    body.require_price(body.model.per_call, work)
    price_milli = count * milli(body.model.per_call or Decimal(0))
    return FixedPriceExchange(body.name, body.model.requires, request, price_milli)


def _parsed_form(content_type: str, raw: bytes) -> tuple[Json, File]:
    """The form is read and made anew, so the backend can't find another model in it than we did."""
    fields: Json = {}
    files: list[File] = []
    parts = itertools.count(1)

    def add(part: Field | File) -> None:
        name = (part.field_name or b"").decode()
        if next(parts) > MAX_FORM_PARTS:
            raise Invalid(f"The form must have at most {MAX_FORM_PARTS} parts.")
        if isinstance(part, File):
            files.extend([part] if name == "file" else [])
        elif name.endswith("[]"):
            fields.setdefault(name, []).append((part.value or b"").decode())
        else:
            text = (part.value or b"").decode()
            fields[name] = text.lower() == "true" if name == "stream" else text

    try:
        headers = {"Content-Type": content_type.encode()}
        parser = create_form_parser(headers, add, add, {"MAX_MEMORY_FILE_SIZE": len(raw)})
        parser.write(raw)
        parser.finalize()
    except ValueError:
        raise Invalid("The body must be multipart/form-data, with its texts in UTF-8.") from None
    if len(files) != 1:
        raise Invalid("The form must have one part named file, with the recording.", field="file")
    return fields, files[0]
