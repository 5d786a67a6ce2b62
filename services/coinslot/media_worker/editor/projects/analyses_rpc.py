"""The routes of a project's analyses."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import analyses_pb2 as pb
from coinslot.api.media.v1.choices_pb2 import AnalysisSettings
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.editor.projects.analyses import CompletedAnalysis
from coinslot.media_worker.editor.projects.timelines import ProjectTimeline


@dataclass(frozen=True)
class AnalysisRpc:
    database: Database

    async def list_analyses(
        self, request: pb.ListAnalysesRequest, call: Call
    ) -> pb.ListAnalysesResponse:
        timeline = ProjectTimeline(self.database, call.user_id, UUID(request.project_id))
        found, cursor = await timeline.runs(Page.of(request.cursor, request.limit))
        return pb.ListAnalysesResponse(analyses=map(_analysis, found), next_cursor=cursor)

    async def activate_analysis(
        self, request: pb.ActivateAnalysisRequest, call: Call
    ) -> pb.Analysis:
        timeline = ProjectTimeline(self.database, call.user_id, UUID(request.project_id))
        return _analysis(await timeline.activate(UUID(request.analysis_id)))


def _analysis(analysis: CompletedAnalysis) -> pb.Analysis:
    return pb.Analysis(
        id=str(analysis.id),
        mode=analysis.mode,
        settings=AnalysisSettings(**analysis.settings),
        active=analysis.active,
        created_at=timestamp(analysis.created_at),
    )
