"""Dolby Vision profile 5, whose colours can only be had from each frame's metadata."""

from uuid import uuid4

import numpy as np
import pytest
from PIL import Image

from coinslot.media_worker.editor.editing.timeline import Edit, EditKind
from coinslot.media_worker.editor.engine.export import Composition, render
from coinslot.media_worker.processing import previews
from tests.media_worker.dolby_vision import PLAIN, SQUEEZED, profile_5
from tests.media_worker.footage import Played, source_of
from tests.media_worker.rendering import near

# These are dim enough to need no tone mapping, so a display with a gamma of 2.4 shows them as is.
GREY, BRICK = (0.18, 0.18, 0.18), (0.15, 0.03, 0.02)


def shows(picture, light):
    return near(picture[20:44, 20:44], 255 * np.array(light) ** (1 / 2.4), within=5)


@pytest.fixture
async def source(sandbox, tmp_path):
    """Three scenes of half a second."""
    scenes = (GREY, PLAIN), (GREY, SQUEEZED), (BRICK, SQUEEZED)
    return await source_of(sandbox, profile_5(tmp_path / "film.mp4", *scenes))


async def test_each_scene_has_its_colours_in_the_export_and_the_previews(sandbox, source):
    export = await render(sandbox, [source], Composition(), lambda _: None)
    assert not export.warnings
    for path in (export.path, await previews.proxy(sandbox, source, lambda _: None)):
        played = Played(path)
        for seconds, light in ((0.2, GREY), (0.7, GREY), (1.2, BRICK)):
            assert shows(played.frame(seconds), light), played.frame(seconds)[32, 32]
    with Image.open(await previews.thumbnail(sandbox, source)) as thumbnail:
        assert shows(np.asarray(thumbnail, int), GREY)


async def test_so_has_b_roll(sandbox, source, clip):
    edit = Edit(0, 1000, EditKind.BROLL, asset_id=uuid4(), asset_offset_ms=500)
    clips, assets = [await source_of(sandbox, clip)], {edit.asset_id: source}
    export = await render(sandbox, clips, Composition([edit]), lambda _: None, assets)
    assert shows(Played(export.path).frame(0.8), BRICK)
