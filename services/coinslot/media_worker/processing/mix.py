"""The one mix of a clip's sound, which analysis, previews and exports all hear."""

import json
from dataclasses import asdict
from uuid import uuid4

from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.sandbox import ONE_THREAD, Sandbox, python


async def with_mix(sandbox: Sandbox, source: Source) -> Source:
    """Write the mix to a file, unless the sound is one track that FFmpeg reads well as it is."""
    tracks = source.footage.heard
    if len(tracks) <= 1 and not any(track.channel_fault or track.irregular for track in tracks):
        return source
    mix = sandbox.folder / f"mix-{uuid4().hex}.flac"
    command = [
        *python("coinslot.media_worker.processing.mix_child"),
        *(str(source.path), str(mix), str(source.footage.duration_ms)),
        json.dumps([asdict(track) for track in tracks]),
    ]
    async with sandbox.run("mix", command, env=ONE_THREAD) as child:
        await child.stdout.read()
    return source._replace(mix=mix)
