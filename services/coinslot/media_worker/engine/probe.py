"""Finds out what an upload really is."""

import json
from pathlib import Path

from pydantic import TypeAdapter

from coinslot.media_worker.engine.footage import Footage
from coinslot.media_worker.engine.sandbox import Sandbox, python
from coinslot.media_worker.errors import ChildCrashed, UnusableMedia

FOOTAGE = TypeAdapter(Footage)


async def probe(sandbox: Sandbox, path: Path) -> Footage:
    command = [*python("coinslot.media_worker.engine.examine"), str(path)]
    try:
        async with sandbox.run("probe", command) as child:
            output = await child.stdout.read()
    except ChildCrashed:
        raise UnusableMedia("The file is too damaged to read.") from None
    verdict = json.loads(output)
    if "refused" in verdict:
        raise UnusableMedia(verdict["refused"])
    return FOOTAGE.validate_python(verdict)
