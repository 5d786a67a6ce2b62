import asyncio
import base64
import contextlib
import io
import threading

import aiohttp
import numpy as np
import pytest
import soundfile
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from coinslot.local.simulator import Simulator, audio, fleet
from tests.clock import ManualClock, eventually

KEY = "test-key"


def tone(hz=330, seconds=2, rate=8000):
    wav = io.BytesIO()
    samples = 0.5 * np.sin(2 * np.pi * hz * np.arange(seconds * rate) / rate)
    soundfile.write(wav, samples, rate, format="WAV")
    return wav.getvalue()


def samples_of(chunk):
    return soundfile.read(io.BytesIO(base64.b64decode(chunk["audio_base64"])))[0]


def loudest_hz(chunk):
    left = samples_of(chunk)[:, 0]
    return np.abs(np.fft.rfft(left)).argmax() * chunk["metadata"]["sample_rate"] / len(left)


class Backend:
    """A simulator behind a real socket, and one session's calls to it."""

    def __init__(self, simulator, clock, http):
        self.simulator, self.clock, self.http = simulator, clock, http
        self.epoch = clock.now().timestamp()

    async def send(self, path, **fields):
        form = aiohttp.FormData()
        for name, value in {"session_id": "s", **fields}.items():
            if isinstance(value, bytes):
                form.add_field(name, io.BytesIO(value), filename="loop.wav")
            else:
                form.add_field(name, str(value))
        return await self.http.post(path, data=form, allow_redirects=False)

    async def post(self, path, **fields):
        response = await self.send(path, **fields)
        assert response.status == 200
        return await response.json()

    async def get(self, path, **query):
        response = await self.http.get(path, params={"session_id": "s", **query})
        assert response.status == 200
        return await response.json()

    async def peek(self, **query):
        return await self.get("/status/peek", **query)

    async def start(self, **fields):
        return await self.post("/jam/start", **{"loop_audio": tone(), "bpm": 120, **fields})

    async def chunk(self, **query):
        return (await self.get("/jam/next", **query))["chunk"]


@pytest.fixture
async def serve():
    async with contextlib.AsyncExitStack() as stack:

        async def serve(*middlewares, warmup_seconds=0, **options):
            clock = ManualClock()
            simulator = Simulator(KEY, clock, warmup_seconds, **options)
            app = simulator.app()
            app.middlewares.extend(middlewares)
            http = TestClient(TestServer(app), headers={"X-API-Key": KEY})
            return Backend(simulator, clock, await stack.enter_async_context(http))

        yield serve


@pytest.fixture
async def backend(serve):
    return await serve()


async def test_only_health_is_served_without_the_key(backend):
    wrong = {"X-API-Key": "wrong"}
    assert (await backend.http.get("/health", headers=wrong)).status == 200
    assert (await backend.http.post("/warmup", headers=wrong)).status == 401
    assert (await backend.http.get("/results/1", headers=wrong)).status == 401
    assert backend.simulator.cold_starts == 0


async def test_warmup_names_a_session_and_leaks_cache_paths_but_no_timestamps(backend):
    reply = await (await backend.http.post("/warmup")).json()
    assert (await backend.peek(session_id=reply.pop("session_id")))["billing_state"] == "active"
    assert reply == {
        "ok": True,
        "warmed": True,
        "container_warmup_seconds": 0,
        "jax_cache_dir": "/cache/jax",
        "model_cache_dir": "/cache/models",
    }


async def test_a_warmup_outlives_its_caller_and_starts_billing_when_it_ends(serve):
    backend = await serve(warmup_seconds=0.5)
    caller = asyncio.create_task(backend.post("/warmup"))
    await eventually(lambda: backend.simulator.cold_starts)
    backend.clock.advance(60)
    caller.cancel()

    async def warmed():
        return (await backend.peek())["warmed"]

    await eventually(warmed)
    status = await backend.peek()
    assert status["last_activity_ts"] == backend.epoch + 60


async def test_the_warmup_counts_as_activity_and_every_boot_clears_the_times(serve):
    backend = await serve(warmup_seconds=0.6)
    await backend.start()
    status = await backend.peek()
    assert status["last_activity_ts"] - status["billable_start_ts"] == pytest.approx(0.56, abs=1e-5)

    async def assert_booting(boots):
        await eventually(lambda: backend.simulator.cold_starts == boots)
        assert await backend.peek() | {"jam_running": False} == await backend.peek(
            session_id="unknown"
        ) | {"session_id": "s"}

    second = asyncio.create_task(backend.simulator.boot_second_container("s"))
    await assert_booting(2)
    assert await backend.chunk()
    await second

    backend.simulator.scale_down("s")
    replaced = asyncio.create_task(backend.get("/jam/next"))
    await assert_booting(3)
    assert (await replaced)["error"] == "No active jam"


async def test_containers_linger_after_a_close_however_many_there_are(backend):
    for name in "abcde":
        await backend.post("/warmup", session_id=name)
        await backend.post("/session/close", session_id=name)
    backend.clock.advance(599)
    assert backend.simulator.containers == 5
    backend.clock.advance(1)
    assert backend.simulator.containers == 0


async def test_a_call_waits_for_the_one_before_it_but_a_peek_does_not(backend, monkeypatch):
    rendering, release, render = threading.Event(), threading.Event(), audio.render

    def slow_render(*args, **kwargs):
        rendering.set()
        release.wait(10)
        return render(*args, **kwargs)

    monkeypatch.setattr(audio, "render", slow_render)
    await backend.start()
    poll = asyncio.create_task(backend.chunk())
    await eventually(rendering.is_set)
    stop = asyncio.create_task(backend.post("/jam/stop"))
    for _ in range(5):
        assert (await backend.post("/status", keepalive=0))["jam_running"]
    assert not stop.done()
    release.set()
    assert await poll
    assert (await stop)["ok"]


async def test_a_second_warmup_joins_the_first(serve):
    backend = await serve(warmup_seconds=0.1)
    replies = await asyncio.gather(backend.post("/warmup"), backend.post("/warmup"))
    assert [reply["warmed"] for reply in replies] == [True, True]
    assert backend.simulator.cold_starts == 1


async def test_an_unknown_session_says_warming(backend):
    status = await backend.peek()
    assert (status["billing_state"], status["billable_start_ts"]) == ("warming", None)
    assert backend.simulator.cold_starts == 0


async def test_an_abandoned_session_says_active_for_ever(backend):
    await backend.start()
    backend.clock.advance(days=30)
    await backend.post("/warmup", session_id="another")
    status = await backend.peek()
    assert (status["billing_state"], status["jam_running"]) == ("active", True)
    assert (status["billable_elapsed_seconds"], status["idle_seconds"]) == (600, 30 * 86400)


async def test_the_first_close_is_final_but_elapsed_time_keeps_growing(backend):
    await backend.post("/warmup")
    backend.clock.advance(20)
    await backend.post("/status")
    backend.clock.advance(5)
    closed = await backend.post("/session/close", reason="client")
    assert closed == {
        "ok": True,
        "session_id": "s",
        "billing_state": "closed",
        "closed_ts": backend.epoch + 25,
        "closed_last_activity_ts": backend.epoch + 20,
    }
    backend.clock.advance(100)
    assert await backend.post("/session/close") == closed
    assert (await backend.peek())["billable_elapsed_seconds"] == 125
    backend.clock.advance(hours=1)
    assert (await backend.peek())["billable_elapsed_seconds"] == 620


async def test_a_closed_session_is_still_served(backend):
    await backend.start()
    await backend.post("/session/close")
    backend.clock.advance(7)
    assert (await backend.chunk())["index"] == 0
    status = await backend.peek()
    assert status["last_activity_ts"] == backend.epoch + 7
    assert status["closed_last_activity_ts"] == backend.epoch


@pytest.mark.parametrize("path", ["/warmup", "/status", "/jam/stop", "/session/close"])
async def test_a_call_past_the_window_cold_starts_and_resets_the_start_time(backend, path):
    await backend.start()
    backend.clock.advance(600)
    await backend.post(path)
    status = await backend.peek()
    assert (status["billable_start_ts"], status["jam_running"]) == (backend.epoch + 600, False)
    assert backend.simulator.cold_starts == 2


async def test_a_preempted_container_is_only_noticed_by_calling_it(backend):
    await backend.start()
    backend.clock.advance(10)
    before = await backend.peek()
    backend.simulator.scale_down("s")
    assert await backend.post("/status", keepalive=0) == before
    assert await backend.get("/jam/next") == {"ok": False, "error": "No active jam"}
    assert (await backend.peek())["billable_start_ts"] == backend.epoch + 10
    assert backend.simulator.cold_starts == 2


async def test_only_vanished_sessions_are_forgotten_oldest_first(backend, monkeypatch):
    monkeypatch.setattr(fleet, "MAX_REMEMBERED_SESSIONS", 3)
    for name in "abc":
        await backend.post("/warmup", session_id=name)
    backend.simulator.scale_down("b")
    backend.simulator.scale_down("c")
    await backend.post("/warmup", session_id="d")
    known = [name for name in "abcd" if (await backend.peek(session_id=name))["warmed"]]
    assert known == ["a", "c", "d"]


@pytest.mark.parametrize(
    ("path", "fields", "idle_seconds"),
    [
        ("/status", {}, 0),
        ("/status", {"keepalive": 0}, 9),
        ("/jam/consume", {"chunk_index": 0}, 0),
        ("/jam/update", {"fine_tuned_extra": "x"}, 0),
        ("/jam/reseed", {}, 0),
        ("/jam/reseed_splice", {"anchor_bars": 1}, 0),
        ("/jam/stop", {}, 0),
        ("/session/close", {}, 9),
    ],
)
async def test_every_call_but_a_peek_or_a_close_is_activity(backend, path, fields, idle_seconds):
    await backend.start()
    backend.clock.advance(9)
    assert (await backend.post(path, **fields))["ok"]
    assert (await backend.peek())["idle_seconds"] == idle_seconds


@pytest.mark.parametrize(
    ("path", "fields", "fault"),
    [
        ("/status", {"keepalive": "true"}, "keepalive"),
        ("/jam/stop", {"session_id": ""}, "session_id"),
        ("/jam/start", {"bpm": 120}, "loop_audio"),
        ("/jam/start", {"bpm": 120, "loop_audio": "not a file"}, "loop_audio"),
        ("/jam/start", {"bpm": "nan", "loop_audio": b"x"}, "bpm"),
        ("/jam/update", {"temperature": "inf"}, "temperature"),
    ],
)
async def test_an_invalid_field_is_422_and_starts_no_gpu(backend, path, fields, fault):
    response = await backend.send(path, **fields)
    assert response.status == 422
    assert [error["loc"] for error in (await response.json())["detail"]] == [[fault]]
    assert backend.simulator.cold_starts == 0


async def test_broken_multipart_is_400(backend):
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    assert (await backend.http.post("/jam/start", data=b"junk", headers=headers)).status == 400


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({}, "Jam already running"),
        ({"loop_audio": b""}, "Empty file"),
        ({"loop_audio": b"not audio"}, "Could not decode the audio"),
        ({"bars_per_chunk": 61}, "A chunk may last 120 seconds at most"),
    ],
)
async def test_a_refusal_is_200_with_a_reason(backend, fields, error):
    await backend.start()
    assert await backend.start(**fields) == {"ok": False, "error": error}


async def test_a_slow_call_is_redirected_until_its_result_is_ready(serve):
    backend = await serve(warmup_seconds=0.3, redirect_after_seconds=0.1)
    redirect = await backend.send("/warmup")
    assert redirect.status == 303
    result = await backend.http.session.get(redirect.headers["Location"])
    assert (await result.json())["warmed"] is True
    assert backend.simulator.cold_starts == 1


async def test_a_middleware_may_read_a_large_upload_first(serve):
    sizes = []

    @web.middleware
    async def record(request, handler):
        sizes.append(len((await request.post())["loop_audio"].file.read()))
        return await handler(request)

    backend = await serve(record)
    upload = tone(seconds=100, rate=48000)
    assert (await backend.start(loop_audio=upload))["status"] == "started"
    assert sizes == [len(upload)]


async def test_a_chunk_has_the_asked_shape_and_describes_itself(backend):
    await backend.start(bpm=92.5, bars_per_chunk=2, beats_per_bar=3, target_sample_rate=44100)
    chunk = await backend.chunk()
    assert samples_of(chunk).shape == (171632, 2)
    assert chunk["metadata"] == {
        "bpm": 92.5,
        "bars": 2,
        "beats_per_bar": 3,
        "sample_rate": 44100,
        "channels": 2,
        "total_samples": 171632,
        "seconds_per_bar": pytest.approx(1.945946),
        "loop_duration_seconds": pytest.approx(3.891892),
        "guidance_weight": 1.1,
        "temperature": 1.1,
        "topk": 40,
    }


async def test_racing_polls_each_get_their_own_chunk_without_any_being_consumed(backend):
    await backend.start()
    chunks = await asyncio.gather(*(backend.chunk() for _ in range(12)))
    assert sorted(chunk["index"] for chunk in chunks) == list(range(12))
    assert len({chunk["audio_base64"] for chunk in chunks}) == 5  # An opening, then a cycle of 4.


async def test_a_poll_that_times_out_gets_null_and_skips_nothing(backend, monkeypatch):
    release, render = threading.Event(), audio.render

    def slow_render(*args, **kwargs):
        release.wait(10)
        return render(*args, **kwargs)

    monkeypatch.setattr(audio, "render", slow_render)
    await backend.start()
    assert await backend.chunk(timeout_seconds=0.01) is None
    release.set()
    assert (await backend.chunk())["index"] == 0


async def test_an_update_turns_only_the_knobs_it_names(backend):
    await backend.start(topk=7)
    await backend.chunk()
    await backend.post("/jam/update", loudness_headroom_db=12, temperature=2, topk="")
    chunk = await backend.chunk()
    assert (chunk["metadata"]["temperature"], chunk["metadata"]["topk"]) == (2, 7)
    assert 0.2 < np.abs(samples_of(chunk)[100:]).max() < 0.252


async def test_an_update_may_change_the_tempo(backend):
    await backend.start()
    assert len(samples_of(await backend.chunk())) == 64_000
    await backend.post("/jam/update", bpm=60)
    assert len(samples_of(await backend.chunk())) == 128_000


@pytest.mark.parametrize(
    ("path", "field"), [("/jam/reseed", "loop_audio"), ("/jam/reseed_splice", "combined_audio")]
)
async def test_reseeding_with_a_file_plays_that_file(backend, path, field):
    await backend.start()
    assert loudest_hz(await backend.chunk()) == pytest.approx(330, abs=3)
    await backend.post(path, **{field: tone(hz=880, rate=22050)})
    assert loudest_hz(await backend.chunk()) == pytest.approx(880, abs=3)


async def test_reseeding_without_a_file_plays_new_variations(backend):
    for session_id in ("s", "twin", "reseeded"):
        await backend.start(session_id=session_id)
    await backend.post("/jam/reseed", session_id="reseeded")
    chunk = await backend.chunk()
    assert chunk == await backend.chunk(session_id="twin")
    assert chunk != await backend.chunk(session_id="reseeded")


async def test_chunks_join_without_a_click_across_the_cycle_and_any_change(backend):
    await backend.start(loop_audio=tone(hz=61.3, rate=48000), bpm=92.5, bars_per_chunk=1)
    chunks = [await backend.chunk() for _ in range(6)]
    await backend.post("/jam/update", loop_weight=0.1)
    chunks.append(await backend.chunk())
    await backend.post("/jam/reseed", loop_audio=tone(hz=83.7))
    chunks.append(await backend.chunk())
    played = np.concatenate([samples_of(chunk) for chunk in chunks])
    assert np.abs(np.diff(played, n=2, axis=0)).max() < 0.03
