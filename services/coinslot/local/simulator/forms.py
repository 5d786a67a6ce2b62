"""What each route takes. The real backend is FastAPI, so pydantic parses as it would."""

import asyncio
from typing import Annotated
from uuid import uuid4

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, StrictBytes

MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 192_000
MAX_POLL_SECONDS = 8.0

Bpm = Annotated[float, Field(ge=1, le=1000)]


async def read_fields(request: web.Request) -> dict[str, str | bytes]:
    """The query of a GET or the form of a POST, with files as bytes and blanks left out."""
    sent = await request.post() if request.method == "POST" else request.query
    fields: dict[str, str | bytes] = {}
    for name, value in sent.items():
        if isinstance(value, web.FileField):
            value.file.seek(0)  # A middleware may have read it already.
            fields[name] = await asyncio.to_thread(value.file.read)
        elif value:
            fields[name] = value if isinstance(value, str) else value.decode(errors="replace")
    return fields


class Form(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="ignore")


class Knobs(Form):
    """What can be turned while a jam plays."""

    styles: str = ""
    style_weights: str = ""
    loop_weight: float = 1.0
    loudness_mode: str = "auto"
    loudness_headroom_db: float = 1.0
    guidance_weight: float = 1.1
    temperature: float = 1.1
    topk: int = 40

    def turned_to(self, other: "Knobs") -> "Knobs":
        """These settings, overridden by the ones that `other` was really sent."""
        sent = other.model_fields_set & Knobs.model_fields.keys()
        return self.model_copy(update=other.model_dump(include=sent))


class InSession(Form):
    session_id: str = Field(max_length=256)


class Warmup(InSession):
    session_id: str = Field(default_factory=lambda: str(uuid4()), max_length=256)


class Status(InSession):
    keepalive: int = 1


class Start(InSession, Knobs):
    loop_audio: StrictBytes
    bpm: Bpm
    bars_per_chunk: int = Field(default=4, ge=1, le=2000)
    beats_per_bar: int = Field(default=4, ge=1, le=2000)
    target_sample_rate: int | None = Field(default=None, ge=MIN_SAMPLE_RATE, le=MAX_SAMPLE_RATE)


class Next(InSession):
    timeout_seconds: float = MAX_POLL_SECONDS


class Consume(InSession):
    chunk_index: int


class Update(InSession, Knobs):
    bpm: Bpm | None = None


class Reseed(InSession):
    loop_audio: StrictBytes | None = None


class Splice(InSession):
    anchor_bars: float = Field(default=2.0, ge=0)
    combined_audio: StrictBytes | None = None
