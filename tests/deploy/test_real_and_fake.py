import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "real-and-fake.md"


def test_the_page_lists_every_fake_and_every_real_program():
    folders = (ROOT / "tests" / "fakes", ROOT / "tests" / "interop")
    present = {f"{f.name}/{path.name}" for f in folders for path in f.glob("[a-z]*")}
    # It stands for a team's own server, which is no outside party.
    present.remove("fakes/photo_server.py")
    assert set(re.findall(r"\]\(\.\./tests/([^)]+)\)", PAGE.read_text())) == present
