import pytest

from coinslot.media_worker.processing.sandbox import Sandbox
from tests.fakes import transcription
from tests.media_worker import footage
from tests.media_worker.editor import WORKER, Project


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """Two seconds of grey, with a tone."""
    return footage.video(tmp_path_factory.mktemp("footage") / "clip.mp4")


@pytest.fixture
def settings(settings):
    # Tests wait for jobs by asking again and again, on a clock that stands still.
    return {"rate_limits": False} | settings


@pytest.fixture
async def project(stack, clip):
    return await Project.of(await stack.sign_in(), clip)


@pytest.fixture
async def transcriber():
    async with transcription.serving() as running:
        yield running


@pytest.fixture
def start_worker(stack, transcriber):
    """Starts the worker role, with the fake endpoint in place of Whisper."""
    remote = {"transcription_url": transcriber.url, "transcription_api_key": transcription.API_KEY}
    return lambda replica=stack, **overrides: replica.start(WORKER, **remote | overrides)


@pytest.fixture
def sandbox(tmp_path):
    (tmp_path / "sandbox").mkdir()
    return Sandbox(tmp_path / "sandbox", memory_bytes=4 << 30, seconds=120)
