from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1 import users_pb2 as pb
from coinslot.auth.accounts import directory
from coinslot.auth.accounts.lifecycle import Lifecycle, existing, lock_own
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call


@dataclass
class UserRpc:
    database: Database
    lifecycle: Lifecycle

    async def get_me(self, _request: pb.GetMeRequest, call: Call) -> pb.User:
        async with self.database.transaction() as tx:
            [me] = await directory.describe(tx, [await existing(tx, call.user_id, lock=False)])
        return me

    async def delete_me(self, _request: pb.DeleteMeRequest, call: Call) -> pb.DeleteMeResponse:
        async with self.database.transaction() as tx:
            await self.lifecycle.delete(tx, await lock_own(tx, call.caller, call.user_id))
        return pb.DeleteMeResponse()


@dataclass
class UserAdminRpc:
    database: Database
    lifecycle: Lifecycle
    clock: Clock

    async def search_users(
        self, request: pb.SearchUsersRequest, call: Call
    ) -> pb.SearchUsersResponse:
        page = Page.of(request.cursor, request.limit)
        async with self.database.transaction() as tx:
            found = await directory.search(tx, request.query.strip(), request.suspended, page)
        # The log can't keep what was asked, which may be an address, so it keeps who was shown.
        call.after = found
        return found

    async def look_up_users(
        self, request: pb.LookUpUsersRequest, _: Call
    ) -> pb.LookUpUsersResponse:
        ids = [UUID(user_id) for user_id in request.user_ids]
        async with self.database.transaction() as tx:
            return pb.LookUpUsersResponse(users=await directory.look_up(tx, request.emails, ids))

    async def inspect_user(self, request: pb.InspectUserRequest, _: Call) -> pb.InspectUserResponse:
        async with self.database.transaction() as tx:
            user = await existing(tx, UUID(request.user_id), lock=False)
            return await directory.inspect(tx, user, self.clock.now())

    async def suspend_user(self, request: pb.SuspendUserRequest, call: Call) -> pb.User:
        async with self.database.transaction() as tx:
            user = await existing(tx, UUID(request.user_id))
            suspended = await self.lifecycle.suspend(tx, user, request.reason.strip())
            call.before, after = await directory.describe(tx, [user, suspended])
        return after

    async def reinstate_user(self, request: pb.ReinstateUserRequest, call: Call) -> pb.User:
        async with self.database.transaction() as tx:
            user = await existing(tx, UUID(request.user_id))
            reinstated = await self.lifecycle.reinstate(tx, user)
            call.before, after = await directory.describe(tx, [user, reinstated])
        return after

    async def delete_user(self, request: pb.DeleteUserRequest, call: Call) -> pb.DeleteUserResponse:
        async with self.database.transaction() as tx:
            user = await existing(tx, UUID(request.user_id))
            [call.before] = await directory.describe(tx, [user])
            await self.lifecycle.delete(tx, user)
        return pb.DeleteUserResponse()
