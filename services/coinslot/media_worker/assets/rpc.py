"""The routes of assets."""

from dataclasses import dataclass
from typing import get_args
from uuid import UUID

from coinslot.api.media.v1 import assets_pb2 as pb
from coinslot.api.media.v1.jobs_pb2 import Job
from coinslot.api.media.v1.uploads_pb2 import Upload
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice, given, timestamp
from coinslot.media_worker.assets.assets import Assets
from coinslot.media_worker.assets.edit_job import Operation
from coinslot.media_worker.assets.store import Asset
from coinslot.media_worker.jobs.messages import JobMessages, submission_of
from coinslot.media_worker.processing.footage import AssetKind
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.storage.rpc import upload_message


@dataclass(frozen=True)
class AssetRpc:
    assets: Assets
    files: Files
    job_messages: JobMessages

    async def create_asset(
        self, request: pb.CreateAssetRequest, call: Call
    ) -> pb.CreateAssetResponse:
        asset, links = await self.assets.announce(
            call.user_id,
            request.size_bytes,
            filename=request.filename.strip(),
            description=request.description.strip(),
        )
        call.answer_with(201)
        return pb.CreateAssetResponse(
            asset=self._asset(asset),
            upload_url=links.url,
            upload_expires_at=timestamp(links.expires_at),
        )

    async def resume_asset_upload(self, request: pb.ResumeAssetUploadRequest, call: Call) -> Upload:
        return upload_message(await self.assets.resume(call.user_id, UUID(request.asset_id)))

    async def confirm_asset(self, request: pb.ConfirmAssetRequest, call: Call) -> pb.Asset:
        return self._asset(await self.assets.confirm(call.user_id, UUID(request.asset_id)))

    async def list_assets(self, request: pb.ListAssetsRequest, call: Call) -> pb.ListAssetsResponse:
        page = Page.of(request.cursor, request.limit)
        kind = choice(request, "kind", get_args(AssetKind))
        found, cursor = await self.assets.page(call.user_id, page, kind)
        return pb.ListAssetsResponse(assets=map(self._asset, found), next_cursor=cursor)

    async def get_asset(self, request: pb.GetAssetRequest, call: Call) -> pb.Asset:
        return self._asset(await self.assets.get(call.user_id, UUID(request.asset_id)))

    async def update_asset(self, request: pb.UpdateAssetRequest, call: Call) -> pb.Asset:
        names = {n: text.strip() for n, text in given(request, "filename", "description").items()}
        return self._asset(await self.assets.describe(call.user_id, UUID(request.asset_id), names))

    async def delete_asset(
        self, request: pb.DeleteAssetRequest, call: Call
    ) -> pb.DeleteAssetResponse:
        await self.assets.delete(call.user_id, UUID(request.asset_id))
        return pb.DeleteAssetResponse()

    async def edit_asset(self, request: pb.EditAssetRequest, call: Call) -> Job:
        job = await self.assets.edit(
            submission_of(call),
            UUID(request.asset_id),
            choice(request, "operation", get_args(Operation)) or "trim",
            request.start_ms,
            given(request, "end_ms").get("end_ms"),
        )
        return self.job_messages.accepted(call, job)

    def _asset(self, asset: Asset) -> pb.Asset:
        picture = asset.footage.picture if asset.footage else None
        return pb.Asset(
            id=str(asset.id),
            filename=asset.filename,
            description=asset.description,
            status="ready" if asset.file_key else "uploading",
            kind=asset.kind,
            size_bytes=asset.size_bytes,
            duration_ms=asset.duration_ms,
            width=picture.width if picture else 0,
            height=picture.height if picture else 0,
            has_audio=asset.has_sound,
            url=self.files.url(asset.file_key),
            thumbnail_url=self.files.url(asset.thumbnail_key),
            created_at=timestamp(asset.created_at),
        )
