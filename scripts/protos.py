"""Compiles protos/ with tools from wheels alone: `generate [FOLDER]`, or `lint`.

buf can't fetch modules offline, so imports come from the installed packages, and buf lints
the compiled image rather than the folder.
"""

import json
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import grpc_tools
from google.protobuf import descriptor_pb2, duration_pb2, field_mask_pb2, timestamp_pb2
from protovalidate._gen.buf.validate import validate_pb

from scripts.openapi import document

ROOT = Path(__file__).parent.parent
BIN = Path(sysconfig.get_path("scripts"))
SOURCES = sorted(str(p.relative_to(ROOT / "protos")) for p in ROOT.glob("protos/**/*.proto"))
VALIDATE = "buf/validate/validate.proto"


def protoc(scratch: Path, *arguments: str) -> None:
    # protovalidate's wheel has no .proto file, only the descriptor compiled from it.
    rules = descriptor_pb2.FileDescriptorSet()
    for module in (descriptor_pb2, duration_pb2, field_mask_pb2, timestamp_pb2):
        rules.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    rules.file.add().ParseFromString(validate_pb.desc().proto.to_binary())
    (scratch / "rules.binpb").write_bytes(rules.SerializeToString())
    includes = [
        ROOT / "protos",
        Path(grpc_tools.__file__).parent / "_proto",
        sysconfig.get_path("purelib"),
    ]
    subprocess.run(
        [
            *(sys.executable, "-c", "import sys, grpc_tools.protoc as p; exit(p.main(sys.argv))"),
            *(f"--proto_path={path}" for path in includes),
            f"--descriptor_set_in={scratch / 'rules.binpb'}",
            f"--plugin=protoc-gen-mypy={BIN / 'protoc-gen-mypy'}",
            f"--plugin=protoc-gen-mypy_grpc={BIN / 'protoc-gen-mypy_grpc'}",
            *arguments,
        ],
        check=True,
    )


def compile_image(scratch: Path) -> Path:
    image = scratch / "image.binpb"
    protoc(scratch, "--include_imports", "--include_source_info", f"-o{image}", *SOURCES)
    return image


def lint(scratch: Path) -> None:
    image = compile_image(scratch)
    options = ["--path", "coinslot", "--config", str(ROOT / "buf.yaml")]
    subprocess.run([BIN / "buf", "lint", image, *options], check=True)


def check_breaking(scratch: Path, released_image: Path) -> None:
    # The images also hold their imports, which are other projects' to change.
    options = ["--exclude-path", "google,buf", "--config", str(ROOT / "buf.yaml")]
    images = [compile_image(scratch), "--against", released_image]
    subprocess.run([BIN / "buf", "breaking", *map(str, images), *options], check=True)


def generate(scratch: Path, target: Path) -> None:
    api = scratch / "coinslot" / "api"
    with_services = [s for s in SOURCES if "\nservice " in (ROOT / "protos" / s).read_text()]
    protoc(scratch, f"--python_out={scratch}", f"--mypy_out=quiet:{scratch}", *SOURCES)
    protoc(
        scratch,
        f"--grpc_python_out={scratch}",
        f"--mypy_grpc_out=quiet,only_async:{scratch}",
        *with_services,
    )
    protoc(scratch, f"--python_out={api}", f"--mypy_out=quiet:{api}", VALIDATE)
    # The wheel must not claim the top-level name `buf`.
    for file in api.rglob("*.py*"):
        code = file.read_text().replace("from buf.validate ", "from coinslot.api.buf.validate ")
        file.write_text(code.replace("'buf.validate.", "'coinslot.api.buf.validate."))
    for folder in [path for path in api.rglob("*") if path.is_dir()]:
        (folder / "__init__.py").touch()
    (api / "__init__.py").write_text('"""Generated from protos/ by `make protos`."""\n')
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(api, target)
    image = descriptor_pb2.FileDescriptorSet.FromString(compile_image(scratch).read_bytes())
    (target / "openapi.json").write_text(json.dumps(document(image), indent=1) + "\n")


def main(command: str, target: str | Path = ROOT / "services/coinslot/api") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        try:
            if command == "lint":
                lint(Path(scratch))
            else:
                generate(Path(scratch), Path(target))
        except subprocess.CalledProcessError as error:
            sys.exit(error.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
