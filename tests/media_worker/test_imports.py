"""Imports, by the real yt-dlp, from sites that the tests serve on loopback."""

import json
import sys

import pytest
from aiohttp import web

from coinslot.media_worker.editor.imports.download import CHILD_ENVIRONMENT
from tests.fakes import websites
from tests.fakes.websites import NEXT_DOOR, redirect
from tests.media_worker.asset_client import ASSETS, started
from tests.media_worker.editor import Project, charges
from tests.media_worker.footage import ffmpeg, video
from tests.notifier.client import subscribe
from tests.stack import ok, refusal

MAX_BYTES = 200_000


@pytest.fixture
def settings(settings):
    return {
        "import_hosts": f"127.0.0.1, {NEXT_DOOR}",
        "allowed_networks": "127.0.0.1/32",
        "import_max_bytes": MAX_BYTES,
        "import_max_seconds": 3,
    } | settings


@pytest.fixture
async def site(clip):
    async with websites.serving() as running:
        running.pages["/clip.mp4"] = clip
        yield running


def page(url, **facts):
    about = {"@context": "https://schema.org", "@type": "VideoObject", "contentUrl": url, **facts}
    return f'<html><script type="application/ld+json">{json.dumps(about)}</script></html>'


@pytest.mark.long
async def test_a_page_or_a_stream_becomes_a_clip_or_an_asset_in_order_of_arrival(
    stack, site, clip, start_worker, tmp_path
):
    ffmpeg("-i {} -c copy -hls_playlist_type vod {}", clip, tmp_path / "hls.m3u8")
    ffmpeg("-i {} -c copy -f dash {}", clip, tmp_path / "dash.mpd")
    site.pages |= {f"/{file.name}": file for file in tmp_path.iterdir()}
    site.pages["/watch"] = page(f"{site.origin}/clip.mp4", name="Grey 🎬", duration="PT2S")
    site.pages["/short"] = redirect("/watch")
    user = await stack.sign_in()
    await subscribe(stack, user, "viral")
    project = await Project.of(user)
    job = await project.start("/imports", key="once", url=f" {site.origin}/short\n")
    assert (await project.start("/imports", key="once", url=f"{site.origin}/short")).id == job.id
    streams = [
        await started(user, "/imports", url=f"{site.origin}/{name}")
        for name in ("hls.m3u8", "dash.mpd")
    ]
    await start_worker()

    done = await job.reaches("completed", priority=0)
    [made] = await project.previewed()
    assert (made["id"], made["filename"], made["duration_ms"]) == (done["clip_id"], "Grey 🎬", 2000)
    for stream in streams:
        asset = ok(await user.get(f"{ASSETS}/{(await stream.reaches('completed'))['asset_id']}"))
        assert (asset["kind"], asset["has_audio"]) == ("video", True)
        assert asset["duration_ms"] == pytest.approx(2000, abs=100)
    assert await charges(user) == sorted(("jobs", 1, j.id) for j in (job, *streams))


@pytest.mark.long
async def test_what_is_too_long_too_large_or_a_playlist_fails_for_nothing(
    stack, site, start_worker, tmp_path
):
    async def of_no_stated_size(request):
        response = web.StreamResponse(headers={"content-type": "video/mp4"})
        await response.prepare(request)
        for _ in range(40):
            await response.write(bytes(MAX_BYTES // 10))
        return response

    # It is within the limits, so only what a page says of it can have it refused.
    small = f"{site.origin}/clip.mp4"
    site.pages |= {
        "/long": page(small, duration="PT1H"),
        "/large": page(small, contentSize=MAX_BYTES + 1),
        "/list": '<video src="/clip.mp4"></video><video src="/long.mp4"></video>',
        "/endless.mp4": of_no_stated_size,
        "/long.mp4": video(tmp_path / "long.mp4", 4),
    }
    causes = {"/long": "longer", "/long.mp4": "longer", "/list": "playlist", "/gone": "no video"}
    causes |= {"/large": "200,000 bytes", "/endless.mp4": "200,000 bytes"}
    user = await stack.sign_in()
    jobs = {path: await started(user, "/imports", url=site.origin + path) for path in causes}
    await start_worker()
    for path, job in jobs.items():
        failed = await job.reaches("failed")
        assert (failed["error_code"], failed["attempts"]) == ("IMPORT_REFUSED", 1), path
        assert causes[path] in failed["last_error"]
    assert (await charges(user), ok(await user.get(ASSETS))["assets"]) == ([], [])


@pytest.mark.long
async def test_no_redirect_or_page_leads_to_a_private_address_or_an_unlisted_host(
    stack, site, clip, start_worker
):
    user = await stack.sign_in()
    by_name = site.origin.replace("127.0.0.1", "localhost")
    async with websites.serving(NEXT_DOOR) as private:
        private.pages["/clip.mp4"] = clip
        for url in (f"{private.origin}/clip.mp4", f"{by_name}/clip.mp4", f"file://{clip}", ""):
            reply = await user.post(f"{ASSETS}/imports", json={"url": url})
            assert refusal(reply, 400).startswith("url")
        site.pages |= {
            "/moved": redirect(f"{private.origin}/clip.mp4"),
            "/page": page(f"{private.origin}/clip.mp4"),
            "/elsewhere": redirect(f"{by_name}/clip.mp4"),
        }
        causes = {"/moved": "private", "/page": "private", "/elsewhere": "not an allowed host"}
        jobs = {path: await started(user, "/imports", url=site.origin + path) for path in causes}
        await start_worker()
        for path, job in jobs.items():
            failed = await job.reaches("failed", error_code="ADDRESS_REFUSED")
            assert causes[path] in failed["last_error"]
        assert not private.visits
    assert "/clip.mp4" not in site.visits
    assert await charges(user) == []


@pytest.mark.settings(import_hosts="localhost")
@pytest.mark.long
async def test_a_listed_name_is_judged_by_the_address_that_it_resolves_to(
    stack, site, start_worker
):
    url = f"{site.origin.replace('127.0.0.1', 'localhost')}/clip.mp4"
    job = await started(await stack.sign_in(), "/imports", url=url)
    await start_worker(allowed_networks="")
    assert "private address" in (await job.reaches("failed"))["last_error"]
    assert not site.visits


@pytest.mark.settings(import_hosts="")
async def test_imports_are_off_until_an_operator_lists_a_host(stack, site):
    reply = await (await stack.sign_in()).post(f"{ASSETS}/imports", json={"url": site.origin})
    refusal(reply, 409, "IMPORT_UNAVAILABLE")


@pytest.mark.server
async def test_yt_dlp_finds_a_javascript_runtime_that_works_within_the_child_s_limits(sandbox):
    program = """
import sys, yt_dlp
from coinslot.media_worker.editor.imports import download_child
sys.addaudithook(download_child._no_programs)
deno = yt_dlp.YoutubeDL(download_child._OPTIONS)._js_runtimes["deno"].info
assert deno.supported and deno.path.startswith(sys.prefix)
yt_dlp.utils.Popen.run([deno.path, "eval", "--no-remote", "console.log(String(6 * 7))"])
"""
    async with sandbox.run("js", [sys.executable, "-c", program], env=CHILD_ENVIRONMENT) as child:
        assert await child.stdout.read() == b"42\n"
