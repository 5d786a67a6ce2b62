"""`coinslot demo --video`: one video cut and captioned, through the routes that an app calls."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from yarl import URL

from coinslot.chassis.errors import SetupError
from coinslot.cli.demo_client import App, Reply, connected, journal

PACING_LEVEL = 70
_PIECE_BYTES = 1024**2
_POLL_SECONDS = 0.3
_CANCEL_SECONDS = 5


def check_files(video: Path, out: Path) -> None:
    if not video.is_file() or not os.access(video, os.R_OK):
        raise SetupError(f"Can't read {video}: there is no such file, or it is not yours to read.")
    if not video.stat().st_size:
        raise SetupError(f"{video} is empty.")
    if out.exists() and out.samefile(video):
        raise SetupError(f"The result would overwrite the video {video}.")
    if out.is_dir() or not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise SetupError(f"Can't write {out}: name a file in a folder that you can write to.")


async def edit(url: str, video: Path, out: Path) -> None:
    """As a new test user: upload, cut the silences, caption, export, and show what it cost."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    async with connected(url) as app:
        console.print(f"Signed in as {await app.sign_in()}, with {await _minutes(app)}.")
        created = await app.call("POST", "/api/v1/projects", json={"name": "Demo"})
        project = f"/api/v1/projects/{created['id']}"
        with Progress(*columns, TimeElapsedColumn(), console=console) as bars:
            steps = _Steps(app, project, bars)
            clip = await steps.upload(video)
            await steps.run("Transcribing", "analysis", pacing_level=PACING_LEVEL)
            export = (await steps.run("Exporting", "exports", burn_captions=True))["export"]
            await steps.download(export, out)

        words = (await app.get(f"{project}/transcript"))["words"]
        history = (await app.get("/api/v1/credits/history"))["entries"]
        console.print(journal([e for e in history if e["unit"] == "ai_minutes"]), soft_wrap=False)
        console.print(f"Captioned {len(words)} words. You have {await _minutes(app)} left.")
        before, after = clip["duration_ms"] / 1000, export["duration_ms"] / 1000
        console.print(f"Cut {before:.1f} s to {after:.1f} s, and wrote {out}.", style="bold")


@dataclass(frozen=True)
class _Steps:
    app: App
    project: str
    bars: Progress

    async def upload(self, video: Path) -> Reply:
        with video.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            name = video.name.encode(errors="replace").decode()
            announced = await self.app.call(
                "POST", f"{self.project}/clips", json={"filename": name, "size_bytes": size}
            )
            bar = self.bars.add_task("Uploading", total=size)

            async def pieces() -> AsyncIterator[bytes]:
                while piece := file.read(_PIECE_BYTES):
                    yield piece
                    self.bars.advance(bar, len(piece))

            url, headers = URL(announced["upload_url"], encoded=True), {"Content-Length": str(size)}
            async with self.app.request("PUT", url, data=pieces(), headers=headers):
                pass
        return await self.app.post(f"{self.project}/clips/{announced['clip']['id']}/confirm")

    async def run(self, label: str, route: str, **settings: object) -> Reply:
        job = await self.app.call("POST", f"{self.project}/{route}", json=settings)
        bar, path = self.bars.add_task(label, total=1), f"/api/v1/jobs/{job['id']}"
        try:
            while job["status"] in ("queued", "running"):
                await asyncio.sleep(_POLL_SECONDS)
                job = await self.app.get(path)
                retrying = f" (try {job['attempts']} failed)" if job["status"] == "queued" else ""
                note = retrying if job["last_error"] else ""
                self.bars.update(bar, completed=job["progress"], description=label + note)
        except asyncio.CancelledError:
            # A job that nobody waits for would still be charged.
            with contextlib.suppress(SetupError, TimeoutError):
                async with asyncio.timeout(_CANCEL_SECONDS):
                    await self.app.post(f"{path}/cancel")
            raise
        if job["status"] != "completed":
            raise SetupError(
                f"The {job['kind']} job is {job['status']}, and cost nothing. {job['last_error']} "
                f"The worker's log has the cause under {job['correlation_id']}."
            )
        return job

    async def download(self, export: Reply, out: Path) -> None:
        bar = self.bars.add_task("Downloading", total=export["size_bytes"])
        draft = out.with_name(f".coinslot-{os.getpid()}.part")
        try:
            async with self.app.request("GET", URL(export["url"], encoded=True)) as response:
                with draft.open("wb") as file:
                    async for piece in response.content.iter_chunked(_PIECE_BYTES):
                        self.bars.advance(bar, file.write(piece))
            draft.replace(out)
        except OSError as error:
            raise SetupError(f"Can't write {out}: {error.strerror}.") from None
        finally:
            draft.unlink(missing_ok=True)


async def _minutes(app: App) -> str:
    found = (await app.get("/api/v1/credits"))["credits"]
    available = sum(credit["available"] for credit in found if credit["unit"] == "ai_minutes")
    return f"{available:g} AI minutes"
