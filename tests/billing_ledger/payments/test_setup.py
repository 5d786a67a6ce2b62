import subprocess
import sys

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from coinslot import catalog
from coinslot.billing_ledger.providers.app_store.verifier import Verifier
from coinslot.billing_ledger.providers.registry import PaymentSettings
from coinslot.chassis import contract
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import load
from tests.processes import coinslot
from tests.stack import ok, refusal


@pytest.fixture
def settings():
    return {}


async def test_without_keys_products_are_listed_and_the_routes_say_what_to_set(stack):
    listing = ok(await stack.http.get("/api/v1/products"))
    products = {one["name"]: one for one in listing["products"]}
    assert listing["providers"] == []
    assert products["gpu_10_minutes"]["credits"] == {"gpu_seconds": 600}
    assert products["hobby_yearly"].items() >= {"tier": "hobby", "price": 69}.items()

    user = await stack.sign_in()
    needed = {
        "StripeService": "COINSLOT_STRIPE_SECRET_KEY",
        "AppStoreService": "_APP_STORE_BUNDLE_ID",
        "RevenueCatService": "COINSLOT_REVENUECAT_SECRET_KEY",
    }
    routes = [
        rpc for rpc in contract.rpcs().values() if rpc.method.containing_service.name in needed
    ]
    assert len(routes) == 13
    for rpc in routes:
        path = rpc.route.template.format(session_id="cs_1")
        body = {"signed_transaction": "x", "consented": True}
        response = await user.request(
            rpc.route.verb, path, json=body if "{" not in path and rpc.route.verb != "GET" else None
        )
        detail = refusal(response, 503, "PAYMENTS_NOT_CONFIGURED")
        assert needed[rpc.method.containing_service.name] in detail


@pytest.mark.long
def test_without_keys_neither_sdk_is_imported():
    check = "assert not {'stripe', 'appstoreserverlibrary'} & sys.modules.keys()"
    code = f"import sys, coinslot.cli, coinslot.billing_ledger.app; {check}"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"stripe_secret_key": "pk_live_a_secret"}, "COINSLOT_STRIPE_SECRET_KEY .*sk_"),
        ({"stripe_webhook_secret": "we_a_secret"}, "COINSLOT_STRIPE_WEBHOOK_SECRET .*whsec_"),
        ({"stripe_return_urls": "example.com"}, "COINSLOT_STRIPE_RETURN_URLS"),
        ({"stripe_metered_units": "gold"}, "COINSLOT_STRIPE_METERED_UNITS.*gold"),
        ({"app_store_bundle_id": "com.example"}, "COINSLOT_APP_STORE_ROOT_CERTIFICATES"),
    ],
)
def test_a_wrong_setting_is_named_and_never_quoted(values, named):
    with pytest.raises(SetupError, match=named) as raised:
        load(PaymentSettings, **values).metered_units(catalog.load())
    assert "a_secret" not in str(raised.value)


async def test_a_root_certificate_may_be_pem_and_a_bad_one_is_named(apple, tmp_path):
    given, file = PaymentSettings(**apple.settings(tmp_path)), tmp_path / "root.cer"
    file.write_bytes(apple.root.public_bytes(Encoding.PEM).replace(b"\n", b"\r\n"))
    with Verifier(given) as verifier:
        assert (await verifier.transaction(apple.sign(apple.buy("pack")))).product_id == "pack"
    file.write_text("<html>Not found</html>")
    with pytest.raises(SetupError, match=r"root\.cer: it is not a certificate"):
        Verifier(given)


@pytest.mark.server
@pytest.mark.long
async def test_sync_creates_the_catalog_once_and_then_only_what_changed(stripe, tmp_path):
    async def sync(**more):
        return await coinslot("stripe", "sync", COINSLOT_STRIPE_METERED_UNITS="pages", **more)

    status, output = await sync(**stripe.environment)
    assert status == 0, output
    counts = [len(stripe.lists[kind]) for kind in ("product", "price", "billing.meter")]
    assert counts == [len(catalog.load().products)] * 2 + [1]
    old = stripe.price_of("hobby_yearly")
    assert (old["unit_amount"], old["recurring"]) == (6900, {"interval": "year"})

    edited = catalog.DEFAULT.read_text().replace("price = 69\n", 'price = 7900\ncurrency = "JPY"\n')
    (tmp_path / "c.toml").write_text(edited.replace("Studio pack", "Big pack"))
    _, output = await sync(**stripe.environment, COINSLOT_CATALOG=str(tmp_path / "c.toml"))
    assert output.splitlines()[-3:] == [
        "Updated the product studio_pack.",
        "Set the price of hobby_yearly to 7900 jpy.",
        "Stripe matches the catalog.",
    ]
    assert len(stripe.lists["price"]) == counts[1] + 1
    assert stripe.price_of("hobby_yearly")["unit_amount"] == 7900
    assert old["metadata"] == {"coinslot_product": "hobby_yearly"}

    status, output = await sync(**stripe.environment | {"COINSLOT_STRIPE_SECRET_KEY": "sk_wrong"})
    assert (status, output.splitlines()[-1]) == (1, "Stripe refused COINSLOT_STRIPE_SECRET_KEY.")
