"""Tokens: counting them where a backend has not, and pricing them."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from coinslot.catalog.backends import Model

# The keys under which the model APIs put text that a model reads or writes.
_TEXT_KEYS = frozenset(
    {"content", "text", "prompt", "input", "instructions", "system", "output", "refusal"}
    | {"delta", "arguments", "partial_json", "reasoning", "reasoning_content", "thinking"}
)
# Real tokens average about half of this.
_BYTES_IN_A_LONG_TOKEN = 8


class Usage(NamedTuple):
    # Without the cached tokens.
    input: int = 0
    cached_input: int = 0
    output: int = 0

    @property
    def all_input(self) -> int:
        return self.input + self.cached_input

    def price_milli(self, model: Model) -> int:
        return math.ceil(self.exact_milli(model))

    def exact_milli(self, model: Model) -> Decimal:
        fresh, cached = model.input_per_million or Decimal(0), model.cached_input_per_million
        millionths = (
            self.input * fresh
            + self.cached_input * (fresh if cached is None else cached)
            + self.output * (model.output_per_million or 0)
        )
        return millionths / 1000


@dataclass(slots=True)
class Tally:
    """The usage and the output of a reply so far."""

    # The backend's latest count. It is the whole only once the reply is finished.
    reported: Usage | None = None
    # The fewest tokens that the output so far can have been.
    output_seen: int = 0
    # Whether the model has stopped writing.
    finished: bool = False


def fewest_tokens(value: object, is_text: bool = False) -> int:
    """A low estimate of the tokens of the text in some JSON: one for each word, as a rule."""
    if isinstance(value, str):
        words = value.encode().split() if is_text else []
        return max(len(words), sum(map(len, words)) // _BYTES_IN_A_LONG_TOKEN)
    if isinstance(value, list):
        return sum(fewest_tokens(item, is_text) for item in value)
    if not isinstance(value, dict):
        # A prompt may be a list of token numbers.
        return int(is_text and isinstance(value, int))
    # vLLM sends its reasoning under two names.
    twice = "reasoning" if "reasoning_content" in value else None
    return sum(
        fewest_tokens(item, key in _TEXT_KEYS)
        for key, item in value.items()
        if item and key != twice
    )


def count_at(value: object, *keys: str) -> int:
    """A count in a backend's JSON. One that is missing, null or senseless is 0."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return int(value) if isinstance(value, int | float) and 0 < value < 2**53 else 0
