"""The routes of a project's analyses."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import analyses_pb2 as pb
from coinslot.chassis.db.database import Database, Row
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.projects.timelines import ProjectTimeline


@dataclass(frozen=True)
class AnalysisRpc:
    database: Database

    async def list_analyses(
        self, request: pb.ListAnalysesRequest, call: Call
    ) -> pb.ListAnalysesResponse:
        timeline = ProjectTimeline(self.database, call.user_id, UUID(request.project_id))
        rows, cursor = await timeline.runs(Page.of(request.cursor, request.limit))
        return pb.ListAnalysesResponse(analyses=map(_analysis, rows), next_cursor=cursor)

    async def activate_analysis(
        self, request: pb.ActivateAnalysisRequest, call: Call
    ) -> pb.Analysis:
        timeline = ProjectTimeline(self.database, call.user_id, UUID(request.project_id))
        return _analysis(await timeline.activate(UUID(request.analysis_id)))


def _analysis(row: Row) -> pb.Analysis:
    return pb.Analysis(
        id=str(row.id),
        mode=row.mode,
        settings=row.settings,
        active=row.active,
        created_at=timestamp(row.created_at),
    )
