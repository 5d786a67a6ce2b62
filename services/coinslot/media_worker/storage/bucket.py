"""Files in an S3-compatible bucket. Apps reach it directly, by presigned URLs."""

import asyncio
import contextlib
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import boto3
from boto3.exceptions import Boto3Error
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import UpstreamFailed
from coinslot.chassis.telemetry import tracing
from coinslot.media_worker.errors import FileGone
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.objects import content_type

_CONFIG = Config(
    signature_version="s3v4",
    s3={"addressing_style": "path"},
    connect_timeout=5,
    retries={"mode": "standard"},
    max_pool_connections=32,
    # Not every S3-compatible store knows the checksums that the SDK would add.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)


class _Forbidden(UpstreamFailed):
    pass


class Bucket:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        secret = settings.s3_secret_access_key
        session = boto3.Session(
            settings.s3_access_key_id,
            secret.get_secret_value() if secret else None,
            region_name=settings.s3_region,
        )
        self._name = settings.s3_bucket
        self._clock = clock
        self._client, self._signer = (
            session.client("s3", endpoint_url=url, config=_CONFIG)
            for url in (settings.s3_url, settings.s3_public_url or settings.s3_url)
        )

    def upload_url(self, key: str, size_bytes: int, until: datetime) -> str:
        # The length is signed, so the store itself refuses another.
        return self._presign("put_object", until, Key=key, ContentLength=size_bytes)

    def download_url(self, key: str, until: datetime) -> str:
        return self._presign("get_object", until, Key=key)

    def _presign(self, operation: str, until: datetime, **parameters: object) -> str:
        seconds = max(int((until - self._clock.now()).total_seconds()), 1)
        parameters["Bucket"] = self._name
        return str(self._signer.generate_presigned_url(operation, parameters, seconds))

    async def size(self, key: str) -> int:
        head = await self._read(self._client.head_object, Bucket=self._name, Key=key)
        return int(head["ContentLength"])

    async def copy(self, key: str, new_key: str) -> None:
        source = {"Bucket": self._name, "Key": key}
        await self._read(
            self._client.copy_object, Bucket=self._name, Key=new_key, CopySource=source
        )

    async def fetch(self, key: str, folder: Path) -> Path:
        await self._read(self._client.download_file, self._name, key, str(folder / key))
        return folder / key

    async def put(self, key: str, path: Path) -> None:
        extra = {"ContentType": content_type(key)}
        await _call(self._client.upload_file, str(path), self._name, key, extra)

    async def remove(self, key: str) -> None:
        await _call(self._client.delete_object, Bucket=self._name, Key=key)

    async def begin_parts(self, key: str) -> str:
        begun = await _call(self._client.create_multipart_upload, Bucket=self._name, Key=key)
        return str(begun["UploadId"])

    def part_url(
        self, key: str, parts_id: str, number: int, size_bytes: int, until: datetime
    ) -> str:
        part = {"UploadId": parts_id, "PartNumber": number, "ContentLength": size_bytes}
        return self._presign("upload_part", until, Key=key, **part)

    async def part_sizes(self, key: str, parts_id: str) -> dict[int, int]:
        return {part["PartNumber"]: part["Size"] for part in await self._parts(key, parts_id)}

    async def join_parts(self, key: str, parts_id: str, size_bytes: int) -> None:
        parts = [
            {"PartNumber": part["PartNumber"], "ETag": part["ETag"]}
            for part in await self._parts(key, parts_id)
        ]
        complete = self._client.complete_multipart_upload
        await self._on_parts(complete, key, parts_id, MultipartUpload={"Parts": parts})

    async def drop_parts(self, key: str, parts_id: str) -> None:
        with contextlib.suppress(FileGone):
            await self._on_parts(self._client.abort_multipart_upload, key, parts_id)

    async def _parts(self, key: str, parts_id: str) -> list[dict[str, Any]]:
        # A reply lists 1,000 parts, and the largest upload has 512.
        listed = await self._on_parts(self._client.list_parts, key, parts_id)
        return list(listed.get("Parts", ()))

    async def _on_parts(
        self, operation: Callable[..., Any], key: str, parts_id: str, **options: object
    ) -> Any:
        return await _call(operation, Bucket=self._name, Key=key, UploadId=parts_id, **options)

    async def _read(
        self, operation: Callable[..., Any], *arguments: object, **options: object
    ) -> Any:
        """To a caller that may not list the bucket, S3 answers 403 for a missing object.

        Wrong credentials get the same answer, so a 403 means "missing" only if a new object can be
        written and read.
        """
        try:
            return await _call(operation, *arguments, **options)
        except _Forbidden:
            probe = {"Bucket": self._name, "Key": f"{uuid4().hex}.probe"}
            await _call(self._client.put_object, Body=b"probe", **probe)
            try:
                await _call(self._client.head_object, **probe)
            finally:
                await _call(self._client.delete_object, **probe)
            raise FileGone from None


async def _call(operation: Callable[..., Any], *arguments: object, **options: object) -> Any:
    with tracing.client_span(f"ext.s3.{operation.__name__}", {}):
        try:
            return await asyncio.to_thread(operation, *arguments, **options)
        except ClientError as error:
            code = error.response["Error"].get("Code")
            if code in ("404", "NoSuchKey", "NoSuchUpload"):
                raise FileGone from None
            failure = _Forbidden if code in ("403", "AccessDenied") else UpstreamFailed
            raise failure(f"S3 {operation.__name__}: {code}") from None
        except (BotoCoreError, Boto3Error) as error:
            raise UpstreamFailed(f"S3 {operation.__name__}: {type(error).__name__}") from None
