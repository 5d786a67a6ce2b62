"""The fake and the client agree with the discovery document in Google's own Python package."""

import json
import typing
from datetime import datetime, timedelta
from importlib import metadata

import pytest

from coinslot.billing_ledger.providers.play import objects
from coinslot.billing_ledger.providers.play.client import PlayClient, connections
from coinslot.billing_ledger.providers.play.service_account import ServiceAccount
from coinslot.billing_ledger.providers.play.settings import PlaySettings
from tests.fakes.play.server import API

_FILE = "googleapiclient/discovery_cache/documents/androidpublisher.v3.json"
_TYPES = {"string": str, "integer": int, "boolean": bool, "array": list, "object": dict}
_FORMATS = {"google-datetime": datetime.fromisoformat, "int64": int}


@pytest.fixture(scope="module")
def document():
    file = metadata.distribution("google-api-python-client").locate_file(_FILE)
    return json.loads(file.read_bytes())


def methods_in(resource):
    yield from resource.get("methods", {}).values()
    for inner in resource.get("resources", {}).values():
        yield from methods_in(inner)


def resolved(document, schema):
    return document["schemas"][schema["$ref"]] if "$ref" in schema else schema


def check_value(document, schema, value, path):
    schema = resolved(document, schema)
    assert type(value) is _TYPES[schema["type"]], path
    assert not schema.get("deprecated"), path
    assert value in schema.get("enum", [value]), path
    _FORMATS.get(schema.get("format"), str)(value)
    for item in value if isinstance(value, list) else ():
        check_value(document, schema["items"], item, path)
    for name, field in value.items() if isinstance(value, dict) else ():
        assert name in schema["properties"], f"{path}.{name}"
        check_value(document, schema["properties"][name], field, f"{path}.{name}")


def check_model(document, schema, model):
    schema = resolved(document, schema.get("items", schema))
    for field in model.model_fields.values():
        assert field.alias in schema["properties"], f"{schema['id']}.{field.alias}"
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, objects.GoogleObject):
                check_model(document, schema["properties"][field.alias], kind)


def test_every_field_that_is_read_is_one_of_googles(document):
    for name, model in {
        "ProductPurchaseV2": objects.ProductPurchase,
        "SubscriptionPurchaseV2": objects.SubscriptionPurchase,
        "Order": objects.Order,
        "VoidedPurchasesListResponse": objects.VoidedPurchases,
    }.items():
        check_model(document, {"$ref": name}, model)
    assert PlaySettings().play_api_url == document["rootUrl"].rstrip("/")


def lives_of_every_kind(play):
    """Yields after each step, because a later one overwrites the state that it made."""
    user, plan = "a user", "hobby:monthly"
    pack, token = play.buy("pack", user, quantity=3, test=True), play.subscribe(plan, user)
    yield play.abandon(play.buy("pack", pending=True)), play.buy("pack", pending=True, promo=True)
    yield play.abandon(play.subscribe(plan, pending=True)), play.subscribe(plan, pending=True)
    yield play.subscribe(plan, trial_days=3, test=True), play.top_up(play.subscribe("a:prepaid"))
    yield play.refund(pack, quantity=1), play.begin_grace(token, 3)
    for step in (play.renew, play.hold, play.pause, play.renew, play.cancel, play.resubscribe):
        yield step(token)
    yield play.refund(pack), play.refund_unused_time(token, 1.5)
    modes = "DEFERRED WITHOUT_PRORATION WITH_TIME_PRORATION CHARGE_PRORATED_PRICE CHARGE_FULL_PRICE"
    yield [play.replace(play.subscribe(plan), "viral:monthly", mode) for mode in modes.split()]


async def test_every_path_and_field_on_the_fakes_wire_is_one_of_googles(document, play):
    published = {f"{one['httpMethod']} /{one['flatPath']}": one for one in methods_in(document)}

    async def record(request, handler):
        route, sent = play.calls[-1], await request.text()
        exchanges.append((route, request.query, sent, reply := await handler(request)))
        return reply

    exchanges, play.faults, play.page_size = [], [record], 2
    async with connections() as http:
        account = ServiceAccount.read(play.key_file)
        client = PlayClient(PlaySettings(**play.settings), account, http, play.clock)
        for _ in lives_of_every_kind(play):
            for token in play.subscriptions:
                await client.subscription(token)
            for token in play.products:
                await client.product(token)
        for order_id in play.orders:
            await client.order(order_id)
        await client.consume("pack", play.buy("pack"))
        await client.acknowledge("tier", play.buy("tier"), subscription=False)
        await client.acknowledge(
            "hobby", token := play.subscribe("hobby:yearly"), subscription=True
        )
        await client.stop_renewals(token)
        since = play.clock.now() - timedelta(days=1)
        assert len([row async for row in client.voided_since(since)]) == 3

    assert {route for route, *_ in exchanges} == play.routes.keys()
    for route, query, sent, reply in exchanges:
        method = published[route.replace(" ", f" {API}")]
        assert not method.get("deprecated"), route
        assert {method["parameters"][name]["location"] for name in query} <= {"query"}, route
        for part, text in (("request", sent), ("response", reply.text)):
            assert bool(text) == (part in method), route
            if text:
                check_value(document, method[part], json.loads(text), route)
