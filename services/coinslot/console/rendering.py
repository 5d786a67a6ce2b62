"""Loads a page's cards, and turns pages and forms into HTML."""

import asyncio
import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
from aiohttp import web

from coinslot.chassis.errors import Error, Forbidden, Unauthenticated
from coinslot.chassis.rpc import statuses
from coinslot.console import CONSOLE_PATH
from coinslot.console.cookies import Cookie
from coinslot.console.failures import explained, loaded
from coinslot.console.routes import Form, Page, Route
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Block, Table
from coinslot.console.visit import Visit

_UI = Path(__file__).with_name("ui")
STATIC = {path.name: path.read_bytes() for path in (_UI / "static").iterdir()}
_STATIC_VERSION = hashlib.sha256(b"".join(STATIC[name] for name in sorted(STATIC))).hexdigest()[:12]


def redirect(visit: Visit, href: str) -> web.Response:
    return web.Response(status=303, headers=[("location", href), *visit.cookies.headers])


class Renderer:
    def __init__(self, menu: Mapping[str, Sequence[Route]]) -> None:
        tabs = {name: [route for route in routes if route.tab] for name, routes in menu.items()}
        self._menu = {name: routes for name, routes in tabs.items() if routes}
        self._templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_UI / "templates"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        self._templates.globals |= {
            "root": CONSOLE_PATH,
            "static": lambda name: f"{CONSOLE_PATH}/static/{name}?v={_STATIC_VERSION}",
            "new_key": secrets.token_urlsafe,
            "kind_of": lambda block: type(block).__name__,
            "columns_of": _columns_of,
        }

    async def page(self, visit: Visit, page: Page) -> web.Response:
        contents = await asyncio.gather(*(loaded(visit, card.content) for card in page.cards))
        await visit.name_customers()
        # A card with nothing to say is left out.
        cards = [pair for pair in zip(page.cards, contents, strict=True) if pair[1]]
        return self._html(visit, "page.html", 200, title=page.title, page=page, cards=cards)

    async def form(
        self,
        visit: Visit,
        form: Form,
        typed: Mapping[str, str],
        error: Error | None = None,
        *,
        asks_password: bool = False,
    ) -> web.Response:
        subject: Sequence[Block] = ()
        try:
            subject = await loaded(visit, form.subject)
            await visit.name_customers()
        except (Unauthenticated, Forbidden):
            # What was typed matters more than the subject.
            if not error:
                raise
        return self._html(
            visit,
            "form.html",
            statuses.status_of(error)[1] if error else 200,
            title=form.title,
            form=form,
            subject=subject,
            typed=typed,
            error=_with_label(error, form) if error else "",
            faulty=error.facts.get("field", "") if error else "",
            asks_password=asks_password or form.asks_password,
        )

    def message(
        self, visit: Visit, title: str, blocks: Sequence[Block], back: str, status: int = 200
    ) -> web.Response:
        return self._html(visit, "message.html", status, title=title, blocks=blocks, back=back)

    def _html(self, visit: Visit, template: str, status: int, **values: Any) -> web.Response:
        path = visit.request.path.removeprefix(CONSOLE_PATH)
        in_same_area = (
            tabs
            for tabs in self._menu.values()
            if tabs[0].path.split("/")[1:2] == path.split("/")[1:2]
        )
        text = self._templates.get_template(template).render(
            visit=visit,
            path=path,
            menu=self._menu if visit.cookies[Cookie.TOKEN] and path != "/sign-in" else {},
            tabs=next(in_same_area, []),
            email=visit.cookies[Cookie.EMAIL],
            csrf=visit.cookies[Cookie.CSRF],
            notice=visit.cookies.pop(Cookie.NOTICE),
            cells_of=partial(cells.cells_of, zone=visit.zone),
            **values,
        )
        return web.Response(
            status=status, text=text, content_type="text/html", headers=visit.cookies.headers
        )


def _with_label(error: Error, form: Form) -> str:
    """A service names a field as the API does, and the form has a label for it."""
    text = explained(error)
    for field in form.fields:
        if text.lower().startswith(f"{field.name} "):
            return field.label + text[len(field.name) :]
    return text


def _columns_of(
    table: Table, cells_of: Callable[[cells.Value], list[cells.Cell]]
) -> dict[str, str]:
    """The class of each column. A column that is empty in every row is left out."""
    classes = {}
    for heading in table.rows[0]:
        firsts = [cell for row in table.rows for cell in cells_of(row[heading])[:1]]
        if firsts:
            numeric = any(
                cell.kind == "number" or cell.text == cells.UNKNOWN.text for cell in firsts
            )
            classes[heading] = "actions" if not heading else "numeric" if numeric else ""
    return classes
