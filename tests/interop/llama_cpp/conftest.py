"""llama.cpp's server with SmolLM2-135M-Instruct, and `coinslot up` in front of it."""

from pathlib import Path

import httpx
import pytest

from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.supervisor import Child, Supervisor
from tests import installs
from tests.processes import Up

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
KEY = "key-of-llama-server"

# In thousandths of a credit, a token of input costs 3, a cached one 1, and one of output 10.
BACKEND = """
[backends.{kind}]
kind = "{kind}"
url = "{url}"
key_env = "LLAMA_KEY"
unit = "credits"

[backends.{kind}.models.small]
upstream = "smol"
input_per_million = 3000
cached_input_per_million = 1000
output_per_million = 10000
max_output_tokens = 500
"""
CATALOG = """
modules = []
default_tier = "basic"
tiers.basic.rank = 0
units.credits.label = "credits"
"""


def write_model(folder):
    programs = installs.from_pypi("gguf", "gguf", "huggingface-hub", "safetensors")
    folder.mkdir()
    converter = Path(__file__).with_name("write_gguf.py")
    installs.run(programs / "python", converter, MODEL, folder / "model.gguf")


@pytest.fixture(scope="package")
async def llama(tmp_path_factory):
    """An HTTP client of the server itself."""
    programs = installs.from_conda_forge("llama.cpp", "llama.cpp=*=cpu*")
    model = installs.installed("SmolLM2", write_model) / "model.gguf"
    port = free_port()
    command = [
        *(programs / "llama-server", "--model", model, "--alias", "smol", "--api-key", KEY),
        *("--host", LOOPBACK, "--port", str(port), "--offline", "--no-webui", "--metrics"),
        *("--threads", "1", "--parallel", "2", "--ctx-size", "2048"),
    ]
    headers = {"authorization": f"Bearer {KEY}"}
    async with (
        Supervisor(tmp_path_factory.mktemp("llama")) as supervisor,
        httpx.AsyncClient(
            base_url=f"http://{LOOPBACK}:{port}", headers=headers, timeout=60, trust_env=False
        ) as client,
    ):
        await supervisor.start(Child("llama", command), ready=lambda: answers(port, "/health"))
        yield client


@pytest.fixture(scope="package")
async def up(llama, tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    (folder / "catalog.toml").write_text(
        CATALOG
        + BACKEND.format(kind="openai", url=llama.base_url.join("/v1"))
        + BACKEND.format(kind="anthropic", url=llama.base_url)
    )
    settings = {"COINSLOT_CATALOG": str(folder / "catalog.toml"), "LLAMA_KEY": KEY}
    async with Up(folder / "data", **settings) as running:
        yield running
