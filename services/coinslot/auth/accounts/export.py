"""UserExportService: joins every service's sections into one document, a page at a time."""

import json
from collections.abc import AsyncGenerator, Mapping
from dataclasses import dataclass
from uuid import UUID

from google.api.httpbody_pb2 import HttpBody

from coinslot.api.auth.v1 import user_data_pb2 as pb
from coinslot.api.auth.v1.user_data_pb2_grpc import UserDataServiceStub
from coinslot.auth.accounts.lifecycle import existing
from coinslot.auth.sign_ins import sign_ins
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class UserExportRpc:
    database: Database
    services: Mapping[str, UserDataServiceStub]
    clock: Clock

    async def export_me(self, _request: pb.ExportMeRequest, call: Call) -> AsyncGenerator[HttpBody]:
        async with self.database.transaction() as tx:
            await sign_ins.require_owner(tx, call.caller, call.user_id)
        async for chunk in self._export(call.user_id, call):
            yield chunk

    def export_user(self, request: pb.ExportUserRequest, call: Call) -> AsyncGenerator[HttpBody]:
        return self._export(UUID(request.user_id), call)

    async def _export(self, user_id: UUID, call: Call) -> AsyncGenerator[HttpBody]:
        async with self.database.transaction() as tx:
            await existing(tx, user_id, lock=False)
        # Every service is asked before the first byte, while an outage can still be a 503.
        ask = pb.ReadUserDataRequest(user_id=str(user_id))
        sections = {
            service: list((await stub.ReadUserData(ask)).sections)
            for service, stub in self.services.items()
        }
        call.reply_headers["cache-control"] = "no-store"
        async for text in self._document(str(user_id), sections):
            yield HttpBody(content_type="application/json", data=text.encode())

    async def _document(
        self, user_id: str, sections: Mapping[str, list[str]]
    ) -> AsyncGenerator[str]:
        now = self.clock.now().isoformat()
        yield f'{{"user_id": "{user_id}", "exported_at": "{now}", "services": {{'
        for service_index, (service, names) in enumerate(sections.items()):
            yield f"{',' if service_index else ''}\n  {json.dumps(service)}: {{"
            for index, name in enumerate(names):
                yield f"{',' if index else ''}\n    {json.dumps(name)}: ["
                async for rows in self._rows(service, user_id, name):
                    yield rows
                yield "]"
            yield "}"
        yield '},\n"complete": true}\n'

    async def _rows(self, service: str, user_id: str, section: str) -> AsyncGenerator[str]:
        ask, comma = pb.ReadUserDataRequest(user_id=user_id, section=section), ""
        while True:
            page = await self.services[service].ReadUserData(ask)
            if page.rows:
                yield comma + ",".join(f"\n      {row}" for row in page.rows)
            if not page.after:
                return
            ask.after[:], comma = page.after, ","
