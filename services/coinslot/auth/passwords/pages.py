"""The two pages that links in mail open. Only a POST acts, so a mail scanner's GET is harmless."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl

import jinja2
from google.api.httpbody_pb2 import HttpBody

from coinslot.api.auth.v1 import passwords_pb2 as pb
from coinslot.auth.passwords import hashing
from coinslot.auth.passwords.links import RESET, VERIFY, Kind
from coinslot.auth.passwords.passwords import Passwords
from coinslot.chassis.errors import Conflict, Error, Invalid, RateLimited, Unauthenticated
from coinslot.chassis.rpc import statuses
from coinslot.chassis.rpc.call import Call

_PAGE = jinja2.Template(Path(__file__).with_name("page.html").read_text(), autoescape=True)
_HEADERS = {
    "cache-control": "no-store",
    "referrer-policy": "no-referrer",
    "content-security-policy": (
        "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'"
    ),
}
_REFUSALS = (Invalid, Unauthenticated, Conflict, RateLimited)


@dataclass
class MailPageRpc:
    passwords: Passwords

    async def show_verify_page(
        self, request: pb.ShowVerifyPageRequest, call: Call
    ) -> pb.ShowVerifyPageResponse:
        return pb.ShowVerifyPageResponse(page=await self._form(VERIFY, request.token, call))

    async def submit_verify_page(
        self, request: pb.SubmitVerifyPageRequest, call: Call
    ) -> pb.SubmitVerifyPageResponse:
        return pb.SubmitVerifyPageResponse(page=await self._submit(VERIFY, request.form, call))

    async def show_reset_page(
        self, request: pb.ShowResetPageRequest, call: Call
    ) -> pb.ShowResetPageResponse:
        return pb.ShowResetPageResponse(page=await self._form(RESET, request.token, call))

    async def submit_reset_page(
        self, request: pb.SubmitResetPageRequest, call: Call
    ) -> pb.SubmitResetPageResponse:
        return pb.SubmitResetPageResponse(page=await self._submit(RESET, request.form, call))

    async def _form(
        self, kind: Kind, token: str, call: Call, error: Error | None = None
    ) -> HttpBody:
        try:
            user = await self.passwords.follow(kind, token)
        except Invalid as refusal:
            return _page(kind, call, refusal)
        if kind is VERIFY and user.email_proved:
            return _page(kind, call, done=True)
        return _page(kind, call, error, token=token, email=user.email)

    async def _submit(self, kind: Kind, form: HttpBody, call: Call) -> HttpBody:
        fields = dict(parse_qsl(form.data.decode(errors="replace")))
        token, password = fields.get("token", ""), fields.get("password", "")
        try:
            hashing.check_length(password)
            if kind is VERIFY:
                await self.passwords.verify(token, password, "", call.address)
            else:
                await self.passwords.reset(token, password, "")
        except _REFUSALS as refusal:
            return await self._form(kind, token, call, refusal)
        return _page(kind, call, done=True)


def _page(kind: Kind, call: Call, error: Error | None = None, **values: object) -> HttpBody:
    call.reply_headers |= _HEADERS
    if error:
        call.answer_with(statuses.status_of(error)[1])
    html = _PAGE.render(
        page=kind.page,
        verifying=kind is VERIFY,
        problem=error and error.detail[0].upper() + error.detail[1:],
        min_length=hashing.MIN_LENGTH,
        **values,
    )
    return HttpBody(content_type="text/html; charset=utf-8", data=html.encode())
