import json
import subprocess
import sys
from pathlib import Path

import grpc_tools
import pytest
from google.protobuf import descriptor_pb2

from coinslot.chassis import contract
from tests.e2e.wheels import install, run
from tests.processes import Up
from tests.programs import program

pytestmark = pytest.mark.long

LOAD_WITH_NODE = """
const [folder, ...files] = process.argv.slice(1);
const loaded = require("@grpc/proto-loader").loadSync(files, { includeDirs: [folder] });
const methods = Object.values(loaded).filter((one) => !one.format).flatMap(Object.values);
console.log(JSON.stringify(methods.map((method) => method.path)));
"""


async def test_the_wheel_runs_outside_the_checkout(wheel, tmp_path):
    command = install(wheel, "local", tmp_path / "venv") / "coinslot"
    async with Up(tmp_path / "data", program=command) as up:
        user = await up.sign_in()
        assert (await user.get("/credits/balance")).json()["formatted"] == "10:00"
        assert (await up.http.get("/docs")).status_code == 200


def test_embedded_has_no_media_package_and_says_what_the_editor_needs(embedded, tmp_path):
    media = ["any_llm", "av", "boto3", "faster_whisper", "imageio_ffmpeg", "PIL", "yt_dlp"]
    find = f"import importlib.util as u; print([name for name in {media} if u.find_spec(name)])"
    assert run(embedded / "python", "-c", find) == "[]"
    done = subprocess.run(
        [embedded / "coinslot", "up"], cwd=tmp_path, capture_output=True, timeout=60
    )
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)
    assert b"coinslot[local]" in done.stderr


@pytest.fixture
def protos(embedded):
    """The wheel's folder of protos, and Coinslot's own files in it."""
    folder = Path(run(embedded / "coinslot", "protos"))
    return folder, [str(path.relative_to(folder)) for path in folder.glob("coinslot/**/*.proto")]


def test_protoc_compiles_the_protos_to_the_contract_that_the_services_have(protos, tmp_path):
    folder, files = protos
    # Not `-m grpc_tools.protoc`: only protoc's own well-known types may be added to the path.
    protoc = "import sys, grpc_tools.protoc as p; sys.exit(p.main(sys.argv))"
    includes = [f"-I{folder}", f"-I{Path(grpc_tools.__file__).with_name('_proto')}"]
    run(sys.executable, "-c", protoc, *includes, f"-o{tmp_path / 'set'}", *files)
    shipped = descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "set").read_bytes()).file
    served = [
        descriptor_pb2.FileDescriptorProto.FromString(file.serialized_pb)
        for file in contract.files()
        if file.name.startswith("coinslot/")
    ]

    def fields(message):
        own = [(f.name, f.number, f.type, f.type_name, f.label) for f in message.field]
        return message.name, own, [fields(inner) for inner in message.nested_type]

    def shape(files):
        return {
            file.name: ([*file.service], [*file.enum_type], [*map(fields, file.message_type)])
            for file in files
        }

    assert shape(shipped) == shape(served)


def test_nodes_loader_finds_every_rpc(protos, tmp_path):
    folder, files = protos
    run(program("npm"), "install", "--prefix", tmp_path, "--no-audit", "@grpc/proto-loader@0.8")
    paths = json.loads(run("node", "-e", LOAD_WITH_NODE, folder, *files, cwd=tmp_path))
    assert sorted(paths) == sorted(f"/{name}" for name in contract.rpcs())
