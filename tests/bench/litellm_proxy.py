"""The peer of the metered proxy: LiteLLM's, with one worker, a master key and no database."""

import yaml

from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.supervisor import Child
from tests import installs
from tests.bench.instant_model import MODEL

VERSION = "1.108.22"
KEY = "sk-key-of-the-benchmark"

# It is to fetch no price list, and to log no line for a call, as Coinslot logs none.
_ENVIRONMENT = {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "LITELLM_LOG": "ERROR"}


async def start(supervisor, folder, backend_url):
    """Its port."""
    programs = installs.from_pypi(f"litellm-{VERSION}", f"litellm[proxy]=={VERSION}")
    backend = {"model": f"openai/{MODEL}", "api_base": backend_url, "api_key": "none"}
    config = {
        "model_list": [{"model_name": MODEL, "litellm_params": backend}],
        "general_settings": {"master_key": KEY},
    }
    (path := folder / "litellm.yaml").write_text(yaml.safe_dump(config))
    port = free_port()
    command = [programs / "litellm", "--config", path, "--host", LOOPBACK, "--port", str(port)]
    await supervisor.start(
        Child("litellm", [*command, "--num_workers", "1", "--telemetry", "False"], _ENVIRONMENT),
        ready=lambda: answers(port, "/health/liveliness"),
    )
    return port
