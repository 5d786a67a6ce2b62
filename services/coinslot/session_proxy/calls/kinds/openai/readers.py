"""How replies in OpenAI's formats report their usage and their end."""

import operator

from coinslot.chassis.errors import UpstreamFailed
from coinslot.session_proxy.calls.exchanges.interface import Json
from coinslot.session_proxy.calls.exchanges.tokens import Step
from coinslot.session_proxy.calls.exchanges.usage import Tally, Usage, count_at, fewest_tokens


class ChoicesReader:
    """Chat completions, completions and embeddings."""

    def __init__(self, prompts: int = 1, n: int = 1, shows_usage: bool = False) -> None:
        self._n = n
        self._outputs, self._finished = prompts * n, 0
        # The events with a usage: their number, their sum, and whether each closed one output.
        self._reports, self._sum, self._one_by_one = 0, Usage(), True
        # The backend is always asked for a chunk with the usage. The app may not expect one.
        self._shows_usage = shows_usage

    def read_whole(self, reply: Json, tally: Tally) -> None:
        tally.output_seen = fewest_tokens(reply.get("choices"))
        tally.reported = _usage(reply.get("usage"), "prompt", "completion")

    def read_event(self, event: Json, tally: Tally) -> Step:
        usage = event.get("usage") if self._shows_usage else event.pop("usage", None)
        choices = event.get("choices")
        choices = choices if isinstance(choices, list) else []
        self._finished += sum(isinstance(c, dict) and bool(c.get("finish_reason")) for c in choices)
        if report := _usage(usage, "prompt", "completion"):
            tally.reported = self._so_far(report)
        if not choices:
            if not usage:
                return Step.RELAY
            return Step.KEEP if self._shows_usage else Step.DROP
        tally.output_seen += fewest_tokens(choices)
        tally.finished = self._finished >= self._outputs
        return Step.KEEP if tally.finished else Step.RELAY

    def _so_far(self, report: Usage) -> Usage:
        """llama.cpp reports each output by itself, as it finishes. Other servers report totals."""
        self._reports += 1
        self._one_by_one &= self._reports == self._finished
        total = self._sum = Usage(*map(operator.add, self._sum, report))
        if not (self._one_by_one and self._reports == self._outputs):
            return report
        # The `n` outputs of a prompt each report it, but it was read once.
        return Usage(total.input // self._n, total.cached_input // self._n, total.output)


class ResponseReader:
    """The Responses API."""

    def read_whole(self, reply: Json, tally: Tally) -> None:
        tally.output_seen = fewest_tokens(reply.get("output"))
        tally.reported = _usage(reply.get("usage"), "input", "output")

    def read_event(self, event: Json, tally: Tally) -> Step:
        match event:
            case {"delta": str(delta)}:
                tally.output_seen += fewest_tokens(delta, is_text=True)
            case {"type": "response.completed" | "response.incomplete", "response": dict(response)}:
                tally.reported = _usage(response.get("usage"), "input", "output")
                tally.finished = True
                return Step.END
            case {"type": "response.failed"}:
                raise UpstreamFailed("the response failed")
        return Step.RELAY


def _usage(usage: object, read: str, written: str) -> Usage | None:
    """The APIs differ only in their words for input and output. Cached tokens are part of input."""
    total, output = count_at(usage, f"{read}_tokens"), count_at(usage, f"{written}_tokens")
    # Ollama puts a usage of zeros in every chunk of a completion.
    if not (total or output):
        return None
    cached = min(count_at(usage, f"{read}_tokens_details", "cached_tokens"), total)
    return Usage(total - cached, cached, output)
