"""What an operator can set. Both roles read the same."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, SecretStr, model_validator

from coinslot.chassis.sealing import SecretKey
from coinslot.chassis.settings import ServiceSettings, url

HttpUrl = Annotated[str, url("https", "http")]


class Settings(ServiceSettings):
    # Seals stored secrets, from `coinslot secrets`. In a list, the first seals and any opens.
    secret_key: SecretKey

    # A folder for media, if there is no bucket.
    storage_dir: Path | None = None
    # The bucket for media.
    s3_bucket: str | None = None
    # Its S3 endpoint.
    s3_url: HttpUrl | None = None
    # Where apps reach the bucket, if that is not where we do.
    s3_public_url: HttpUrl | None = None
    # Its region.
    s3_region: str = "auto"
    # The id of its key.
    s3_access_key_id: str | None = None
    # That key.
    s3_secret_access_key: SecretStr | None = None

    # Where jobs keep their working files. Unset is the temporary folder.
    scratch_dir: Path | None = None
    # The memory that one child process, such as FFmpeg, may take.
    media_memory_mib: int = Field(default=4096, ge=64)
    # A child process may take ten minutes, and so many times the footage's length.
    media_time_factor: float = Field(default=20, ge=0)
    # Jobs that one worker runs at once.
    job_slots: int = Field(default=2, ge=1, le=64)
    # How long a silent worker keeps its job.
    job_lease_seconds: float = Field(default=30, ge=3, le=3600)
    # The wait that is worth one level of priority.
    job_ageing_seconds: float = Field(default=120, gt=0, le=86_400)
    # The text on exports of tiers that have one.
    watermark: str = Field(default="Made with Coinslot", min_length=1, max_length=100)

    # A model's name, or a folder.
    whisper_model: str = "openai/whisper-base"
    # Where converted models are kept.
    whisper_cache_dir: Path = Path("~/.cache/coinslot/whisper")
    # Threads for one transcription. Unset is the cores, up to 4.
    whisper_threads: int | None = Field(default=None, ge=1, le=256)
    # An OpenAI-compatible endpoint, in place of Whisper.
    transcription_url: HttpUrl | None = None
    # The model to ask it for.
    transcription_model: str = "whisper-1"
    # Its key.
    transcription_api_key: SecretStr = SecretStr("")

    @property
    def media_memory_bytes(self) -> int:
        return self.media_memory_mib * 1024**2

    @model_validator(mode="after")
    def _storage_is_whole(self) -> Self:
        if not (self.s3_bucket or self.storage_dir):
            raise ValueError("need COINSLOT_S3_BUCKET or COINSLOT_STORAGE_DIR")
        parts = ("s3_bucket", "s3_url", "s3_access_key_id", "s3_secret_access_key")
        missing = [f"COINSLOT_{name.upper()}" for name in parts if not getattr(self, name)]
        if 0 < len(missing) < len(parts):
            raise ValueError(f"for S3 also need {' and '.join(missing)}")
        return self
