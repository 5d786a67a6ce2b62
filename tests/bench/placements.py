"""An export with 20 placements, against the same export without."""

from PIL import Image

from tests.bench.media import Jobs, footage
from tests.bench.rows import Row, alternately
from tests.media_worker.asset_client import added
from tests.media_worker.footage import ffmpeg
from tests.processes import Up

SECONDS = 60


async def measure(folder):
    async with Up(folder / "data", COINSLOT_RATE_LIMITS="off") as up:
        jobs = Jobs(up)
        project = await jobs.project(footage(folder / "talk.mp4", "1280x720", SECONDS))
        Image.radial_gradient("L").convert("RGBA").rotate(45).save(folder / "logo.png")
        files = {
            "overlay": folder / "logo.png",
            "broll": footage(folder / "broll.mp4", "1280x720", 6),
            "music": ffmpeg("-f lavfi -i sine=880:d=20 -ac 2 {}", folder / "song.mp3"),
        }
        assets = {kind: await added(project.user, file) for kind, file in files.items()}
        lengths_ms = {"overlay": 3000, "broll": 3000, "music": 15_000}
        placements = [
            {
                "kind": kind,
                "asset_id": assets[kind],
                "start_ms": (start_ms := number * SECONDS * 1000 // 20),
                "end_ms": start_ms + lengths_ms[kind],
                "box": {"x": 0.6, "y": 0.1, "width": 0.3, "height": 0.3},
            }
            for number, kind in enumerate(["music", *["overlay", "broll"] * 2] * 4)
        ]
        placed, plain = await alternately(
            lambda: jobs.seconds(project, "/exports", edit_overrides=placements),
            lambda: jobs.seconds(project, "/exports"),
            rounds=2,
        )
    return [Row("Export with 20 placements, against none", "s", placed, plain, at_most=1.5)]
