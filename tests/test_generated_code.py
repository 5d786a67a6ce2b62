from pathlib import Path

import coinslot.api
from scripts import protos


def contents(folder):
    files = [f for f in folder.rglob("*") if f.is_file() and "__pycache__" not in f.parts]
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def test_the_generated_code_matches_the_protos(tmp_path):
    protos.main("generate", tmp_path / "api")
    fresh, committed = contents(tmp_path / "api"), contents(Path(coinslot.api.__path__[0]))
    stale = {name for name in fresh | committed if fresh.get(name) != committed.get(name)}
    assert not stale, "Run `make protos`."
