"""The library of assets, through the gateway."""

import asyncio

import pytest
from PIL import ExifTags, Image
from pillow_heif import register_heif_opener

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from tests.clock import eventually
from tests.media_worker.asset_client import ASSETS, added, halves, hue, picture_at, started, upload
from tests.media_worker.editor import charges, transfer
from tests.media_worker.footage import H264, Played, ffmpeg
from tests.notifier.client import issue
from tests.stack import ok, refusal

RED, BLUE = (255, 0, 0), (0, 0, 255)


async def test_an_image_is_kept_upright_and_transparent_with_a_thumbnail(stack, tmp_path):
    user = await stack.sign_in()
    register_heif_opener()
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation], exif[ExifTags.Base.Model] = 6, "A phone"
    for name in ("turned 📷.jpg", "turned.heic"):
        file = halves(tmp_path / name, RED, BLUE, exif=exif.tobytes())
        asset = ok(await upload(user, file))
        assert (asset["kind"], asset["width"], asset["height"]) == ("image", 32, 64)
        thumbnail = await picture_at(asset["thumbnail_url"])
        assert thumbnail.size == (240, 240)
        assert [hue(thumbnail.getpixel((120, y))) for y in (20, 220)] == ["r", "b"]
        assert not (await picture_at(asset["url"])).getexif()

    logo = ok(await upload(user, halves(tmp_path / "logo.webp", RED, (0, 0, 0, 0), lossless=True)))
    thumbnail = await picture_at(logo["thumbnail_url"])
    assert [thumbnail.getpixel((x, 120))[3] for x in (20, 220)] == [255, 0]
    again = await asyncio.gather(*(user.post(f"{ASSETS}/{logo['id']}/confirm") for _ in "ab"))
    assert [ok(reply) for reply in again] == [logo, logo]


async def test_a_file_that_is_no_asset_is_refused_and_takes_no_storage(stack, tmp_path):
    user = await stack.sign_in()
    (tmp_path / "list.png").write_text("ffconcat version 1.0\nfile other.mp4\n")
    cut = tmp_path / "cut.png"
    Image.effect_noise((64, 64), 50).save(cut)
    cut.write_bytes(cut.read_bytes()[:1000])
    assert "PNG" in refusal(await upload(user, tmp_path / "list.png"), 400, "UNUSABLE_MEDIA")
    assert "cut short" in refusal(await upload(user, cut), 400, "UNUSABLE_MEDIA")
    assert ok(await user.get(ASSETS))["assets"] == []

    tries = [user.post(ASSETS, json={"size_bytes": 900_000_000}) for _ in range(5)]
    replies = sorted(await asyncio.gather(*tries), key=lambda reply: reply.status_code)
    assert [reply.status_code for reply in replies] == [201, 201, 403, 403, 403]
    assert "size_bytes" in refusal(replies[-1], 403, "TIER_LIMIT_REACHED")
    path = f"{ASSETS}/{replies[0].json()['asset']['id']}"
    refusal(await user.post(f"{path}/confirm"), 409, "NOT_UPLOADED")
    ok(await user.delete(path))
    ok(await user.post(ASSETS, json={"size_bytes": 900_000_000}), 201)


@pytest.mark.long
async def test_an_asset_is_trimmed_or_gives_its_sound_within_its_length(
    stack, start_worker, tmp_path
):
    user, stranger = await stack.sign_in(), await stack.sign_in()
    picture = "color=red:64x36:d=2,drawbox=c=blue:t=fill:enable='gte(t,1)'"
    file = ffmpeg(f"-f lavfi -i {picture} -f lavfi -i sine=440:d=2 {H264} {{}}", tmp_path / "a.mp4")
    asset_id = await added(user, file)
    path = f"{ASSETS}/{asset_id}"
    for field, value in (("start_ms", -1), ("start_ms", 2000), ("end_ms", 2001), ("end_ms", 50)):
        assert refusal(await user.post(f"{path}/edits", json={field: value}), 400).startswith(field)
    assert "operation" in refusal(await user.post(f"{path}/edits", json={"operation": "x"}), 400)
    for method, route in (("GET", ""), ("PATCH", ""), ("DELETE", ""), ("POST", "/edits")):
        refusal(await stranger.request(method, path + route), 404, "ASSET_NOT_FOUND")

    async def made(job):
        asset = ok(await user.get(f"{ASSETS}/{(await job.reaches('completed'))['asset_id']}"))
        assert (await picture_at(asset["thumbnail_url"])).size == (240, 240)
        (tmp_path / "made").write_bytes((await transfer("GET", asset["url"])).content)
        return asset, Played(tmp_path / "made")

    await start_worker()
    trim = await started(user, f"/{asset_id}/edits", operation="trim", start_ms=600, end_ms=1600)
    sound = await started(user, f"/{asset_id}/edits", operation="extract_audio")
    asset, played = await made(trim)
    assert (asset["kind"], asset["duration_ms"]) == ("video", 1000)
    assert [hue(played.frame(t)[9, 9]) for t in (0.3, 0.5)] == ["r", "b"]
    asset, played = await made(sound)
    assert (asset["filename"], played.codecs, played.pitch(0, 1)) == ("a (audio).m4a", ["aac"], 440)
    assert ok(await user.get(ASSETS, params={"kind": "Audio"}))["assets"] == [asset]
    assert ok(await user.patch(path, json={"description": " Sky "}))["description"] == "Sky"
    assert await charges(user) == sorted([("jobs", 1, trim.id), ("jobs", 1, sound.id)])

    ok(await user.post("/api/v1/presets/preview", json={"name": "Mine"}), 201)
    await issue(stack, UserDeleted(user_id=user.id))

    async def erased():
        tables = ("assets", "presets", "jobs")
        return not any([await stack.sql("media-worker", f"SELECT FROM {t}") for t in tables])

    await eventually(erased)
    assert not [file for file in stack.settings["storage_dir"].rglob("*") if file.is_file()]
