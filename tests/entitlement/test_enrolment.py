from coinslot.chassis import catalog
from tests.clock import eventually


async def credits_of(user):
    units = (await user.get("/api/v1/credits")).json()["credits"]
    return {credit["unit"]: credit["available"] for credit in units if credit["available"]}


async def test_a_new_user_has_the_welcome_credit_on_the_very_next_request(stack):
    assert await credits_of(await stack.sign_in()) == {"gpu_seconds": 600, "ai_minutes": 30}


async def test_signing_in_again_grants_nothing(stack):
    user = await stack.sign_in("ada")
    await user.post("/credits/set", json={"seconds": 5})
    assert (await credits_of(await stack.sign_in("ada")))["gpu_seconds"] == 5


async def test_a_user_who_signs_up_during_an_outage_is_welcomed_after_it(stack):
    await stack.stop("entitlement")
    user = await stack.sign_in()
    assert await credits_of(user) == {}
    await stack.start("entitlement")

    async def welcomed():
        return await credits_of(user) == {"gpu_seconds": 600, "ai_minutes": 30}

    await eventually(welcomed)


async def test_an_enrolment_repeated_under_a_new_catalog_grants_nothing_twice(stack, tmp_path):
    await stack.sign_in("ada")
    await stack.stop("entitlement")
    await stack.sql("entitlement", "DELETE FROM members")
    changed = tmp_path / "catalog.toml"
    changed.write_text(catalog.DEFAULT.read_text().replace("gpu_seconds = 600", "gpu_seconds = 9"))
    await stack.start("entitlement", catalog=changed)
    user = await stack.sign_in("ada")
    await eventually(lambda: stack.sql("entitlement", "SELECT 1 FROM members"))
    assert (await credits_of(user))["gpu_seconds"] == 600
