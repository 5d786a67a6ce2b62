"""Has each clip's speech transcribed, by a child process."""

import os
import pickle
from collections.abc import Sequence

from pydantic import TypeAdapter

from coinslot.chassis.telemetry import tracing
from coinslot.media_worker.editing.modes import ANY_LANGUAGE
from coinslot.media_worker.editing.proposals import Speech
from coinslot.media_worker.engine import ffmpeg
from coinslot.media_worker.engine.footage import Source
from coinslot.media_worker.engine.sandbox import Progress, Sandbox, python
from coinslot.media_worker.errors import ChildFailed, TranscriptionFailed
from coinslot.media_worker.speech.order import Endpoint, Model, Order, Recording

_SPEECHES = TypeAdapter(list[Speech])
# What the child needs to fetch a model and to run it well.
_PASSED_ON = ("HF_", "SSL_", "REQUESTS_CA", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "OPENBLAS_")
_QUIETLY = {"HF_HUB_DISABLE_PROGRESS_BARS": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}


async def transcribe(
    sandbox: Sandbox,
    sources: Sequence[Source],
    recogniser: Model | Endpoint,
    language: str,
    progress: Progress,
) -> list[Speech]:
    recordings = []
    for number, source in enumerate(sources):
        recordings.append(Recording(f"speech{number}.pcm", source.footage.duration_ms))
        (sandbox.folder / recordings[-1].file).touch()
        if source.footage.sound_stream is not None:
            await ffmpeg.run(sandbox, [*ffmpeg.pcm(source, 16_000, 1), recordings[-1].file])

    order = Order(recogniser, "" if language == ANY_LANGUAGE else language, recordings)
    total_ms = sum(recording.duration_ms for recording in recordings)
    env = {n: value for n, value in os.environ.items() if n.upper().startswith(_PASSED_ON)}
    command = python("coinslot.media_worker.speech.listen")
    name = "ext.transcription.create" if isinstance(recogniser, Endpoint) else "whisper.transcribe"
    try:
        with tracing.client_span(name, {}):
            async with sandbox.run("listen", command, fed=True, env=_QUIETLY | env) as child:
                child.stdin.write(pickle.dumps(order))
                child.stdin.close()
                async for line in child.stdout:
                    if line.strip().isdigit():
                        progress(min(int(line) / total_ms, 1))
    except ChildFailed as failure:
        raise TranscriptionFailed(failure.detail) from None
    return _SPEECHES.validate_json((sandbox.folder / "speech.json").read_bytes())
