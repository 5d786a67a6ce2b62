import pytest

from tests.installs import from_conda_forge
from tests.media_worker.conftest import clip, sandbox  # noqa: F401


@pytest.fixture(autouse=True)
def lavapipe(monkeypatch):
    """Mesa's Vulkan driver that needs no GPU."""
    folder = from_conda_forge("lavapipe", "mesa-lavapipe", "libvulkan-loader").parent
    [driver] = folder.glob("share/vulkan/icd.d/lvp_icd*.json")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(folder / "lib"))
    monkeypatch.setenv("VK_DRIVER_FILES", str(driver))
