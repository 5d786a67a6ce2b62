"""UserDataService, which every service serves for the sections in its `user_data.py`."""

from collections.abc import Mapping
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.auth.v1 import user_data_pb2 as pb
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.user_data import Section
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class UserDataRpc:
    database: Database
    sections: Mapping[str, Section]

    async def read_user_data(
        self, request: pb.ReadUserDataRequest, _: Call
    ) -> pb.ReadUserDataResponse:
        if not request.section:
            return pb.ReadUserDataResponse(sections=self.sections.keys())
        section = self.sections.get(request.section)
        if section is None:
            raise NotFound("This service has no such section.", field="section")
        async with self.database.transaction() as tx:
            rows, after = await section.read(tx, UUID(request.user_id), request.after)
        return pb.ReadUserDataResponse(rows=rows, after=after)
