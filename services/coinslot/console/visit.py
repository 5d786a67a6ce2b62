"""What a page knows about the request that it is answering."""

import contextlib
import re
import secrets
from collections.abc import Mapping
from datetime import UTC, tzinfo
from urllib.parse import quote, urlencode

import grpc
from aiohttp import web

from coinslot.api.auth.v1.admin_pb2 import AdminLoginRequest
from coinslot.api.auth.v1.admin_pb2_grpc import AdministratorServiceStub
from coinslot.api.auth.v1.auth_pb2 import LogoutRequest
from coinslot.api.auth.v1.auth_pb2_grpc import AuthServiceStub
from coinslot.api.auth.v1.users_pb2 import LookUpUsersRequest, User
from coinslot.api.auth.v1.users_pb2_grpc import UserAdminServiceStub
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Invalid, Transient
from coinslot.console import CONSOLE_PATH
from coinslot.console.admin_api import AdminApi
from coinslot.console.cookies import Cookie, Cookies
from coinslot.console.inputs import Inputs, zone_named
from coinslot.console.settings import ConsoleSettings
from coinslot.console.ui import cells
from coinslot.console.ui.cells import Cell

_MAX_LOOK_UP = 500
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def url(*segments: str, **query: str) -> str:
    """A page's address. Empty parameters are left out."""
    path = "/".join([CONSOLE_PATH, *(quote(segment, safe="") for segment in segments)])
    return _with_query(path, query)


def _with_query(path: str, query: Mapping[str, str]) -> str:
    given = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


def name_of(user: User) -> str:
    return user.email or f"{'Guest' if user.guest else 'User'} {user.user_id[:8]}"


class Visit:
    def __init__(
        self,
        request: web.Request,
        settings: ConsoleSettings,
        catalog: Catalog,
        channels: Mapping[str, grpc.aio.Channel],
        clock: Clock,
    ) -> None:
        self.request = request
        self.catalog = catalog
        self.now = clock.now()
        self.path = request.match_info
        self.query = Inputs(request.rel_url.raw_query_string)
        self.development = settings.development
        schemes = (settings.public_url.partition(":")[0], request.headers.get("x-forwarded-proto"))
        self.cookies = Cookies(request.cookies, secure="https" in schemes)
        if not self.cookies[Cookie.CSRF]:
            self.cookies.set(Cookie.CSRF, secrets.token_urlsafe())
        self.api = AdminApi(channels, request.headers, self.cookies[Cookie.TOKEN])
        self.zone: tzinfo = UTC
        with contextlib.suppress(Invalid):
            self.zone = zone_named(self.cookies[Cookie.ZONE] or "UTC")
        self._customers: dict[str, Cell] = {}

    def here(self, **changes: str) -> str:
        """This page's address with some parameters changed, and back on its first page."""
        return _with_query(
            self.request.rel_url.raw_path, self.query.typed | {"cursor": ""} | changes
        )

    def next_or(self, usual: str) -> str:
        """Where `?next=` asks to go after a form, if that is a page of the console."""
        wanted = self.query["next"]
        return wanted if re.fullmatch(rf"{CONSOLE_PATH}([/?][!-~]*)?", wanted) else usual

    def label(self, unit: str) -> str:
        return self.catalog.units[unit].label if unit in self.catalog.units else unit

    def amount(self, amount: float | None, unit: str) -> Cell:
        return cells.amount(amount, self.label(unit))

    def amounts(self, by_unit: Mapping[str, float]) -> list[Cell]:
        return [self.amount(amount, unit) for unit, amount in sorted(by_unit.items())]

    def choices_of_unit(self) -> dict[str, str]:
        return {name: unit.label for name, unit in self.catalog.units.items()}

    def product(self, name: str) -> str:
        return self.catalog.products[name].label if name in self.catalog.products else name

    def customer(self, user_id: str) -> Cell | None:
        """A link to a customer. `name_customers` puts their email in, for a whole page at once."""
        if not user_id:
            return None
        link = cells.link(f"User {user_id[:8]}", url("customers", user_id))
        return self._customers.setdefault(user_id, link)

    def only_customer(self) -> cells.Value:
        """The subtitle of a list that `?user=` narrows to one customer."""
        if link := self.customer(self.query["user"]):
            return ["Only for", link, cells.button("Show everyone's", self.here(user=""))]
        return None

    async def name_customers(self) -> None:
        ids = [user_id for user_id in self._customers if _UUID.fullmatch(user_id)]
        # Without auth, the links still show ids.
        with contextlib.suppress(Error):
            for start in range(0, len(ids), _MAX_LOOK_UP):
                request = LookUpUsersRequest(user_ids=ids[start : start + _MAX_LOOK_UP])
                for user in (await self.api.stub(UserAdminServiceStub).LookUpUsers(request)).users:
                    self._customers[user.user_id].text = name_of(user)

    async def check_caller(self) -> None:
        """For a page that makes no call of its own. It raises what a service would."""
        with contextlib.suppress(Transient):
            await self.api.stub(UserAdminServiceStub).LookUpUsers(LookUpUsersRequest())

    async def sign_in(self, email: str, password: str) -> None:
        request = AdminLoginRequest(email=email, password=password)
        login = await self.api.stub(AdministratorServiceStub).AdminLogin(request)
        if self.api.token:
            with contextlib.suppress(Error):
                await self.api.stub(AuthServiceStub).Logout(LogoutRequest())
        self.api.token = login.token
        self.cookies.set(Cookie.TOKEN, login.token, login.expires_in)
        self.cookies.set(Cookie.EMAIL, email.lower())

    async def sign_out(self) -> None:
        # Whatever auth answers, this browser forgets the token.
        with contextlib.suppress(Error):
            await self.api.stub(AuthServiceStub).Logout(LogoutRequest())
        for name in (Cookie.TOKEN, Cookie.EMAIL, Cookie.CSRF):
            self.cookies.pop(name)
