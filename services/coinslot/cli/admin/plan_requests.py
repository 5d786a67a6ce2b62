"""`coinslot admin plan-requests`"""

from typing import Annotated
from uuid import UUID

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.terms import Days, GrantReason, end_after

app = typer.Typer(help="Users' requests for a tier.", no_args_is_help=True)

Note = Annotated[str | None, typer.Option(help="A message to the user.")]
Status = Annotated[str | None, typer.Option(help="pending, approved, rejected or cancelled.")]

_PATH = "/api/v1/admin/plan-requests"


@app.command("list")
def list_requests(
    status: Status = None,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List them, the newest first."""
    reply = Client(url).get(_PATH, status=status, limit=limit, cursor=cursor)
    columns = ["id", "user_id", "tier", "status", "created_at", "message"]
    output.table(reply, "requests", columns, as_json)


@app.command()
def approve(
    request_id: UUID,
    note: Note = None,
    reason: GrantReason = None,
    days: Days = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give the user the tier."""
    path = f"{_PATH}/{request_id}/approve"
    reply = Client(url).post(path, note=note, reason=reason, expires_at=end_after(days))
    output.done(reply, "Approved.", as_json)


@app.command()
def reject(request_id: UUID, note: Note = None, url: Url = None, as_json: AsJson = False) -> None:
    """Refuse it. The user can ask again in 24 hours."""
    output.done(Client(url).post(f"{_PATH}/{request_id}/reject", note=note), "Rejected.", as_json)
