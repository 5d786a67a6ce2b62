"""The routes of edits, captions and the transcript."""

from dataclasses import dataclass
from uuid import UUID

from google.api.httpbody_pb2 import HttpBody

from coinslot.api.media.v1 import timeline_pb2 as pb
from coinslot.api.media.v1.choices_pb2 import Crop
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice, given
from coinslot.media_worker.editor.choices import edit_fields
from coinslot.media_worker.editor.editing import captions, subtitles
from coinslot.media_worker.editor.projects.timelines import ProjectTimeline
from coinslot.media_worker.editor.projects.tracks import CAPTIONS, EDITS, StoredCaption, StoredEdit

_FORMATS = {"srt": (subtitles.srt, "application/x-subrip"), "vtt": (subtitles.vtt, "text/vtt")}


@dataclass(frozen=True)
class TimelineRpc:
    database: Database

    def _of(self, project_id: str, call: Call) -> ProjectTimeline:
        return ProjectTimeline(self.database, call.user_id, UUID(project_id))

    async def list_edits(self, request: pb.ListEditsRequest, call: Call) -> pb.ListEditsResponse:
        page = Page.of(request.cursor, request.limit)
        found, cursor = await self._of(request.project_id, call).page(EDITS, page)
        return pb.ListEditsResponse(edits=map(_edit, found), next_cursor=cursor)

    async def create_edit(self, request: pb.CreateEditRequest, call: Call) -> pb.Edit:
        stored = await self._of(request.project_id, call).add(EDITS, edit_fields(request))
        call.answer_with(201)
        return _edit(stored)

    async def update_edit(self, request: pb.UpdateEditRequest, call: Call) -> pb.Edit:
        changes = edit_fields(request)
        timeline = self._of(request.project_id, call)
        return _edit(await timeline.change(EDITS, UUID(request.edit_id), changes))

    async def delete_edit(self, request: pb.DeleteEditRequest, call: Call) -> pb.DeleteEditResponse:
        await self._of(request.project_id, call).remove(EDITS, UUID(request.edit_id))
        return pb.DeleteEditResponse()

    async def list_captions(
        self, request: pb.ListCaptionsRequest, call: Call
    ) -> pb.ListCaptionsResponse:
        page = Page.of(request.cursor, request.limit)
        found, cursor = await self._of(request.project_id, call).page(CAPTIONS, page)
        return pb.ListCaptionsResponse(captions=map(_caption, found), next_cursor=cursor)

    async def create_caption(self, request: pb.CreateCaptionRequest, call: Call) -> pb.Caption:
        values = {
            "start_ms": request.start_ms,
            "end_ms": request.end_ms,
            "text": _text(request.text),
        }
        stored = await self._of(request.project_id, call).add(CAPTIONS, values)
        call.answer_with(201)
        return _caption(stored)

    async def update_caption(self, request: pb.UpdateCaptionRequest, call: Call) -> pb.Caption:
        changes = given(request, "start_ms", "end_ms")
        if request.HasField("text"):
            changes["text"] = _text(request.text)
        timeline = self._of(request.project_id, call)
        return _caption(await timeline.change(CAPTIONS, UUID(request.caption_id), changes))

    async def delete_caption(
        self, request: pb.DeleteCaptionRequest, call: Call
    ) -> pb.DeleteCaptionResponse:
        await self._of(request.project_id, call).remove(CAPTIONS, UUID(request.caption_id))
        return pb.DeleteCaptionResponse()

    async def get_subtitles(self, request: pb.GetSubtitlesRequest, call: Call) -> HttpBody:
        name = choice(request, "format", _FORMATS) or "srt"
        write, content_type = _FORMATS[name]
        lines = await self._of(request.project_id, call).subtitles(after_cuts=request.after_cuts)
        call.reply_headers["content-disposition"] = f'attachment; filename="captions.{name}"'
        return HttpBody(content_type=f"{content_type}; charset=utf-8", data=write(lines).encode())

    async def get_transcript(
        self, request: pb.GetTranscriptRequest, call: Call
    ) -> pb.GetTranscriptResponse:
        language, words = await self._of(request.project_id, call).transcript()
        return pb.GetTranscriptResponse(
            language=language,
            text="".join(word.text for word in words).strip(),
            words=[pb.Word(start_ms=a, end_ms=b, text=text.strip()) for a, b, text in words],
        )


def _text(text: str) -> str:
    if not (tidied := captions.tidy(text)):
        raise Invalid("text must not be blank.", field="text")
    return tidied


def _edit(stored: StoredEdit) -> pb.Edit:
    return pb.Edit(
        id=str(stored.id),
        kind=stored.kind,
        start_ms=stored.start_ms,
        end_ms=stored.end_ms,
        enabled=stored.enabled,
        reason=stored.reason,
        asset_id=str(stored.asset_id or ""),
        asset_offset_ms=stored.asset_offset_ms,
        box=Crop(**stored.box) if stored.box else None,
        volume=stored.volume,
    )


def _caption(stored: StoredCaption) -> pb.Caption:
    return pb.Caption(
        id=str(stored.id), start_ms=stored.start_ms, end_ms=stored.end_ms, text=stored.text
    )
