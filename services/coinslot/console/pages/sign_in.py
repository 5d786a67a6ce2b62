"""Signing in and out, and choosing a time zone."""

import contextlib

from coinslot.chassis.errors import Invalid
from coinslot.console.cookies import Cookie
from coinslot.console.inputs import Inputs, zone_named
from coinslot.console.routes import Done, Form, Routes
from coinslot.console.ui.fields import Field
from coinslot.console.visit import Visit, url

routes = Routes("")


@routes.form("/sign-in")
def sign_in(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        if not visit.cookies[Cookie.ZONE]:
            with contextlib.suppress(Invalid):
                visit.cookies.set(Cookie.ZONE, zone_named(typed["zone"]).key)
        return Done("")

    return Form(
        "Sign in",
        "Sign in",
        submit,
        visit.next_or(url()),
        [Field("zone", "", "hidden")],
        "The console is for administrators. “coinslot admin create EMAIL” makes one.",
        asks_password=True,
    )


@routes.form("/sign-out")
def sign_out(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        await visit.sign_out()
        return Done("You have signed out.")

    return Form("Sign out", "Sign out", submit, url("sign-in"))


@routes.form("/time-zone")
def time_zone(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        name = zone_named(typed["zone"]).key
        visit.cookies.set(Cookie.ZONE, name)
        return Done(f"Times are now shown in {name}.")

    hint = "Such as Europe/Berlin, America/New_York or UTC."
    return Form(
        "Change the time zone",
        "Save",
        submit,
        visit.next_or(url()),
        [Field("zone", "Time zone", required=True, hint=hint, default=str(visit.zone))],
        "Times are shown in it, and the overview's days begin and end in it.",
    )
