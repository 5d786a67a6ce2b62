"""How replies in OpenAI's formats report their usage and their end."""

from coinslot.chassis.errors import UpstreamFailed
from coinslot.session_proxy.calls.exchanges.interface import Json
from coinslot.session_proxy.calls.exchanges.tokens import Step
from coinslot.session_proxy.calls.exchanges.usage import Tally, Usage, count_at, fewest_tokens


class ChoicesReader:
    """Chat completions, completions and embeddings."""

    def __init__(self, outputs: int = 1, shows_usage: bool = False) -> None:
        self._unfinished = outputs
        # The backend is always asked for a chunk with the usage. The app may not expect one.
        self._shows_usage = shows_usage

    def read_whole(self, reply: Json, tally: Tally) -> None:
        tally.output_seen = fewest_tokens(reply.get("choices"))
        _report(reply.get("usage"), "prompt", "completion", tally)

    def read_event(self, event: Json, tally: Tally) -> Step:
        usage = event.get("usage") if self._shows_usage else event.pop("usage", None)
        _report(usage, "prompt", "completion", tally)
        choices = event.get("choices")
        if not (choices and isinstance(choices, list)):
            if not usage:
                return Step.RELAY
            return Step.KEEP if self._shows_usage else Step.DROP
        tally.output_seen += fewest_tokens(choices)
        self._unfinished -= sum(
            isinstance(c, dict) and bool(c.get("finish_reason")) for c in choices
        )
        tally.finished = self._unfinished <= 0
        return Step.KEEP if tally.finished else Step.RELAY


class ResponseReader:
    """The Responses API."""

    def read_whole(self, reply: Json, tally: Tally) -> None:
        tally.output_seen = fewest_tokens(reply.get("output"))
        _report(reply.get("usage"), "input", "output", tally)

    def read_event(self, event: Json, tally: Tally) -> Step:
        match event:
            case {"delta": str(delta)}:
                tally.output_seen += fewest_tokens(delta, is_text=True)
            case {"type": "response.completed" | "response.incomplete", "response": dict(response)}:
                _report(response.get("usage"), "input", "output", tally)
                tally.finished = True
                return Step.END
            case {"type": "response.failed"}:
                raise UpstreamFailed("the response failed")
        return Step.RELAY


def _report(usage: object, read: str, written: str, tally: Tally) -> None:
    """The APIs differ only in their words for input and output. Cached tokens are part of input."""
    total, output = count_at(usage, f"{read}_tokens"), count_at(usage, f"{written}_tokens")
    # Ollama puts a usage of zeros in every chunk of a completion.
    if total or output:
        cached = min(count_at(usage, f"{read}_tokens_details", "cached_tokens"), total)
        tally.reported = Usage(total - cached, cached, output)
