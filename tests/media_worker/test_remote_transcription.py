"""Transcription at an endpoint: its models, the way to it, and the filler words in its answer."""

import asyncio
import contextlib

import pytest

from coinslot.chassis.errors import SetupError
from coinslot.local.ports import LOOPBACK
from coinslot.media_worker.checks import checks
from coinslot.media_worker.editor.speech.request import Endpoint
from coinslot.media_worker.editor.speech.transcription import transcribe
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.probe import probe
from coinslot.media_worker.settings import Settings
from tests.fakes import transcription
from tests.fakes.lnd import self_signed
from tests.stack import ok


@contextlib.asynccontextmanager
async def tunnel(port):
    """A proxy that leads to one port on loopback. It gives its address, and each request's head."""
    heads = []

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)

    async def connect(reader, writer):
        heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        far_reader, far_writer = await asyncio.open_connection(LOOPBACK, port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    async with await asyncio.start_server(connect, LOOPBACK, 0) as server:
        yield f"{LOOPBACK}:{server.sockets[0].getsockname()[1]}", heads


@pytest.mark.server
async def test_https_proxy_is_used_unless_no_proxy_lists_the_host_and_never_sees_the_key(
    sandbox, clip, tmp_path, monkeypatch
):
    sources = [Source(clip, await probe(sandbox, clip))]
    async with transcription.serving(self_signed(tmp_path)) as fake:
        port = int(fake.url.split(":")[2].removesuffix("/v1"))
        endpoint = Endpoint(fake.url, "whisper-1", transcription.API_KEY)
        async with tunnel(port) as (address, heads):
            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "tls.cert"))
            monkeypatch.setenv("https_proxy", f"me:secret@{address}")
            for no_proxy in ("example.com", LOOPBACK):
                monkeypatch.setenv("no_proxy", no_proxy)
                [speech] = await transcribe(sandbox, sources, endpoint, "auto", lambda _: None)
                assert (speech.language, len(speech.words)) == ("en", 2)
    [head] = heads
    assert head.startswith(f"CONNECT {LOOPBACK}:{port} ")
    assert "Proxy-Authorization: Basic bWU6c2VjcmV0" in head
    assert transcription.API_KEY not in head


async def test_the_worker_says_at_its_start_that_a_model_gives_no_word_times(start_worker, caplog):
    await start_worker(transcription_model="gpt-transcribe")
    assert "gpt-transcribe, which gives no word times" in caplog.text


async def test_doctor_knows_which_models_are_unusable_or_ending():
    async def verdict(url, model):
        given = Settings.model_construct(transcription_url=url, transcription_model=model)
        [check] = [check for check in checks(given) if check.subject == "transcription model"]
        return await check.run()

    # The check reads only the settings, and calls nobody.
    assert "2027-02-26" in await verdict("https://api.openai.com/v1", "whisper-1")
    assert "2027" not in await verdict(f"http://{LOOPBACK}/v1", "whisper-1")
    for model in ("gpt-transcribe", "openai/GPT-4o-mini-transcribe-2025-12-15"):
        with pytest.raises(SetupError, match="no word times"):
            await verdict(f"http://{LOOPBACK}/v1", model)


@pytest.mark.long
async def test_a_preset_cuts_filler_words_and_a_request_can_turn_that_off(
    project, start_worker, transcriber
):
    transcriber.text = "Hello, um, world."
    transcriber.words = [("Hello", 0.1, 0.4), ("um", 0.6, 0.9), ("world", 1.1, 1.5)]
    body = {"name": "Tidy", "settings": {"language": "en", "cut_filler_words": True}}
    preset = ok(await project.user.post("/api/v1/presets/analysis", json=body), 201)["id"]
    await start_worker()
    for more, mode, edits, line in (
        ({}, "ai_edit", [("filler", 500, 1000)], "Hello, world."),
        ({"cut_filler_words": False}, "captions_only", [], "Hello, um, world."),
    ):
        job = await project.start("/analysis", preset_id=preset, **more)
        assert (await job.reaches("completed"))["mode"] == mode
        found = await project.listed("edits")
        assert [(edit["reason"], edit["start_ms"], edit["end_ms"]) for edit in found] == edits
        assert [caption["text"] for caption in await project.listed("captions")] == [line]
    assert ["prompt" in request for request in transcriber.requests] == [True, False]
    runs = await project.listed("analyses")
    assert sorted(run["settings"]["cut_filler_words"] for run in runs) == [False, True]
