"""For `coinslot doctor`."""

import asyncio
import importlib.util
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from uuid import uuid4

from coinslot.catalog import Module, load
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.egress import try_connection
from coinslot.chassis.errors import SetupError
from coinslot.media_worker.editor.speech import endpoint
from coinslot.media_worker.remote.checks import task_checks
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import objects_for


def checks(settings: Settings) -> Iterator[Check]:
    catalog = load(settings.catalog)
    if Module.EDITOR in catalog.modules:
        yield Check("FFmpeg and Whisper", _installed)
        if url := settings.transcription_url:
            advice = "Check COINSLOT_TRANSCRIPTION_URL."
            yield Check(
                "transcription", partial(try_connection, endpoint.proxy_for(url) or url), advice
            )
            yield Check("transcription model", partial(_model, url, settings.transcription_model))
    advice = "Check COINSLOT_STORAGE_DIR, or the COINSLOT_S3_* settings and the bucket's rights."
    yield Check("storage", partial(_storage, settings), advice)
    yield from task_checks(catalog.tasks, settings)


async def _installed() -> str:
    if not all(map(importlib.util.find_spec, ("av", "faster_whisper", "imageio_ffmpeg"))):
        raise SetupError('Use the media image, or pip install "coinslot[media]".')
    return "are installed"


async def _model(url: str, model: str) -> str:
    if fault := endpoint.model_fault(model):
        raise SetupError(fault)
    return endpoint.model_ending(url, model) or "is not one that is known to lack word times"


async def _storage(settings: Settings) -> str:
    objects, key = objects_for(settings, Clock()), f"{uuid4()}.json"
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, key)
        # Not empty: after an empty upload to some stores, such as MinIO, the SDK stalls.
        await asyncio.to_thread(probe.write_text, "{}")
        await objects.put(key, probe)
    await objects.size(key)
    await objects.remove(key)
    return "takes a file, and removes it"
