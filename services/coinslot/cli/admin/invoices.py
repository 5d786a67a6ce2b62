"""`coinslot admin customers` and `coinslot admin invoices`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import OnlyUser, User, optional_user_id, user_id

customers = typer.Typer(help="Users who rent reserved slots.", no_args_is_help=True)
invoices = typer.Typer(help="Invoices for reserved slots.", no_args_is_help=True)

Status = Annotated[str | None, typer.Option(help="Only those with this status.")]

_PATH = "/api/v1/admin"


@customers.command()
def approve(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Let a user reserve a slot and pay afterwards, or take back one who churned."""
    client = Client(url)
    output.done(
        client.post(f"{_PATH}/customers/{user_id(client, user)}/approve"), "Approved.", as_json
    )


@customers.command()
def withdraw(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """End the approval, and suspend the slot. What was used is still invoiced."""
    client = Client(url)
    output.done(
        client.post(f"{_PATH}/customers/{user_id(client, user)}/withdraw"), "Withdrawn.", as_json
    )


@customers.command("list")
def list_customers(
    status: Status = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List them, the newest first."""
    reply = Client(url).get(f"{_PATH}/customers", status=status, limit=limit, cursor=cursor)
    output.table(reply, "customers", ["user_id", "status", "anchored_at", "churned_at"], as_json)


@customers.command()
def resources(
    user: OnlyUser = None,
    status: Status = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List their slots, and whether each is in sync."""
    client = Client(url)
    reply = client.get(
        f"{_PATH}/resources",
        user_id=optional_user_id(client, user),
        status=status,
        limit=limit,
        cursor=cursor,
    )
    for row in () if as_json else reply["resources"]:
        row["plan"] = row["plan"]["name"]
    columns = ["id", "user_id", "plan", "status", "in_sync", "sync_error"]
    output.table(reply, "resources", columns, as_json)


@invoices.command("list")
def list_invoices(
    user: OnlyUser = None,
    status: Status = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List them, the newest first. With --json, their items too."""
    client = Client(url)
    reply = client.get(
        f"{_PATH}/invoices",
        user_id=optional_user_id(client, user),
        status=status,
        limit=limit,
        cursor=cursor,
    )
    for row in () if as_json else reply["invoices"]:
        row |= row["total"]
    columns = ["id", "number", "user_id", "amount", "currency", "status", "method", "opened_at"]
    output.table(reply, "invoices", columns, as_json)


@invoices.command()
def mark_paid(invoice_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Record a payment that came some other way, such as by bank transfer."""
    output.done(Client(url).post(f"{_PATH}/invoices/{invoice_id}/mark-paid"), "Paid.", as_json)


@invoices.command()
def void(invoice_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Write an open invoice off."""
    output.done(Client(url).post(f"{_PATH}/invoices/{invoice_id}/void"), "Voided.", as_json)
