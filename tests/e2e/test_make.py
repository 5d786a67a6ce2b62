"""The README's `make` commands."""

import asyncio
import contextlib
import re
import shlex
from asyncio.subprocess import PIPE, STDOUT
from pathlib import Path

import numpy as np
import pytest
import soundfile

from coinslot.local.ports import LOOPBACK, answers, free_port

ROOT = Path(__file__).parents[2]


@contextlib.asynccontextmanager
async def make(target, *arguments):
    command = ("make", "--no-print-directory", target, f"ARGS={shlex.join(map(str, arguments))}")
    process = await asyncio.create_subprocess_exec(*command, cwd=ROOT, stdout=PIPE, stderr=STDOUT)
    try:
        async with asyncio.timeout(180):
            yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


async def output_of(target, *arguments):
    async with make(target, *arguments) as process:
        output = (await process.communicate())[0].decode()
    assert process.returncode == 0, output
    return output


async def test_help_lists_every_target():
    targets = re.search(r"^\.PHONY:(.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    listed = re.findall(r"^  make ([\w-]+)", await output_of("help"), re.MULTILINE)
    assert sorted(listed) == sorted(targets.split())


@pytest.mark.long
async def test_run_starts_the_stack_and_says_what_to_try(tmp_path):
    port = free_port()
    async with make("run", "--port", port, "--data-dir", tmp_path / "data") as process:
        said = (await process.stdout.readuntil(b"coinslot demo")).decode()
        assert f"http://{LOOPBACK}:{port}" in said
        assert await answers(port, "/readyz")


@pytest.mark.long
async def test_demo_jams_on_the_given_loop_with_a_meter_and_a_stack_of_its_own(tmp_path):
    loop, jam, hertz = tmp_path / "my loop.wav", tmp_path / "jam.wav", 3000
    soundfile.write(loop, np.sin(2 * np.pi * hertz * np.arange(4 * 48_000) / 48_000) / 2, 48_000)
    output = await output_of("demo", "--loop", loop, "--out", jam, "--chunks", 2)

    first, second = map(float, re.findall(r"([\d.]+) s left", output))
    assert 600 > first > second
    audio, rate = soundfile.read(jam)
    loudest = np.argmax(abs(np.fft.rfft(audio[:, 0]))) * rate / len(audio)
    assert abs(loudest - hertz) < 50
