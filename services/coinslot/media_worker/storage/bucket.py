"""Files in an S3-compatible bucket. Apps reach it directly, by presigned URLs."""

import asyncio
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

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
        head = await _call(self._client.head_object, Bucket=self._name, Key=key)
        return int(head["ContentLength"])

    async def copy(self, key: str, new_key: str) -> None:
        source = {"Bucket": self._name, "Key": key}
        await _call(self._client.copy_object, Bucket=self._name, Key=new_key, CopySource=source)

    async def fetch(self, key: str, folder: Path) -> Path:
        await _call(self._client.download_file, self._name, key, str(folder / key))
        return folder / key

    async def put(self, key: str, path: Path) -> None:
        extra = {"ContentType": content_type(key)}
        await _call(self._client.upload_file, str(path), self._name, key, extra)

    async def remove(self, key: str) -> None:
        await _call(self._client.delete_object, Bucket=self._name, Key=key)


async def _call(operation: Callable[..., Any], *arguments: object, **options: object) -> Any:
    with tracing.client_span(f"ext.s3.{operation.__name__}", {}):
        try:
            return await asyncio.to_thread(operation, *arguments, **options)
        except ClientError as error:
            code = error.response["Error"].get("Code")
            if code in ("404", "NoSuchKey"):
                raise FileGone from None
            raise UpstreamFailed(f"S3 {operation.__name__}: {code}") from None
        except (BotoCoreError, Boto3Error) as error:
            raise UpstreamFailed(f"S3 {operation.__name__}: {type(error).__name__}") from None
