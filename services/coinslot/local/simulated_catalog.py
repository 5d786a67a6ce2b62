"""The catalog of a development stack that has none of its own."""

from coinslot.catalog import DEFAULT

# Made up, so that the console has a cost and a margin to show.
_COSTS = {"gpu_seconds": 0.0006, "ai_minutes": 0.006, "jobs": 0.002, "tokens": 1e-6, "pages": 0.001}
_BACKEND = """
[backends.simulator]
kind = "openai"
url = "{url}/v1"
unit = "tokens"
models.parrot = {{ input_per_million = 1_000_000, output_per_million = 1_000_000 }}
"""


def text_for(url: str) -> str:
    """The default catalog, with costs, and with the model of the simulator at `url`."""
    text = DEFAULT.read_text()
    for unit, cost in _COSTS.items():
        text = text.replace(f"\n{unit} = {{ ", f"\n{unit} = {{ cost = {cost:f}, ")
    return text + _BACKEND.format(url=url)
