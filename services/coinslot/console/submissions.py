"""What happens when a form is sent: the CSRF check, a double click, and the password."""

import asyncio
import hashlib
import hmac
import re
from dataclasses import dataclass, field

from aiohttp import web
from cachetools import TTLCache

from coinslot.chassis.errors import Forbidden, KeyReused, Unauthenticated
from coinslot.console.cookies import Cookie
from coinslot.console.failures import as_error
from coinslot.console.inputs import Inputs
from coinslot.console.rendering import Renderer, redirect
from coinslot.console.routes import Form
from coinslot.console.ui.blocks import Notice
from coinslot.console.visit import Visit

_REMEMBERED_FORMS, _REMEMBERED_SECONDS = 1000, 600
_NOTICE_SECONDS, _MAX_NOTICE_LENGTH = 60, 300


class ForeignForm(Forbidden):
    default_detail = "This form is out of date, or came from another site. Open its page again."


@dataclass
class Submissions:
    renderer: Renderer
    _replies: TTLCache[bytes, asyncio.Task[web.Response]] = field(
        default_factory=lambda: TTLCache(_REMEMBERED_FORMS, _REMEMBERED_SECONDS)
    )

    async def answer(self, visit: Visit, form: Form) -> web.Response:
        """A form that comes again unchanged gets the first one's reply, and does nothing.

        Each showing of a form has its own `key`. The ledger's RPCs take it as their idempotency
        key too, so credit moves once even if this process restarts between two clicks.
        """
        body = await visit.request.read()
        inputs = Inputs(body.decode(errors="replace"))
        _require_own_form(visit, inputs)
        identity = hashlib.sha256(f"{visit.request.rel_url} ".encode() + body).digest()
        if (task := self._replies.get(identity)) is None:
            task = self._replies[identity] = asyncio.create_task(self._run(visit, form, inputs))
        reply = await asyncio.shield(task)
        if reply.status >= 400:
            self._replies.pop(identity, None)
        return web.Response(status=reply.status, body=reply.body, headers=reply.headers)

    async def _run(self, visit: Visit, form: Form, inputs: Inputs) -> web.Response:
        asks_password = form.asks_password or "admin_password" in inputs.typed
        try:
            if asks_password:
                await visit.sign_in(inputs["admin_email"], inputs.typed.get("admin_password", ""))
                asks_password = False
            done = await form.submit(inputs)
        except Exception as failure:
            error = as_error(failure)
            if error.code == KeyReused.code:
                error = KeyReused(
                    "This form was already carried out, with other values. To do this as well,"
                    " send it again."
                )
                del inputs.typed["key"]
            elif isinstance(error, Unauthenticated) and not asks_password:
                error = Unauthenticated("Your session has ended. Give your password to go on.")
            asks_password |= error.code in (Unauthenticated.code, "FRESH_PASSWORD_NEEDED")
            return await self.renderer.form(
                visit, form, inputs.typed, error, asks_password=asks_password
            )
        if done.shown_once:
            blocks = [Notice(done.notice, "good"), done.shown_once]
            return self.renderer.message(visit, form.title, blocks, form.back)
        if done.notice:
            visit.cookies.set(Cookie.NOTICE, done.notice[:_MAX_NOTICE_LENGTH], _NOTICE_SECONDS)
        return redirect(visit, form.back)


def _require_own_form(visit: Visit, inputs: Inputs) -> None:
    # A neighbouring subdomain can plant a cookie, but the browser then says `same-site` here.
    site = visit.request.headers.get("sec-fetch-site", "same-origin")
    repeated = hmac.compare_digest(inputs["csrf"].encode(), visit.cookies[Cookie.CSRF].encode())
    if site != "same-origin" or not repeated or not re.fullmatch(r"[\w-]{16,64}", inputs["key"]):
        raise ForeignForm
