"""What the worker asks of the child that transcribes."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Model:
    """A name on Hugging Face, or a folder."""

    name: str
    cache: Path
    threads: int


@dataclass(frozen=True)
class Endpoint:
    url: str
    model: str
    api_key: str


@dataclass(frozen=True)
class Recording:
    """A file of 16-bit mono samples at 16 kHz, which may be shorter than its clip."""

    file: str
    duration_ms: int


@dataclass(frozen=True)
class TranscriptionRequest:
    recogniser: Model | Endpoint
    # Empty to detect it.
    language: str
    recordings: list[Recording]
    # Whether to ask for hesitations such as "um", which Whisper otherwise leaves out.
    with_fillers: bool
