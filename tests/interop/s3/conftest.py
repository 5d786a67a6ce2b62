"""SeaweedFS and MinIO. Unlike the fake of `make test`, they check signatures."""

import json
import signal

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor
from tests import installs
from tests.fakes.s3 import BUCKET, S3
from tests.media_worker.conftest import clip, start_worker, transcriber  # noqa: F401
from tests.media_worker.test_resumable_uploads import video  # noqa: F401

KEY, SECRET = "test-key", "test-secret"


def seaweedfs(folder, port):
    """Coinslot's key may read and write the bucket, and may not list it."""
    read, write = f"Read:{BUCKET}", f"Write:{BUCKET}"
    rights = {KEY: ["Admin"], "coinslot": [read, write], "write-only": [write]}
    identities = [
        {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET}], "actions": actions}
        for key, actions in rights.items()
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    ports = ("master.port", "volume.port", "filer.port")
    command = [
        *(installs.from_conda_forge("seaweedfs", "seaweedfs") / "weed", f"-logdir={folder}"),
        *("server", f"-dir={folder}", f"-ip={LOOPBACK}", f"-ip.bind={LOOPBACK}"),
        *(f"-{name}={free_port()}" for name in ports),
        *(f"-{name}.grpc={free_port()}" for name in (*ports, "s3.port")),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=32"),
        *("-volume.preStopSeconds=0", "-s3", f"-s3.port={port}", f"-s3.ip.bind={LOOPBACK}"),
        *("-s3.port.iceberg=0", f"-s3.config={folder}/s3.json"),
    ]
    # It takes half a minute to stop by itself.
    return Child("seaweedfs", command, stop_signal=signal.SIGKILL), "coinslot"


def minio(folder, port):
    program = installs.from_conda_forge("minio", "minio-server") / "minio"
    env = {
        "HOME": str(folder),
        "MINIO_ROOT_USER": KEY,
        "MINIO_ROOT_PASSWORD": SECRET,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
    }
    command = [program, "server", "--address", f"{LOOPBACK}:{port}", folder / "data"]
    return Child("minio", command, env), KEY


@pytest.fixture(scope="package", params=[seaweedfs, minio])
async def bucket(request, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("s3"), free_port()
    child, our_key = request.param(folder, port)
    bucket = S3(port)
    bucket.settings["s3_access_key_id"] = our_key

    async def takes_a_file():
        if not await listens(port):
            return False
        try:
            if not bucket.client.list_buckets()["Buckets"]:
                bucket.client.create_bucket(Bucket=BUCKET)
            bucket.client.put_object(Bucket=BUCKET, Key="ready", Body=b"yes")
            bucket.client.delete_object(Bucket=BUCKET, Key="ready")
        except (BotoCoreError, ClientError):
            return False
        return True

    async with Supervisor(folder / "logs") as supervisor:
        await supervisor.start(child, ready=takes_a_file)
        yield bucket


@pytest.fixture
def settings(bucket):
    return bucket.settings | {"rate_limits": False}
