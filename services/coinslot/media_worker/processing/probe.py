"""Finds out what an upload really is."""

import json
from dataclasses import replace
from pathlib import Path

from pydantic import TypeAdapter

from coinslot.media_worker.errors import ChildCrashed, UnusableMedia
from coinslot.media_worker.processing import ffmpeg
from coinslot.media_worker.processing.footage import Footage
from coinslot.media_worker.processing.sandbox import ONE_THREAD, Sandbox, python

FOOTAGE = TypeAdapter(Footage)


def stored_footage(column: object) -> Footage | None:
    return None if column is None else FOOTAGE.validate_python(column)


async def probe(sandbox: Sandbox, path: Path) -> Footage:
    command = [*python("coinslot.media_worker.processing.probe_child"), str(path)]
    try:
        async with sandbox.run("probe", command, env=ONE_THREAD) as child:
            output = await child.stdout.read()
    except ChildCrashed:
        raise UnusableMedia("The file is too damaged to read.") from None
    verdict = json.loads(output)
    if "refused" in verdict:
        raise UnusableMedia(verdict["refused"])
    footage = FOOTAGE.validate_python(verdict)
    if footage.picture and footage.picture.dolby_vision and not await ffmpeg.has_vulkan(sandbox):
        return replace(footage, picture=replace(footage.picture, dolby_vision="no_driver"))
    return footage
