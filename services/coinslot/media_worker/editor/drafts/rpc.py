"""The routes of drafts and presets."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from coinslot.api.media.v1 import drafts_pb2, presets_pb2
from coinslot.api.media.v1.choices_pb2 import EditOverride, ExportSettings
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.editor import choices
from coinslot.media_worker.editor.drafts.drafts import Content, Draft, Drafts
from coinslot.media_worker.editor.drafts.presets import Preset, Presets


@dataclass(frozen=True)
class DraftRpc:
    drafts: Drafts

    async def create_draft(
        self, request: drafts_pb2.CreateDraftRequest, call: Call
    ) -> drafts_pb2.Draft:
        stored = await self.drafts.save(
            call.user_id, UUID(request.project_id), None, _content(request)
        )
        call.answer_with(201)
        return _draft(stored)

    async def list_drafts(
        self, request: drafts_pb2.ListDraftsRequest, call: Call
    ) -> drafts_pb2.ListDraftsResponse:
        found = await self.drafts.all(call.user_id, UUID(request.project_id))
        return drafts_pb2.ListDraftsResponse(drafts=map(_draft, found))

    async def get_draft(self, request: drafts_pb2.GetDraftRequest, call: Call) -> drafts_pb2.Draft:
        ids = UUID(request.project_id), UUID(request.draft_id)
        return _draft(await self.drafts.get(call.user_id, *ids))

    async def replace_draft(
        self, request: drafts_pb2.ReplaceDraftRequest, call: Call
    ) -> drafts_pb2.Draft:
        ids = UUID(request.project_id), UUID(request.draft_id)
        return _draft(await self.drafts.save(call.user_id, *ids, _content(request)))

    async def delete_draft(
        self, request: drafts_pb2.DeleteDraftRequest, call: Call
    ) -> drafts_pb2.DeleteDraftResponse:
        await self.drafts.delete(call.user_id, UUID(request.project_id), UUID(request.draft_id))
        return drafts_pb2.DeleteDraftResponse()


@dataclass(frozen=True)
class PresetRpc:
    analysis: Presets
    preview: Presets

    async def create_analysis_preset(
        self, request: presets_pb2.CreateAnalysisPresetRequest, call: Call
    ) -> presets_pb2.AnalysisPreset:
        stored = await self.analysis.add(
            call.user_id, _name(request.name), choices.saved(request.settings)
        )
        call.answer_with(201)
        return presets_pb2.AnalysisPreset(**_preset(stored))

    async def list_analysis_presets(
        self, _: presets_pb2.ListAnalysisPresetsRequest, call: Call
    ) -> presets_pb2.ListAnalysisPresetsResponse:
        found = [
            presets_pb2.AnalysisPreset(**_preset(stored))
            for stored in await self.analysis.all(call.user_id)
        ]
        return presets_pb2.ListAnalysisPresetsResponse(presets=found)

    async def replace_analysis_preset(
        self, request: presets_pb2.ReplaceAnalysisPresetRequest, call: Call
    ) -> presets_pb2.AnalysisPreset:
        content = _name(request.name), choices.saved(request.settings)
        stored = await self.analysis.replace(call.user_id, UUID(request.preset_id), *content)
        return presets_pb2.AnalysisPreset(**_preset(stored))

    async def delete_analysis_preset(
        self, request: presets_pb2.DeleteAnalysisPresetRequest, call: Call
    ) -> presets_pb2.DeletePresetResponse:
        await self.analysis.delete(call.user_id, UUID(request.preset_id))
        return presets_pb2.DeletePresetResponse()

    async def create_preview_preset(
        self, request: presets_pb2.CreatePreviewPresetRequest, call: Call
    ) -> presets_pb2.PreviewPreset:
        stored = await self.preview.add(
            call.user_id, _name(request.name), choices.saved(request.settings)
        )
        call.answer_with(201)
        return presets_pb2.PreviewPreset(**_preset(stored))

    async def list_preview_presets(
        self, _: presets_pb2.ListPreviewPresetsRequest, call: Call
    ) -> presets_pb2.ListPreviewPresetsResponse:
        found = [
            presets_pb2.PreviewPreset(**_preset(stored))
            for stored in await self.preview.all(call.user_id)
        ]
        return presets_pb2.ListPreviewPresetsResponse(presets=found)

    async def replace_preview_preset(
        self, request: presets_pb2.ReplacePreviewPresetRequest, call: Call
    ) -> presets_pb2.PreviewPreset:
        content = _name(request.name), choices.saved(request.settings)
        stored = await self.preview.replace(call.user_id, UUID(request.preset_id), *content)
        return presets_pb2.PreviewPreset(**_preset(stored))

    async def delete_preview_preset(
        self, request: presets_pb2.DeletePreviewPresetRequest, call: Call
    ) -> presets_pb2.DeletePresetResponse:
        await self.preview.delete(call.user_id, UUID(request.preset_id))
        return presets_pb2.DeletePresetResponse()


def _name(text: str) -> str:
    if not text.strip():
        raise Invalid("name must not be blank.", field="name")
    return text.strip()


def _content(request: drafts_pb2.CreateDraftRequest | drafts_pb2.ReplaceDraftRequest) -> Content:
    overrides = choices.overrides(request.edit_overrides)
    return Content(_name(request.name), overrides, choices.saved(request.export_settings))


def _draft(stored: Draft) -> drafts_pb2.Draft:
    return drafts_pb2.Draft(
        id=str(stored.id),
        name=stored.name,
        edit_overrides=[EditOverride(**fields) for fields in stored.edit_overrides],
        export_settings=ExportSettings(**stored.export_settings),
        updated_at=timestamp(stored.updated_at),
    )


def _preset(stored: Preset) -> dict[str, Any]:
    return {"id": str(stored.id), "name": stored.name, "settings": stored.settings}
