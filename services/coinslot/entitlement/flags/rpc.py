"""FlagService."""

import re
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from coinslot.api.entitlement.v1 import flags_pb2 as pb
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Contradictory, Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp
from coinslot.entitlement import fields
from coinslot.entitlement.flags.cache import FlagCache
from coinslot.entitlement.flags.editing import FlagEditing
from coinslot.entitlement.flags.rules import Flag

_NAME = re.compile(r"[a-z][a-z0-9_.-]{0,63}")


@dataclass(frozen=True)
class FlagRpc:
    editing: FlagEditing
    flag_cache: FlagCache

    async def list_own_flags(
        self, _request: pb.ListOwnFlagsRequest, call: Call
    ) -> pb.ListOwnFlagsResponse:
        flags = await self.flag_cache.of_user(call.user_id)
        return pb.ListOwnFlagsResponse(flags=flags.on)

    async def list_flags(self, _request: pb.ListFlagsRequest, _: Call) -> pb.ListFlagsResponse:
        return pb.ListFlagsResponse(flags=map(_message, await self.flag_cache.refresh()))

    async def create_flag(self, request: pb.CreateFlagRequest, call: Call) -> pb.CreateFlagResponse:
        flag = Flag(_name(request.name), **_given(request))
        await self.editing.create(flag)
        call.after = _message(flag)
        return pb.CreateFlagResponse(flag=_message(flag))

    async def get_flag(self, request: pb.GetFlagRequest, _: Call) -> pb.GetFlagResponse:
        return pb.GetFlagResponse(flag=_message(await self.editing.get(_name(request.name))))

    async def update_flag(self, request: pb.UpdateFlagRequest, call: Call) -> pb.UpdateFlagResponse:
        changes = _given(request)
        if request.never_expires and changes.setdefault("expires_at", None):
            raise Contradictory("expires_at can't be set with never_expires.", field="expires_at")
        before, after = await self.editing.update(_name(request.name), changes)
        call.before, call.after = _message(before), _message(after)
        return pb.UpdateFlagResponse(flag=_message(after))

    async def delete_flag(self, request: pb.DeleteFlagRequest, call: Call) -> pb.DeleteFlagResponse:
        call.before = _message(await self.editing.delete(_name(request.name)))
        return pb.DeleteFlagResponse()

    async def list_flag_users(
        self, request: pb.ListFlagUsersRequest, _: Call
    ) -> pb.ListFlagUsersResponse:
        page = Page.of(request.cursor, request.limit)
        user_ids, cursor = await self.editing.allow_list(_name(request.name), page)
        return pb.ListFlagUsersResponse(user_ids=map(str, user_ids), next_cursor=cursor)

    async def add_flag_users(
        self, request: pb.AddFlagUsersRequest, _: Call
    ) -> pb.AddFlagUsersResponse:
        added = await self.editing.allow(_name(request.name), fields.user_ids(request.user_ids))
        return pb.AddFlagUsersResponse(added=added)

    async def remove_flag_user(
        self, request: pb.RemoveFlagUserRequest, _: Call
    ) -> pb.RemoveFlagUserResponse:
        removed = await self.editing.disallow(_name(request.name), UUID(request.user_id))
        return pb.RemoveFlagUserResponse(removed=removed)


def _name(text: str) -> str:
    name = text.strip().lower()
    if not _NAME.fullmatch(name):
        raise Invalid(
            "name must be a letter and then up to 63 letters, digits, '_', '-' or '.'.",
            field="name",
        )
    return name


def _given(request: pb.CreateFlagRequest | pb.UpdateFlagRequest) -> dict[str, Any]:
    plain = ("description", "enabled", "percentage")
    given = {field.name: value for field, value in request.ListFields() if field.name in plain}
    if expires_at := moment(request, "expires_at"):
        given["expires_at"] = expires_at
    return given


def _message(flag: Flag) -> pb.Flag:
    return pb.Flag(
        name=flag.name,
        description=flag.description,
        enabled=flag.enabled,
        percentage=flag.percentage,
        expires_at=timestamp(flag.expires_at),
    )
