"""UserImportService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1 import imports_pb2 as pb
from coinslot.auth.accounts import imported_users
from coinslot.auth.accounts.imported_users import ImportedUser
from coinslot.auth.imports.batches import BatchImport
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp


@dataclass(frozen=True)
class UserImportRpc:
    database: Database
    batches: BatchImport

    async def import_users(self, request: pb.ImportUsersRequest, _: Call) -> pb.ImportUsersResponse:
        return await self.batches.run(request.rows, dry_run=request.dry_run)

    async def list_waiting_imports(
        self, request: pb.ListWaitingImportsRequest, _: Call
    ) -> pb.ListWaitingImportsResponse:
        text, page = request.query.strip(), Page.of(request.cursor, request.limit)
        email_key = self.batches.rules.email_key(text)
        async with self.database.transaction() as tx:
            found, cursor = await imported_users.list_waiting(tx, text, email_key, page)
        return pb.ListWaitingImportsResponse(imports=map(_message, found), next_cursor=cursor)

    async def delete_waiting_import(
        self, request: pb.DeleteWaitingImportRequest, call: Call
    ) -> pb.DeleteWaitingImportResponse:
        async with self.database.transaction() as tx:
            deleted = await imported_users.delete_waiting(tx, UUID(request.id))
        if deleted is None:
            raise NotFound("No imported row with this id is waiting.")
        call.before = _message(deleted)
        return pb.DeleteWaitingImportResponse()


def _message(waiting: ImportedUser) -> pb.WaitingImport:
    row = pb.ImportRow(
        email=waiting.email or "",
        provider=waiting.provider,
        subject=waiting.subject or "",
        tier=waiting.tier,
        tier_ends_at=timestamp(waiting.tier_ends_at),
        stripe_customer=waiting.stripe_customer or "",
        credits={unit: amount / 1000 for unit, amount in waiting.credits_milli.items()},
    )
    return pb.WaitingImport(id=str(waiting.id), row=row)
