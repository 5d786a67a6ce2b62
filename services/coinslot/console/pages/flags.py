"""Feature flags."""

from datetime import UTC, timedelta

from coinslot.api.auth.v1.users_pb2 import SearchUsersRequest
from coinslot.api.auth.v1.users_pb2_grpc import UserAdminServiceStub
from coinslot.api.entitlement.v1 import flags_pb2
from coinslot.api.entitlement.v1.flags_pb2_grpc import FlagServiceStub
from coinslot.chassis.errors import Invalid
from coinslot.chassis.security import emails
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Row, Table
from coinslot.console.ui.fields import Field
from coinslot.console.visit import Visit, url

routes = Routes("/catalog/flags")


def _fields(flag: flags_pb2.Flag, last_day: str = "") -> list[Field]:
    share = "Raising it never drops anyone. The allow-list has the flag whatever this is."
    return [
        Field("description", "What it is for", default=flag.description),
        Field("enabled", "Enabled", "checkbox", default="on" if flag.enabled else ""),
        Field("percentage", "Percent of users", "number", True, share, f"{flag.percentage:g}"),
        Field("expires_at", "Last day", "date", False, "Leave it empty for no end.", last_day),
    ]


def _last_day(visit: Visit, flag: flags_pb2.Flag) -> str:
    if not flag.HasField("expires_at"):
        return ""
    last = flag.expires_at.ToDatetime(UTC) - timedelta(microseconds=1)
    return last.astimezone(visit.zone).date().isoformat()


async def _flag(visit: Visit) -> flags_pb2.Flag:
    request = flags_pb2.GetFlagRequest(name=visit.path["name"])
    return (await visit.api.stub(FlagServiceStub).GetFlag(request)).flag


@routes.page(tab="Flags")
async def flags(_: Visit) -> Page:
    async def load(visit: Visit) -> Blocks:
        reply = await visit.api.stub(FlagServiceStub).ListFlags(flags_pb2.ListFlagsRequest())
        rows: list[Row] = [
            {
                "Flag": [
                    cells.link(flag.name, url("catalog", "flags", flag.name)),
                    cells.note(flag.description),
                ],
                "State": cells.badge("on" if flag.enabled else "off"),
                "Share of users": cells.amount(flag.percentage, "%"),
                "Ends": flag.expires_at,
            }
            for flag in reply.flags
        ]
        return Table(rows, "No flags yet. Add one to give a feature to some of your users first.")

    # No flag's name starts with an underscore.
    add = cells.button("Add a flag", url("catalog", "flags", "_new"), "good")
    return Page("Catalog", [Card("", load)], buttons=[add])


@routes.form("/_new")
def create(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = flags_pb2.CreateFlagRequest(
            name=typed["name"],
            description=typed["description"],
            enabled=bool(typed["enabled"]),
            percentage=typed.number("percentage"),
            expires_at=typed.end_of("expires_at", visit.zone),
        )
        reply = await visit.api.stub(FlagServiceStub).CreateFlag(request)
        return Done(f"Added the flag {reply.flag.name}.")

    name = Field("name", "Name", required=True, hint="As your app asks for it, such as new_editor.")
    fields = [name, *_fields(flags_pb2.Flag(enabled=True, percentage=100))]
    return Form("Add a flag", "Add", submit, url("catalog", "flags"), fields)


@routes.page("/{name}")
async def flag(visit: Visit) -> Page:
    found = await _flag(visit)
    here = url("catalog", "flags", found.name)
    return Page(
        found.name,
        [Card("Allow-list", _allowed)],
        cells.badge("on" if found.enabled else "off"),
        [
            cells.button("Allow a customer", f"{here}/allow"),
            cells.button("Delete", f"{here}/delete", "bad"),
        ],
        form=(_update(visit, found), f"{here}/update"),
    )


async def _allowed(visit: Visit) -> Blocks:
    name = visit.path["name"]
    request = flags_pb2.ListFlagUsersRequest(name=name, cursor=visit.query["cursor"])
    reply = await visit.api.stub(FlagServiceStub).ListFlagUsers(request)
    rows: list[Row] = [
        {
            "Customer": visit.customer(user_id),
            "": cells.submit("Remove", url("catalog", "flags", name, "remove", user_id)),
        }
        for user_id in reply.user_ids
    ]
    return Table(rows, "Nobody yet. Allow a customer to give them the flag.", reply.next_cursor)


def _update(visit: Visit, shown: flags_pb2.Flag) -> Form:
    async def submit(typed: Inputs) -> Done:
        request = flags_pb2.UpdateFlagRequest(
            name=visit.path["name"],
            description=typed["description"],
            enabled=bool(typed["enabled"]),
            percentage=typed.number("percentage"),
            never_expires=not typed["expires_at"],
        )
        # An end that was set to the second stays so, unless its day is changed.
        end = typed.end_of("expires_at", visit.zone)
        if end and typed["expires_at"] != _last_day(visit, await _flag(visit)):
            request.expires_at.CopyFrom(end)
        await visit.api.stub(FlagServiceStub).UpdateFlag(request)
        return Done("Saved the flag.")

    back, fields = (
        url("catalog", "flags", visit.path["name"]),
        _fields(shown, _last_day(visit, shown)),
    )
    return Form("Change a flag", "Save", submit, back, fields)


@routes.form("/{name}/update")
def update(visit: Visit) -> Form:
    return _update(visit, flags_pb2.Flag())


@routes.form("/{name}/allow")
def allow(visit: Visit) -> Form:
    async def submit(typed: Inputs) -> Done:
        wanted = typed["customer"]
        search = SearchUsersRequest(query=wanted, limit=500)
        found = [
            user.user_id
            for user in (await visit.api.stub(UserAdminServiceStub).SearchUsers(search)).users
            if user.user_id == wanted.lower()
            or (user.email_verified and emails.canonical(user.email) == emails.canonical(wanted))
        ]
        if not found:
            raise Invalid("No customer has this id, or has proved this email.", field="customer")
        request = flags_pb2.AddFlagUsersRequest(name=visit.path["name"], user_ids=found)
        await visit.api.stub(FlagServiceStub).AddFlagUsers(request)
        return Done("Added the customer to the allow-list.")

    fields = [Field("customer", "Email or user id", required=True)]
    return Form(
        "Allow a customer", "Allow", submit, url("catalog", "flags", visit.path["name"]), fields
    )


@routes.form("/{name}/remove/{user_id}")
def remove(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = flags_pb2.RemoveFlagUserRequest(
            name=visit.path["name"], user_id=visit.path["user_id"]
        )
        await visit.api.stub(FlagServiceStub).RemoveFlagUser(request)
        return Done("Removed the customer from the allow-list.")

    return Form("Remove a customer", "Remove", submit, url("catalog", "flags", visit.path["name"]))


@routes.form("/{name}/delete")
def delete(visit: Visit) -> Form:
    async def submit(_: Inputs) -> Done:
        request = flags_pb2.DeleteFlagRequest(name=visit.path["name"])
        await visit.api.stub(FlagServiceStub).DeleteFlag(request)
        return Done("Deleted the flag.")

    return Form(
        f"Delete the flag {visit.path['name']}",
        "Delete",
        submit,
        url("catalog", "flags"),
        explanation="It is then off for everyone, and its allow-list is lost.",
        destructive=True,
    )
