import importlib
import json
import pkgutil
from uuid import uuid4

import sqlalchemy as sa

from coinslot.chassis import registry
from coinslot.chassis.db.user_data import Section
from coinslot.chassis.errors import Unavailable
from tests.auth.people import PASSWORD
from tests.billing_ledger.client import Client
from tests.stack import ok, refusal

EXPORT = "/api/v1/users/me/export"
# Tables with a `user_id` that hold only secrets, or the services' own bookkeeping.
LEFT_OUT = {
    "apple_tokens",
    "allowance_versions",
    "persons",
    "use_by_user",
    "receipts",
    "deleted_users",
    "files",
    "suspensions",
}


def sections_of(service):
    return importlib.import_module(f"{registry.package_of(service)}.user_data").SECTIONS.values()


def test_every_table_about_users_is_exported_without_its_secrets():
    for service in registry.SERVICES:
        prefix = f"{registry.package_of(service)}."
        modules = pkgutil.walk_packages([str(registry.folder_of(service))], prefix)
        about_users = {
            table.name
            for module in modules
            if module.name.endswith(".tables")
            for table in vars(importlib.import_module(module.name)).values()
            if isinstance(table, sa.Table) and "user_id" in table.c
        }
        missing = about_users - {section.table.name for section in sections_of(service)} - LEFT_OUT
        assert not missing, f"Add a line to the user_data.py of {service}."
        for column in (column for section in sections_of(service) for column in section.columns):
            assert not isinstance(column.type, sa.LargeBinary), column
            assert not {"hash", "digest", "sealed", "secret", "token"} & {*column.name.split("_")}


async def test_a_user_and_an_administrator_get_all_of_one_users_data(stack, cli, monkeypatch):
    ada = await stack.sign_in_at("/auth/signup", email="ada@example.com", password=PASSWORD)
    bob = await stack.sign_in()
    for user, name in ((ada, 'Ada\'s "film" \\ é'), (bob, "Bob's film")):
        ok(await user.post("/api/v1/projects", json={"name": name}), 201)
        await cli.text("notifications", "send", name, "--user", user.id)
    key = (await ada.post("/api/v1/api-keys", json={"name": "script"})).json()
    units = ["ai_minutes", "gpu_seconds", "jobs", "pages", "tokens"]
    for unit in units:
        await Client(stack, ada.id, unit).grant(1_234)
    for section in sections_of("billing-ledger"):
        monkeypatch.setattr(section, "_page_rows", 2)

    response = await ada.get(EXPORT)
    own, shown = ok(response), json.loads(await cli.text("users", "export", ada.id))
    assert (own["user_id"], own["complete"]) == (ada.id, True)
    assert list(own["services"]) == list(registry.SERVICES)
    assert own["services"]["auth"]["account"][0]["email"] == "ada@example.com"
    assert [row["name"] for row in own["services"]["auth"]["api_keys"]] == ["script"]
    [project] = own["services"]["media-worker"]["projects"]
    assert project["name"] == 'Ada\'s "film" \\ é'
    assert len(own["services"]["notifier"]["notifications"]) == 1
    ledger = own["services"]["billing-ledger"]
    assert ledger == shown["services"]["billing-ledger"]
    assert [row["unit"] for row in ledger["balances"]] == units
    for section in ("grants", "journal"):
        assert [row["unit"] for row in ledger[section] if row["amount_milli"] == 1_234] == units
    for private in (bob.id, "Bob", "argon2", key["api_key"], cli.admin.name):
        assert private not in response.text

    script = await stack.http.post("/auth/token", json={"api_key": key["api_key"]})
    refusal(await ada.get(EXPORT, {"authorization": f"Bearer {ok(script)['token']}"}), 403)
    refusal(await bob.get(f"/api/v1/admin/users/{ada.id}/export"), 403)
    assert "USER_NOT_FOUND" in (await cli.run("users", "export", uuid4())).refusal

    async def outage(*_):
        raise Unavailable

    monkeypatch.setattr(Section, "read", outage)
    cut_short = await cli.run("users", "export", ada.id)
    assert cut_short.refusal
    assert cut_short.stdout == ""
    await stack.stop("notifier")
    refusal(await bob.get(EXPORT), 503)
