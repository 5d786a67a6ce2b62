"""What an operator can set. Both roles read the same."""

from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, SecretStr, model_validator

from coinslot.chassis.security.sealing import SecretKey
from coinslot.chassis.settings import Listed, ServiceSettings, url
from coinslot.media_worker.limits import MAX_CLIP_BYTES, MAX_PROJECT_MS

HttpUrl = Annotated[str, url("https", "http")]


class Settings(ServiceSettings):
    # Seals stored secrets, from `coinslot secrets`. In a list, the first seals and any opens.
    secret_key: SecretKey

    # A folder for media, if there is no bucket.
    storage_dir: Path | None = None
    # The bucket for media. It needs the endpoint and the key too.
    s3_bucket: str | None = None
    # The bucket's S3 endpoint.
    s3_url: HttpUrl | None = None
    # Where apps reach the bucket, if that is not where we do.
    s3_public_url: HttpUrl | None = None
    # The bucket's region. `auto` suits R2, and S3 needs the real one.
    s3_region: str = "auto"
    # The id of its key.
    s3_access_key_id: str | None = None
    # The secret of the access key.
    s3_secret_access_key: SecretStr | None = None

    # Where jobs keep their working files. Unset is the temporary folder.
    scratch_dir: Path | None = None
    # The memory that one child process, such as FFmpeg, may take.
    media_memory_mib: int = Field(default=4096, ge=64)
    # A child process may take ten minutes, and so many times the footage's length.
    media_time_factor: float = Field(default=20, ge=0)
    # The editor's jobs that one worker runs at once.
    job_slots: int = Field(default=2, ge=1, le=64)
    # How long a silent worker keeps its job.
    job_lease_seconds: float = Field(default=30, ge=3, le=3600)
    # The wait that is worth one level of priority.
    job_ageing_seconds: float = Field(default=120, gt=0, le=86_400)
    # The text on exports of tiers that have one.
    watermark: str = Field(default="Made with Coinslot", min_length=1, max_length=100)

    # Tasks' jobs that one worker follows at once.
    task_slots: int = Field(default=1000, ge=1, le=10_000)
    # The most bytes of files that one task's job may make.
    task_output_max_bytes: int = Field(default=1024**3, ge=1, le=MAX_CLIP_BYTES)
    # Where tasks' servers reach the gateway, for webhooks and input files. Unset is the public URL.
    task_callback_url: HttpUrl | None = None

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
    # The transcription endpoint's key.
    transcription_api_key: SecretStr = SecretStr("")

    # The hosts, with their subdomains, that an import may contact. `*` is any; none is no imports.
    import_hosts: Listed[str] = Field(default_factory=list)
    # The most bytes that one import may download.
    import_max_bytes: int = Field(default=2 * 1024**3, ge=1, le=MAX_CLIP_BYTES)
    # The longest video that may be imported.
    import_max_seconds: int = Field(default=3600, ge=1, le=MAX_PROJECT_MS // 1000)
    # Private networks, in CIDR form, that imports, own models and tasks' output links may reach.
    allowed_networks: Listed[IPv4Network | IPv6Network] = Field(default_factory=list)
    # How much of a transcript the AI director reads in one call. Lower it for a small model.
    director_part_characters: int = Field(default=12_000, ge=50, le=1_000_000)
    # How long the AI director's model may take over one call, with its retries.
    director_timeout_seconds: float = Field(default=180, gt=0, le=3600)

    @property
    def url_for_tasks(self) -> str:
        return self.task_callback_url or self.public_url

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
