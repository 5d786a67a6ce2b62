import re
from pathlib import Path

import coinslot.api
from coinslot.chassis import contract
from scripts import protos


def contents(folder):
    files = [f for f in folder.rglob("*") if f.is_file() and "__pycache__" not in f.parts]
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def test_the_generated_code_matches_the_protos(tmp_path):
    protos.main("generate", tmp_path / "api")
    fresh, committed = contents(tmp_path / "api"), contents(Path(coinslot.api.__path__[0]))
    stale = {name for name in fresh | committed if fresh.get(name) != committed.get(name)}
    assert not stale, "Run `make protos`."


def test_no_two_grpc_services_share_a_name():
    names = [name for file in contract.files() for name in file.services_by_name]
    assert sorted(names) == sorted(contract.services())


def test_every_link_between_the_pages_leads_somewhere():
    root = Path(__file__).parents[1]
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("deploy/*.md")]
    links = [
        (p, link) for p in pages for link in re.findall(r"\]\((?!http)([^)]+)\)", p.read_text())
    ]
    assert len(links) > 50
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), f"{page.name}: {link}"
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
            assert anchor in anchors, f"{page.name}: {link}"
