"""A program that was written against a release finds every name that it used."""

import pytest
from typer.testing import CliRunner

from coinslot.cli import app
from scripts import protos
from tests.release import snapshot, surface

each_release = pytest.mark.parametrize("release", snapshot.RELEASES, ids=lambda path: path.name)


def test_the_first_release_is_among_the_snapshots():
    assert "0.1.0" in [release.name for release in snapshot.RELEASES]


@each_release
def test_no_released_name_is_gone_and_no_released_migration_is_edited(release):
    today = surface.current()
    released = snapshot.read(release / "surface.json")
    assert all(released[kind] for kind in today)
    gone = [f"{kind}: {line}" for kind in released for line in {*released[kind]} - {*today[kind]}]
    assert not gone, "\n".join(sorted(gone))


@each_release
def test_buf_finds_no_breaking_change(release, tmp_path):
    protos.check_breaking(tmp_path, release / "protos.binpb.gz")


@each_release
def test_the_released_catalog_loads(release):
    result = CliRunner().invoke(app, ["catalog", "check", str(release / "catalog.toml")])
    assert result.exit_code == 0, result.exception
