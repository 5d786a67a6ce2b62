from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1 import admin_pb2 as pb
from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.auth.administration import administrators, audit_log
from coinslot.auth.administration.administrators import AdminLogin
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.gate import Gate


@dataclass
class AdministratorRpc:
    database: Database
    login: AdminLogin
    gate: Gate

    async def admin_login(self, request: pb.AdminLoginRequest, call: Call) -> SignIn:
        self.gate.check_admin_address(call)
        return await self.login.log_in(request.email, request.password, call.address)

    async def list_administrators(
        self, _request: pb.ListAdministratorsRequest, _: Call
    ) -> pb.ListAdministratorsResponse:
        async with self.database.transaction() as tx:
            return pb.ListAdministratorsResponse(administrators=await administrators.everyone(tx))

    async def remove_administrator(
        self, request: pb.RemoveAdministratorRequest, call: Call
    ) -> pb.RemoveAdministratorResponse:
        async with self.database.transaction() as tx:
            call.before = await administrators.remove(tx, UUID(request.id))
        return pb.RemoveAdministratorResponse()


@dataclass
class AuditLogRpc:
    database: Database

    async def search_audit_log(
        self, request: pb.SearchAuditLogRequest, _: Call
    ) -> pb.SearchAuditLogResponse:
        async with self.database.transaction() as tx:
            return await audit_log.search(tx, request)
