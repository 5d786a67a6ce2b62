"""Media jobs, from submission to completion, against bare FFmpeg and bare faster-whisper."""

import asyncio
import contextlib
import sys
import time
from functools import partial

import psutil

from coinslot.media_worker.editor.speech.recognisers import WHISPER_OPTIONS
from coinslot.media_worker.processing.ffmpeg import AAC, ENCODER, FAST_START, executable
from tests.bench.rows import Row, alternately
from tests.media_worker.editor import Project, transfer
from tests.media_worker.footage import H264, ffmpeg, talk
from tests.processes import Up
from tests.stack import ok

THREADS = 2
UPLOAD_MIB = 1024
# Longer than the 30 seconds that Whisper hears at once: it decodes again what seems to repeat.
SCRIPT = (
    *("Welcome to the kitchen, where today we are going to make a banana cake.", 1.5),
    *("First heat the oven, and then mix the butter with the sugar.", 2),
    *("Bake it for one hour, and let it cool before you cut it.", 1.5),
    *("While we are waiting, there is time to wash the bowls and make some coffee.", 1),
    *("My grandmother used brown sugar, because it was all that her village shop sold.", 2),
    *("You can add nuts or chocolate, but children usually like it better plain.", 1.5),
    *("It keeps for about four days in a closed box, away from the window.", 1),
    *("Next week we will try a simple bread, which needs only flour, water and salt.", 2),
    *("Thank you for watching, and please tell me how yours turned out.", 1.5),
)
BARE_WHISPER = f"""
import sys, faster_whisper
model = faster_whisper.WhisperModel(sys.argv[1], "cpu", compute_type="int8", cpu_threads={THREADS})
list(model.transcribe(sys.argv[2], "en", vad_filter=True, **{WHISPER_OPTIONS})[0])
"""


async def bare(*command):
    started = time.perf_counter()
    process = await asyncio.create_subprocess_exec(*command)
    assert await process.wait() == 0
    return time.perf_counter() - started


async def watched(work, processes):
    """The seconds that `work` takes, and the most megabytes that `processes()` hold meanwhile."""
    started, peak = time.perf_counter(), 0
    task = asyncio.ensure_future(work)
    while not task.done():
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(process.memory_info().rss for process in processes()))
        await asyncio.wait([task], timeout=0.2)
    await task
    return time.perf_counter() - started, peak / 1e6


class Jobs:
    def __init__(self, up):
        self._up = up
        self._worker = psutil.Process(up.pid_of("media-worker --role worker"))

    async def project(self, file, cuts=0):
        """A new user's, with captions, and with evenly spread cuts that take a twentieth."""
        project = await Project.of(await self._up.sign_in(), file)
        [clip] = await project.previewed()
        for start in range(0, clip["duration_ms"] - 2000, 2000):
            line = {"start_ms": start, "end_ms": start + 1900, "text": f"The line at {start} ms"}
            ok(await project.post("/captions", **line), 201)
        step = clip["duration_ms"] // max(cuts, 1)
        for start in range(0, cuts * step, step):
            ok(
                await project.post("/edits", start_ms=start, end_ms=start + max(step // 20, 70)),
                201,
            )
        return project

    async def run(self, project, route, **settings):
        async def to_its_end():
            job = await project.start(route, **settings)
            # Rarely enough that asking takes little from the two cores.
            while (status := (await job.now())["status"]) != "completed":
                assert status in ("queued", "running")
                await asyncio.sleep(0.1)

        return await watched(to_its_end(), lambda: [self._worker, *self._worker.children()])

    async def seconds(self, project, route, **settings):
        return (await self.run(project, route, **settings))[0]

    async def in_turns(self, inputs, route, **settings):
        """For each file and its count of cuts, the middle one by time of three runs."""

        async def run(file, cuts):
            return await self.run(await self.project(file, cuts), route, **settings)

        return await alternately(*(partial(run, *each) for each in inputs), rounds=3)


def growth(path, large, small):
    return [
        Row(f"{path}: time", "s", large[0], small[0], at_most=12),
        Row(f"{path}: memory", "MB", large[1], small[1], at_most=2),
    ]


def footage(path, size, seconds):
    picture = f"testsrc2={size}:rate=30:d={seconds},noise=alls=6:allf=t"
    tags = "-colorspace bt709 -crf 26 -ac 2"
    return ffmpeg(
        f"-f lavfi -i {picture} -f lavfi -i sine=r=48000:d={seconds} {H264} {tags} {{}}", path
    )


async def exports(jobs, folder):
    file = footage(folder / "hd.mp4", "1920x1080", 30)
    project = await jobs.project(file, cuts=10)
    transcode = (executable(), "-y", "-v", "error", "-i", file, *ENCODER, *AAC, *FAST_START)
    ours, theirs = await alternately(
        lambda: jobs.seconds(project, "/exports", burn_captions=True),
        lambda: bare(*transcode, folder / "bare.mp4"),
        rounds=2,
    )
    short, long = (footage(folder / f"{n}.mp4", "640x360", n) for n in (15, 150))
    base, longer, choppier = await jobs.in_turns(
        [(short, 40), (long, 40), (long, 400)], "/exports", burn_captions=True
    )
    return [
        Row("Export of 30 s of 1080p, against bare FFmpeg", "s", ours, theirs, at_most=1.15),
        *growth("Export of 10 times the length", longer, base),
        *growth("Export with 10 times the cuts", choppier, longer),
    ]


async def analyses(jobs, folder):
    short, long = folder / "short talk.mp4", folder / "long talk.mp4"
    talk(short, *SCRIPT * 2, size="32x32")
    talk(long, *SCRIPT * 20, size="32x32")
    project = await jobs.project(short)
    settings = {"language": "en", "pacing_level": 70, "false_start_sensitivity": 50}
    ours, theirs = await alternately(
        lambda: jobs.seconds(project, "/analysis", **settings),
        lambda: bare(sys.executable, "-c", BARE_WHISPER, *folder.glob("models/*-int8"), short),
        # Single rounds differ by more than the target's margin.
        rounds=12,
    )
    base, longer = await jobs.in_turns([(short, 0), (long, 0)], "/analysis", **settings)
    return [
        Row("Analysis, against bare faster-whisper", "s", ours, theirs, at_most=1.2),
        *growth("Analysis of 10 times the length", longer, base),
    ]


async def upload(up):
    project = await Project.of(await up.sign_in())
    _, url = await project.announce(UPLOAD_MIB << 20)
    carriers = [psutil.Process(up.pid_of("media-worker"))]
    carriers += [child for child in up.children() if "envoy" in child.name()]

    async def pieces():
        for _ in range(UPLOAD_MIB):
            yield bytes(1 << 20)

    async def send():
        length = {"content-length": str(UPLOAD_MIB << 20)}
        ok(await transfer("PUT", url, content=pieces(), headers=length))

    before = sum(process.memory_info().rss for process in carriers) / 1e6
    _, peak = await watched(send(), lambda: carriers)
    return Row("Memory that a 1 GiB upload adds", "MB", peak - before, at_most=64)


async def measure(folder):
    async with Up(
        folder / "data",
        COINSLOT_RATE_LIMITS="off",
        COINSLOT_WHISPER_CACHE_DIR=str(folder / "models"),
        COINSLOT_WHISPER_THREADS=str(THREADS),
    ) as up:
        jobs = Jobs(up)
        return [await upload(up), *await exports(jobs, folder), *await analyses(jobs, folder)]
