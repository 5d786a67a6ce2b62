"""The routes of projects and clips."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import projects_pb2 as pb
from coinslot.api.media.v1.uploads_pb2 import Upload
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.editor.projects.projects import Projects
from coinslot.media_worker.editor.projects.store import Clip, Project
from coinslot.media_worker.editor.projects.uploads import ClipUploads
from coinslot.media_worker.processing.footage import Footage
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.storage.rpc import upload_message


@dataclass(frozen=True)
class ProjectRpc:
    projects: Projects
    uploads: ClipUploads
    files: Files

    async def create_project(self, request: pb.CreateProjectRequest, call: Call) -> pb.Project:
        project = await self.projects.create(call.user_id, request.name.strip())
        call.answer_with(201)
        return self._project(project)

    async def list_projects(
        self, request: pb.ListProjectsRequest, call: Call
    ) -> pb.ListProjectsResponse:
        found, cursor = await self.projects.page(
            call.user_id, Page.of(request.cursor, request.limit)
        )
        return pb.ListProjectsResponse(projects=map(self._project, found), next_cursor=cursor)

    async def get_project(self, request: pb.GetProjectRequest, call: Call) -> pb.Project:
        return self._project(await self.projects.get(call.user_id, UUID(request.project_id)))

    async def rename_project(self, request: pb.RenameProjectRequest, call: Call) -> pb.Project:
        project_id, name = UUID(request.project_id), request.name.strip()
        return self._project(await self.projects.rename(call.user_id, project_id, name))

    async def delete_project(
        self, request: pb.DeleteProjectRequest, call: Call
    ) -> pb.DeleteProjectResponse:
        await self.projects.delete(call.user_id, UUID(request.project_id))
        return pb.DeleteProjectResponse()

    async def create_clip(self, request: pb.CreateClipRequest, call: Call) -> pb.CreateClipResponse:
        start_ms, clip, links = await self.uploads.announce(
            call.user_id, UUID(request.project_id), request.filename.strip(), request.size_bytes
        )
        call.answer_with(201)
        return pb.CreateClipResponse(
            clip=self._clip(start_ms, clip),
            upload_url=links.url,
            upload_expires_at=timestamp(links.expires_at),
        )

    async def resume_clip_upload(self, request: pb.ResumeClipUploadRequest, call: Call) -> Upload:
        ids = UUID(request.project_id), UUID(request.clip_id)
        return upload_message(await self.uploads.resume(call.user_id, *ids))

    async def confirm_clip(self, request: pb.ConfirmClipRequest, call: Call) -> pb.Clip:
        ids = UUID(request.project_id), UUID(request.clip_id)
        return self._clip(*await self.uploads.confirm(call.user_id, *ids))

    async def list_clips(self, request: pb.ListClipsRequest, call: Call) -> pb.ListClipsResponse:
        project = await self.projects.get(call.user_id, UUID(request.project_id))
        return self._clips(project)

    async def choose_sound_tracks(
        self, request: pb.ChooseSoundTracksRequest, call: Call
    ) -> pb.Clip:
        ids = call.user_id, UUID(request.project_id), UUID(request.clip_id)
        return self._clip(*await self.projects.choose_sound_tracks(*ids, request.sound_tracks))

    async def reorder_clips(
        self, request: pb.ReorderClipsRequest, call: Call
    ) -> pb.ListClipsResponse:
        project_id, clip_ids = UUID(request.project_id), list(map(UUID, request.clip_ids))
        return self._clips(await self.projects.reorder(call.user_id, project_id, clip_ids))

    async def delete_clip(self, request: pb.DeleteClipRequest, call: Call) -> pb.DeleteClipResponse:
        await self.uploads.delete(call.user_id, UUID(request.project_id), UUID(request.clip_id))
        return pb.DeleteClipResponse()

    def _project(self, project: Project) -> pb.Project:
        return pb.Project(
            id=str(project.id),
            name=project.name,
            clip_count=len(project.confirmed),
            duration_ms=project.duration_ms,
            thumbnail_url=self.files.url(project.thumbnail_key),
            created_at=timestamp(project.created_at),
        )

    def _clips(self, project: Project) -> pb.ListClipsResponse:
        return pb.ListClipsResponse(clips=[self._clip(*placed) for placed in project.placed()])

    def _clip(self, start_ms: int, clip: Clip) -> pb.Clip:
        picture = clip.footage.picture if clip.footage else None
        return pb.Clip(
            id=str(clip.id),
            filename=clip.filename,
            status="ready" if clip.file_key else "uploading",
            size_bytes=clip.size_bytes,
            start_ms=start_ms,
            duration_ms=clip.duration_ms,
            width=picture.width if picture else 0,
            height=picture.height if picture else 0,
            has_audio=clip.footage is not None and clip.footage.sound_stream is not None,
            proxy_url=self.files.url(clip.proxy_key),
            waveform_url=self.files.url(clip.waveform_key),
            thumbnail_url=self.files.url(clip.thumbnail_key),
            sound_tracks=_sound_tracks(clip.footage) if clip.footage else [],
        )


def _sound_tracks(footage: Footage) -> list[pb.SoundTrack]:
    return [
        pb.SoundTrack(
            number=number,
            heard=track in footage.heard,
            channels=track.channels,
            language=track.language,
            title=track.title,
        )
        for number, track in enumerate(footage.tracks, 1)
    ]
