"""A build hook: puts the protos in the wheel, in a form that loads with no other download.

They lose their `buf.validate` options, which only the server enforces, and whose own .proto file
no stock tool has. Google's API files come along from Google's package.
"""

import importlib.metadata
import re
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_GOOGLE_FILES = ("annotations.proto", "http.proto", "httpbody.proto")

_STRING = r'"(?:\\.|[^"\\])*"'


def _braces(depth: int) -> str:
    inner = f"|{_braces(depth - 1)}" if depth else ""
    return rf'\{{(?:{_STRING}|//.*|[^"{{}}]{inner})*+\}}'


# One option, as in `(buf.validate.field).string = {max_len: 64}`.
_OPTION = rf"[\w().]+ = (?:{_braces(4)}|(?:{_STRING}\s*)+|[-+\w.]+)"


def without_validation(source: str) -> str:
    def other_options(field: re.Match[str]) -> str:
        kept = [one.strip() for one in re.findall(_OPTION, field[2]) if "(buf.validate" not in one]
        return f"{field[1]} [{', '.join(kept)}];" if kept else f"{field[1]};"

    source = source.replace('import "buf/validate/validate.proto";\n', "")
    source = re.sub(rf"(?m)^ *option (?=\(buf\.validate){_OPTION};\n+", "", source)
    return re.sub(rf"(= \d+) \[((?:\s*(?://.*|{_OPTION},?))+)\s*\];", other_options, source)


def write(sources: Path, target: Path) -> None:
    files = {
        str(path.relative_to(sources)): without_validation(path.read_text("utf-8"))
        for path in sources.rglob("*.proto")
    }
    google = importlib.metadata.distribution("googleapis-common-protos")
    for name in (f"google/api/{name}" for name in _GOOGLE_FILES):
        files[name] = Path(str(google.locate_file(name))).read_text("utf-8")
    for name, text in files.items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).write_text(text, "utf-8")


class ProtosHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if version != "editable":
            write(Path(self.root, "protos"), Path(self._folder.name))
            build_data["force_include"][self._folder.name] = "coinslot/protos"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
