"""The OpenAPI document says what the code does. After a change, run `make protos`."""

import ast
import importlib
import json
import pkgutil
import re
from pathlib import Path

import pytest
from jsonschema import Draft4Validator

import coinslot
from coinslot.chassis import contract, errors, registry
from coinslot.gateway.refusals import refusals

PACKAGE = Path(coinslot.__path__[0])
DOCUMENT = json.loads((PACKAGE / "api/openapi.json").read_bytes())
SCHEMAS = DOCUMENT["components"]["schemas"]


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def test_the_error_codes_are_those_of_every_error_and_of_the_gateway():
    for module in pkgutil.walk_packages(coinslot.__path__, "coinslot."):
        spec = module.module_finder.find_spec(module.name)
        if re.search(r"^class \w+\(", Path(spec.origin).read_text(), re.MULTILINE):
            importlib.import_module(module.name)
    ours = [kind for kind in subclasses(errors.Error) if kind.__module__.startswith("coinslot.")]
    codes = {code for kind in ours for code in (kind.code, *getattr(kind, "codes", ()))}
    codes |= {refusal.code for refusal in refusals({"route": 1024}, 60) if refusal.code}

    assert {"HOLD_ENDED", "JOB_NOT_FOUND", "BODY_TOO_LARGE"} < codes
    assert set(SCHEMAS["ErrorCode"]["enum"]) == codes


def test_no_error_makes_up_a_code():
    """The first passes on another service's code, and the second chooses from its `codes`."""
    setting = {
        str(file.relative_to(PACKAGE))
        for file in PACKAGE.rglob("*.py")
        if ".code = " in file.read_text() and "cli" not in file.relative_to(PACKAGE).parts
    }
    assert setting == {"chassis/rpc/statuses.py", "media_worker/errors.py"}


@pytest.mark.parametrize(
    ("field", "enum", "hidden"),
    [
        ("media.Job.status", "media_worker.jobs.store.Status", {"pending", "abandoned"}),
        ("entitlement.PlanRequest.status", "entitlement.plan_requests.requests.Status", ()),
        ("entitlement.Subscription.status", "entitlement.tiers.rules.Standing", ()),
        ("invoicing.Resource.status", "billing_ledger.resources.rules.Status", ()),
        ("invoicing.Activity.status", "billing_ledger.resources.rules.Status", ()),
        ("notifier.Conversation.status", "notifier.support.store.Status", ()),
        ("notifier.WebhookDelivery.status", "notifier.webhooks.deliveries.Status", ()),
        ("payments.Subscription.status", "billing_ledger.payments.records.Standing", ()),
        ("session.GetStatusResponse.billing_state", "session_proxy.jam.rules.session.State", ()),
        ("session.KeepAliveResponse.billing_state", "session_proxy.jam.rules.session.State", ()),
    ],
)
def test_a_status_has_the_values_of_the_code(field, enum, hidden):
    schema, _, name = field.rpartition(".")
    values = set(pkgutil.resolve_name(f"coinslot.{enum}")) - set(hidden)
    assert set(SCHEMAS[schema]["properties"][name]["enum"]) == values


def functions_that_read_the_key(service):
    """Those that name the header, and their callers in the same file or by a plain name."""
    functions = [
        (file, node)
        for file in (PACKAGE / service.replace("-", "_")).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        and any(argument.arg == "call" for argument in node.args.args)
    ]
    sources = {(file, node.name): ast.unparse(node) for file, node in functions}
    found = {place for place, source in sources.items() if "'idempotency-key'" in source}
    while more := {
        (file, name)
        for (file, name), source in sources.items()
        for other_file, callee in found
        if re.search(rf"[ (*=]{'(self.)?' if file == other_file else ''}{callee}\(", source)
    }.difference(found):
        found |= more
    return {name.replace("_", "") for _, name in found}


@pytest.mark.parametrize("service", registry.SERVICES)
def test_a_route_has_the_idempotency_key_if_its_handler_reads_it(service):
    """To document the header, name `Idempotency-Key` in the RPC's comment."""
    readers = functions_that_read_the_key(service)
    for rpc in contract.rpcs().values():
        if rpc.route and rpc.served_by == service and not rpc.method.client_streaming:
            operation = DOCUMENT["paths"][rpc.route.template][rpc.route.verb.lower()]
            documented = any(p["name"] == "Idempotency-Key" for p in operation["parameters"])
            assert documented == (rpc.method.name.lower() in readers), rpc.name


def test_a_request_requires_only_what_is_refused_when_left_out():
    assert SCHEMAS["server.HoldRequest"]["required"] == ["unit", "amount"]
    assert "user_id" not in SCHEMAS["server.HoldRequest"]["properties"]
    assert "required" not in SCHEMAS["server.CaptureRequest"]
    assert SCHEMAS["media.CreateAssetRequest"]["required"] == ["size_bytes"]
    # The same message is complete in a reply.
    assert "aspect_ratio" in SCHEMAS["media.ExportSettings"]["required"]
    assert "required" not in SCHEMAS["media.ExportSettingsInput"]


def test_a_reply_requires_the_nested_fields_that_are_always_sent():
    assert {"limits", "features"} <= set(SCHEMAS["entitlement.GetBillingResponse"]["required"])
    assert {"total", "opened_at"} <= set(SCHEMAS["invoicing.Invoice"]["required"])
    assert "paid_at" not in SCHEMAS["invoicing.Invoice"]["required"]


@pytest.mark.services(*registry.SERVICES)
async def test_real_replies_have_what_the_document_requires(stack):
    user, admin = await stack.sign_in(), await stack.sign_in_admin()
    await user.post("/api/v1/projects", json={})
    await user.post("/api/v1/assets", json={"size_bytes": 1})
    succeeded = 0
    for path, operations in DOCUMENT["paths"].items():
        replies = operations.get("get", {}).get("responses")
        if replies and "application/json" in replies["2XX"]["content"] and "{service}" not in path:
            caller = admin if "/admin/" in path else user
            reply = await caller.get(re.sub(r"\{.*?\}", user.id, path))
            content = replies["2XX" if reply.is_success else "default"]["content"]
            schema = {"allOf": [content["application/json"]["schema"]]} | DOCUMENT
            # Draft 4 doesn't know OpenAPI's `nullable`.
            faults = Draft4Validator(schema).iter_errors(reply.json())
            assert not [fault.message for fault in faults if fault.instance is not None], path
            succeeded += reply.is_success
    assert succeeded > 40
