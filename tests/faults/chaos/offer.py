"""What a run sells: the default catalog, and something of each kind at the auditor's prices."""

from coinslot import catalog
from tests.fakes import model_servers
from tests.fakes.task_servers import base, fal, replicate
from tests.faults.chaos.auditor import chats, invoices, subscriptions, tasks
from tests.faults.chaos.auditor.evidence import Terms
from tests.faults.chaos.auditor.packs import PACK
from tests.faults.chaos.backends import ANSWER_WORDS

# GPU time is scarce, so that sessions are cut off and refunds make debt. The scarce chat unit pays
# for seven answers.
_WELCOME = {
    "gpu_seconds": 20,
    "ai_minutes": 500,
    chats.UNIT: 1_000,
    chats.SCARCE_UNIT: 2,
    tasks.UNIT: 10_000,
}
TERMS = Terms(
    opening={unit: 1000 * amount for unit, amount in _WELCOME.items()} | {"jobs": 100_000},
    pack={"gpu_seconds": 15_000, "ai_minutes": 2_000},
    slots=8,
)
KEYS = {"CHAOS_MODEL_KEY": model_servers.KEY, "CHAOS_TASK_KEY": base.KEY}

_PRODUCTS = f"""
[products.{PACK}]
label = "A small pack"
credits = {{ gpu_seconds = 15, ai_minutes = 2 }}
price = 2
apple_id = "{PACK}"
google_id = "{PACK}"

[tiers.{subscriptions.TIER}]
rank = 9
allowances = {{ jobs = 100, {subscriptions.UNIT} = {subscriptions.ALLOWANCE_MILLI // 1000} }}

[products.{subscriptions.PLAN}]
label = "A small plan"
tier = "{subscriptions.TIER}"
interval = "month"
price = 5
apple_id = "{subscriptions.PLAN}"
google_id = "{subscriptions.PLAN}:monthly"
"""


def catalog_text(model, task_servers):
    welcome = "\n".join(f"{unit} = {amount}" for unit, amount in _WELCOME.items())
    parts = [
        catalog.DEFAULT.read_text().replace("gpu_seconds = 600\nai_minutes = 30", welcome, 1),
        _PRODUCTS,
        *(
            f'[units.{unit}]\nlabel = "{unit}"'
            for unit in (chats.UNIT, chats.SCARCE_UNIT, tasks.UNIT, subscriptions.UNIT)
        ),
        *(
            f'[reserved_slots.plans.{name}]\nlabel = "{name}"\nprice = {cents // 100}'
            for name, cents in invoices.MONTHLY_CENTS.items()
        ),
        *(_model_backend(kind, kind, chats.UNIT, model) for kind in ("openai", "anthropic")),
        _model_backend("scarce", "openai", chats.SCARCE_UNIT, model),
        _http_backend(model),
        *(_task(kind, server) for kind, server in task_servers.items()),
    ]
    return "\n".join(parts)


def _http_backend(model):
    return f"""
        [backends.http]
        kind = "http"
        url = "{model.origin}/v1"
        key_env = "CHAOS_MODEL_KEY"
        unit = "{chats.UNIT}"
        routes = {{ "POST /chat/completions" = {{ per_call = {chats.CALL_MILLI / 1000} }} }}
    """


def _model_backend(name, kind, unit, model):
    return f"""
        [backends.{name}]
        kind = "{kind}"
        url = "{model.origin}/v1"
        key_env = "CHAOS_MODEL_KEY"
        unit = "{unit}"

        [backends.{name}.models.small]
        upstream = "{model_servers.MODEL}"
        input_per_million = {1000 * chats.PROMPT_TOKEN_MILLI}
        output_per_million = {1000 * chats.WORD_MILLI}
        max_output_tokens = {ANSWER_WORDS}
    """


def _task(kind, server):
    model = {"replicate": replicate.MODEL, "fal": fal.MODEL}.get(kind, "")
    timed = f"per_second = {tasks.SECOND_MILLI / 1000}\nmax_seconds = 10"
    return f"""
        [tasks.{kind}]
        kind = "{kind}"
        url = "{server.url}{"/run" * (kind == "http")}"
        model = "{model}"
        key_env = "CHAOS_TASK_KEY"
        unit = "{tasks.UNIT}"
        fields = ["prompt"]
        timeout_seconds = 30
        {timed if kind == tasks.TIMED else f"per_call = {tasks.CALL_MILLI / 1000}"}
    """
