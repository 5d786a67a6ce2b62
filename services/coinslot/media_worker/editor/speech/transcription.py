"""Has each clip's speech transcribed, by a child process."""

import os
import pickle
from collections.abc import Sequence
from pathlib import Path

from pydantic import TypeAdapter

from coinslot.chassis.telemetry import tracing
from coinslot.media_worker.editor.editing.modes import ANY_LANGUAGE
from coinslot.media_worker.editor.editing.proposals import Speech
from coinslot.media_worker.editor.speech.request import (
    Endpoint,
    Model,
    Recording,
    TranscriptionRequest,
)
from coinslot.media_worker.errors import ChildFailed, TranscriptionFailed
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.sandbox import Progress, Sandbox, python
from coinslot.media_worker.settings import Settings

_SPEECHES = TypeAdapter(list[Speech])
# What the child needs to fetch a model and to run it well.
_PASSED_ON = ("HF_", "SSL_", "REQUESTS_CA", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "OPENBLAS_")
_QUIETLY = {"HF_HUB_DISABLE_PROGRESS_BARS": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
_MAX_DEFAULT_THREADS = 4


def recogniser_of(settings: Settings) -> Model | Endpoint:
    if settings.transcription_url:
        key = settings.transcription_api_key.get_secret_value().strip()
        return Endpoint(settings.transcription_url, settings.transcription_model, key)
    # The child has a working directory of its own.
    folder = Path(settings.whisper_model).expanduser()
    return Model(
        str(folder.resolve()) if folder.is_dir() else settings.whisper_model,
        settings.whisper_cache_dir.expanduser().resolve(),
        settings.whisper_threads or min(os.cpu_count() or 1, _MAX_DEFAULT_THREADS),
    )


async def transcribe(
    sandbox: Sandbox,
    sources: Sequence[Source],
    recogniser: Model | Endpoint,
    language: str,
    progress: Progress,
    *,
    with_fillers: bool = False,
) -> list[Speech]:
    recordings = []
    for number, source in enumerate(sources):
        recordings.append(Recording(f"speech{number}.pcm", source.footage.duration_ms))
        (sandbox.folder / recordings[-1].file).touch()
        if source.footage.sound_stream is not None:
            await ffmpeg.run(sandbox, [*ffmpeg.pcm(source, 16_000, 1), recordings[-1].file])

    request = TranscriptionRequest(
        recogniser, "" if language == ANY_LANGUAGE else language, recordings, with_fillers
    )
    total_ms = sum(recording.duration_ms for recording in recordings)
    env = {n: value for n, value in os.environ.items() if n.upper().startswith(_PASSED_ON)}
    command = python("coinslot.media_worker.editor.speech.transcription_child")
    name = "ext.transcription.create" if isinstance(recogniser, Endpoint) else "whisper.transcribe"
    try:
        with tracing.client_span(name, {}):
            async with sandbox.run("listen", command, fed=True, env=_QUIETLY | env) as child:
                child.stdin.write(pickle.dumps(request))
                child.stdin.close()
                async for line in child.stdout:
                    if line.strip().isdigit():
                        progress(min(int(line) / total_ms, 1))
    except ChildFailed as failure:
        raise TranscriptionFailed(failure.detail) from None
    return _SPEECHES.validate_json((sandbox.folder / "speech.json").read_bytes())
