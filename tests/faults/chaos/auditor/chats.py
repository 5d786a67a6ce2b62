"""A chat pays for what its app received. A token is a word."""

from collections import Counter
from dataclasses import dataclass

# The second unit is scarce, so that calls can race for the last of it.
UNIT, SCARCE_UNIT = "chat_credits", "race_credits"
PROMPT_TOKEN_MILLI, WORD_MILLI = 1, 10
# The fixed price of a call to the `http` backend.
CALL_MILLI = 400
WORD_SECONDS = 0.2
# The words that may be on their way when an app hangs up: three seconds' worth.
WORDS_IN_FLIGHT = 15
# The longest that a charge waits in session-proxy's memory, unless one outage lasts longer.
UNSETTLED_SECONDS = 45
# An outage is over after this long with none of these faults, each of which can stop a charge.
_CALM_SECONDS = 3
_STOPS_A_CHARGE = {
    "freeze": ("session-proxy",),
    "blackout": ("session-proxy", "billing-ledger", "everything"),
    "lock": ("an account",),
    "silence": ("postgres",),
    "demote": ("postgres",),
}

_TO_THE_APP = ("gateway", "session-proxy", "everything")
_TO_THE_LEDGER = ("session-proxy", "billing-ledger", "postgres", "everything")


@dataclass
class Chat:
    """One request, as its app saw it."""

    # No two requests have the same prompt. A retry has the same key.
    prompt: str
    key: str
    sent_at: float
    # `openai`, `anthropic`, `http`, or `scarce`, which is charged in the scarce unit.
    backend: str = "openai"
    ended_at: float = 0
    words: int = 0
    # `whole`; `refused` or `broken off`, if the proxy said so; else `hung up` or `lost`.
    ending: str = "lost"
    # The cost that the reply stated.
    told_milli: int | None = None


@dataclass(frozen=True)
class Answer:
    """One call, as the model server saw it."""

    prompt: str
    prompt_tokens: int
    words: int


def findings(evidence, diary, statement):
    chats = {chat.prompt: chat for chat in diary.chats}
    paid = {}
    for unit in (UNIT, SCARCE_UNIT):
        for call_id, charged in statement.charges(unit).items():
            answer = evidence.answers.get(call_id)
            if answer and answer.prompt in chats and answer.prompt not in paid:
                paid[answer.prompt] = call_id, answer, charged
            else:
                yield f"was charged {charged} for {call_id}, which answers no request of theirs"
    for key, count in Counter(chats[prompt].key for prompt in paid).items():
        if count > 1:
            yield f"was charged {count} times under the idempotency key {key}"
    for chat in diary.chats:
        if chat.prompt in paid:
            call_id, answer, charged = paid[chat.prompt]
            least, most = _bounds(evidence, chat, answer)
        else:
            call_id, charged, least, most = chat.prompt, 0, chat.words * WORD_MILLI, 0
        too_little = charged < max(least, chat.told_milli or 0) and not _may_be_free(evidence, chat)
        above_receipt = chat.told_milli is not None and charged > chat.told_milli
        if charged > most or above_receipt or too_little:
            yield (
                f"was charged {charged} for the {chat.ending} chat {call_id},"
                f" got {chat.words} words and was told {chat.told_milli}"
            )


def _bounds(evidence, chat, answer):
    def price(words):
        if chat.backend == "http":
            return CALL_MILLI
        return answer.prompt_tokens * PROMPT_TOKEN_MILLI + words * WORD_MILLI

    received = chat.words * WORD_MILLI
    match chat.ending:
        case "whole":
            return price(chat.words), price(chat.words)
        case "refused":
            return 0, 0
        case "broken off":
            return received, price(chat.words) if chat.words else 0
    # The proxy can't know what a broken or frozen connection failed to deliver.
    if evidence.disrupted(_TO_THE_APP, chat.sent_at, chat.ended_at):
        return received, price(answer.words)
    return received, price(min(answer.words, chat.words + WORDS_IN_FLIGHT))


def _may_be_free(evidence, chat):
    """Whether the charge may have died with session-proxy, or come after its hold was spent."""
    during = evidence.disrupted(_TO_THE_LEDGER, chat.sent_at, chat.ended_at)
    settled_by = max(chat.ended_at + UNSETTLED_SECONDS, _end_of_outage(evidence, chat.ended_at))
    later = evidence.disrupted("session-proxy", chat.sent_at, settled_by)
    killed = any(fault.kind == "kill" for fault in later)
    outlasted = chat.backend == "scarce" and any(fault.kind == "blackout" for fault in during)
    return bool(during and killed) or outlasted


def _end_of_outage(evidence, moment):
    for fault in sorted(evidence.disruptions, key=lambda fault: fault.since):
        stops = fault.target.startswith(_STOPS_A_CHARGE.get(fault.kind, ()))
        if stops and fault.since <= moment + _CALM_SECONDS:
            moment = max(moment, fault.until)
    return moment
