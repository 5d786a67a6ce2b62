"""The media work on assets: what a file is, its thumbnail, and a part of it."""

import json
from dataclasses import dataclass
from pathlib import Path

from coinslot.media_worker.errors import ChildCrashed, ChildFailed, UnusableMedia
from coinslot.media_worker.processing import ffmpeg, previews
from coinslot.media_worker.processing.footage import Footage, Picture, Source, frame_rate
from coinslot.media_worker.processing.mix import with_mix
from coinslot.media_worker.processing.probe import probe
from coinslot.media_worker.processing.sandbox import Progress, Sandbox, python

_IMAGES = "An image may be JPEG, PNG, HEIC, WebP, AVIF, GIF, BMP or TIFF."
_WAVEFORM_SECONDS = 60


@dataclass(frozen=True)
class AssetFiles:
    source: Source
    thumbnail: Path


async def from_upload(sandbox: Sandbox, path: Path) -> AssetFiles:
    """An image is encoded again. Video and audio are kept as they were uploaded."""
    command = [*python("coinslot.media_worker.assets.image_child"), str(path)]
    try:
        async with sandbox.run("still", command) as child:
            output = await child.stdout.read()
    except ChildCrashed:
        raise UnusableMedia("The file is too damaged to read.") from None
    if not (image := json.loads(output)):
        try:
            footage = await probe(sandbox, path)
        except UnusableMedia as refusal:
            unknown = "not video or audio" in refusal.detail
            raise UnusableMedia(f"{refusal.detail} {_IMAGES * unknown}".strip()) from None
        return await with_thumbnail(sandbox, Source(path, footage))
    if "refused" in image:
        raise UnusableMedia(image["refused"])
    suffix = image["suffix"]
    picture = Picture(0, image["width"], image["height"], 0, "", True, suffix == ".png")
    source = Source(sandbox.folder / f"image{suffix}", Footage(0, picture, None))
    return AssetFiles(source, sandbox.folder / f"thumbnail{suffix}")


async def with_thumbnail(sandbox: Sandbox, source: Source) -> AssetFiles:
    try:
        if thumbnail := await previews.thumbnail(sandbox, source):
            return AssetFiles(source, thumbnail)
        side = previews.THUMBNAIL_SIDE
        path, stream = (await with_mix(sandbox, source)).sound
        drawn = (
            f"[0:{stream}]atrim=duration={_WAVEFORM_SECONDS},"
            f"aformat=channel_layouts=mono,apad=whole_dur=1,"
            f"showwavespic={side}x{side}:colors=white:scale=sqrt"
        )
        arguments = [*ffmpeg.untrusted(path), "-filter_complex", drawn]
        await ffmpeg.run(sandbox, [*arguments, "-frames:v", "1", "thumbnail.jpg"])
    except ChildFailed:
        raise UnusableMedia("The file is too damaged to read.") from None
    return AssetFiles(source, sandbox.folder / "thumbnail.jpg")


async def excerpt(
    sandbox: Sandbox,
    source: Source,
    start_ms: int,
    end_ms: int,
    progress: Progress,
    *,
    with_picture: bool,
) -> AssetFiles:
    """The excerpt is encoded again, since a copy could only begin on a key frame."""
    footage, out = source.footage, "excerpt.m4a"
    inputs, arguments = list[str](), list[str]()
    if with_picture and (picture := footage.picture):
        size = (side - side % 2 for side in picture.size)
        inputs, filters = ffmpeg.frames_from(source.path, picture, start_ms, frame_rate([footage]))
        filters.append("tpad=stop=-1:stop_mode=clone")
        filters += [*ffmpeg.as_shown(picture), *ffmpeg.resized(picture, *size, keep_alpha=True)]
        # H.264 has no transparency.
        out, codec = (
            ("excerpt.mov", ("-c:v", "png")) if picture.alpha else ("excerpt.mp4", ffmpeg.ENCODER)
        )
        arguments += ["-map", f"0:{picture.stream}", "-vf", ",".join(filters), *codec]
    if footage.sound_stream is not None:
        sound_path, stream = source.sound
        arguments += ["-map", f"{1 if inputs else 0}:{stream}", "-af", "apad", "-ac", "2"]
        inputs += ["-ss", f"{start_ms}ms", *ffmpeg.untrusted(sound_path)]
        arguments += ["-ar", "48000", *ffmpeg.AAC]
    arguments += ["-t", f"{end_ms - start_ms}ms", *ffmpeg.FAST_START, out]
    await ffmpeg.run(sandbox, [*inputs, *arguments], progress, end_ms - start_ms)
    path = sandbox.folder / out
    return await with_thumbnail(sandbox, Source(path, await probe(sandbox, path)))
