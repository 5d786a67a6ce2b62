"""An app's end of the library of assets."""

import io

from PIL import Image

from tests.media_worker.editor import Job, transfer
from tests.stack import ok

ASSETS = "/api/v1/assets"


async def upload(user, file, **fields):
    """The reply to its confirmation."""
    body = {"filename": file.name, "size_bytes": file.stat().st_size, **fields}
    announced = ok(await user.post(ASSETS, json=body), 201)
    ok(await transfer("PUT", announced["upload_url"], content=file.read_bytes()))
    return await user.post(f"{ASSETS}/{announced['asset']['id']}/confirm", json={})


async def added(user, file, **fields):
    return ok(await upload(user, file, **fields))["id"]


async def started(user, route, **body):
    return Job(user, ok(await user.post(f"{ASSETS}{route}", json=body), 202)["id"])


async def picture_at(url):
    return Image.open(io.BytesIO((await transfer("GET", url)).raise_for_status().content))


def halves(path, left, right, size=(64, 32), **options):
    image = Image.new("RGBA" if len(right) == 4 else "RGB", size, left)
    image.paste(right, (size[0] // 2, 0, *size))
    image.save(path, **options)
    return path


def hue(pixel):
    """The letters of the channels that are bright, or `grey`."""
    if all(100 < level < 156 for level in pixel[:3]):
        return "grey"
    return "".join(name for name, level in zip("rgb", pixel, strict=False) if level > 156)
