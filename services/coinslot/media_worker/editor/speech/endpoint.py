"""The remote transcription endpoint: the way to it, and what OpenAI's SDK says of its models."""

import urllib.request
from urllib.parse import urlsplit

# With their dated and diarizing variants, these have no `verbose_json`.
_WITHOUT_WORD_TIMES = ("gpt-transcribe", "gpt-4o-transcribe", "gpt-4o-mini-transcribe")
_REMEDY = (
    "Unset COINSLOT_TRANSCRIPTION_URL to transcribe on the worker, or point it at a server whose "
    "model gives word times in verbose_json."
)


def proxy_for(url: str) -> str | None:
    """`HTTPS_PROXY`, unless `NO_PROXY` lists the host. A plain HTTP endpoint is a private one."""
    parts, proxy = urlsplit(url), urllib.request.getproxies().get("https")
    if not proxy or parts.scheme != "https" or urllib.request.proxy_bypass(parts.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def model_fault(model: str) -> str:
    """Why analyses will fail, or nothing. A router may put a prefix before the model's name."""
    name = model.rpartition("/")[2].strip().lower()
    if name.startswith(_WITHOUT_WORD_TIMES):
        return (
            f"COINSLOT_TRANSCRIPTION_MODEL is {name}, which gives no word times, so analyses will "
            f"fail. {_REMEDY}"
        )
    return ""


def model_ending(url: str, model: str) -> str:
    """When the model is shut down, or nothing. Other servers use its name for their own Whisper."""
    at_openai = (urlsplit(url).hostname or "").endswith(".openai.com")
    if at_openai and model == "whisper-1":
        return (
            "OpenAI gives 2027-02-26 as the end of whisper-1, and its successor, gpt-transcribe, "
            f"gives no word times. {_REMEDY}"
        )
    return ""
