"""Drafts, presets and the analyses that a project keeps, through the gateway."""

import asyncio
from collections import Counter

import pytest

from coinslot.media_worker import limits
from tests.media_worker.editor import Project
from tests.stack import ok, refusal

PRESETS = "/api/v1/presets"


async def test_an_export_lays_its_request_over_its_draft_over_its_preset(
    project, start_worker, tmp_path
):
    user, half = project.user, {"x": 0.5, "y": 0, "width": 0.5, "height": 1}
    cut, gone = [ok(await project.post("/edits", end_ms=1000), 201)["id"] for _ in range(2)]
    content = {
        "name": "Short",
        "edit_overrides": [
            {"edit_id": cut, "end_ms": 500},
            {"edit_id": gone, "enabled": False},
            {"kind": "Mute", "start_ms": 1500, "end_ms": 2000},
        ],
        "export_settings": {"crop": half},
    }
    draft = ok(await project.post("/drafts", name="First"), 201)
    draft = ok(await user.put(f"{project.path}/drafts/{draft['id']}", json=content))
    assert await project.listed("drafts") == [draft]
    assert ok(await user.put(f"{project.path}/drafts/{draft['id']}", json=draft)) == draft
    ok(await project.delete(f"/edits/{gone}"))
    look = {"name": "Square", "settings": {"aspect_ratio": "1:1", "crop": half | {"width": 0.2}}}
    preset = ok(await user.post(f"{PRESETS}/preview", json=look), 201)

    await start_worker()
    _, played = await project.exported(tmp_path, draft_id=draft["id"], preset_id=preset["id"])
    assert (played.size, len(played.frames)) == ((80, 80), 45)
    assert played.level(1.1, 1.4) < 0.001 < played.level(0.1, 0.9)
    uncut = [{"edit_id": cut, "enabled": False}]
    _, played = await project.exported(
        tmp_path, draft_id=draft["id"], crop=half, edit_overrides=uncut
    )
    assert (played.size, len(played.frames)) == ((80, 90), 60)
    assert [(e["end_ms"], e["enabled"]) for e in await project.listed("edits")] == [(1000, True)]


async def test_each_overrides_start_and_end_is_checked_in_drafts_and_exports_alike(
    stack, project, clip
):
    edit = ok(await project.post("/edits", start_ms=100, end_ms=200), 201)["id"]
    for route in ("/drafts", "/exports"):
        for field, value in (
            *(("start_ms", -1), ("start_ms", 2000), ("end_ms", 2001), ("end_ms", 100)),
            ("kind", "zoom"),
        ):
            for sound in ({"edit_id": edit}, {"start_ms": 100, "end_ms": 200}):
                overrides = [sound, sound | {field: value}]
                reply = await project.post(route, name="A", edit_overrides=overrides)
                assert refusal(reply, 400).startswith(f"edit_overrides[1].{field}")
        unknown = await project.post(route, name="A", edit_overrides=[{"edit_id": project.id}])
        refusal(unknown, 404, "EDIT_NOT_FOUND")
    assert "name" in refusal(await project.post("/drafts", name=" "), 400)
    wide = await project.post("/drafts", name="A", export_settings={"aspect_ratio": "9:1"})
    assert "aspect_ratio" in refusal(wide, 400)

    second = ok(await project.upload(clip))["id"]
    late = [{"start_ms": 3000, "end_ms": 3500}]
    draft = ok(await project.post("/drafts", name="A", edit_overrides=late), 201)["id"]
    ok(await project.delete(f"/clips/{second}"))
    assert "[0].start_ms" in refusal(await project.post("/exports", draft_id=draft), 400)
    stranger = await stack.sign_in()
    refusal(await stranger.get(f"{project.path}/drafts/{draft}"), 404)
    refusal(await (await Project.of(stranger)).delete(f"/drafts/{draft}"), 404, "DRAFT_NOT_FOUND")
    ok(await project.delete(f"/drafts/{draft}"))
    assert await project.listed("drafts") == []


async def test_each_kind_of_preset_has_its_own_cap_under_concurrent_requests(stack):
    user, stranger = await stack.sign_in(), await stack.sign_in()
    for kind, cap, fault in (
        ("analysis", limits.MAX_ANALYSIS_PRESETS, {"language": "klingon"}),
        ("preview", limits.MAX_PREVIEW_PRESETS, {"aspect_ratio": "0:0"}),
    ):
        path = f"{PRESETS}/{kind}"
        bad = await user.post(path, json={"name": "A", "settings": fault})
        assert refusal(bad, 400).startswith(*fault)
        tries = [user.post(path, json={"name": "A"}) for _ in range(cap + 5)]
        assert Counter(r.status_code for r in await asyncio.gather(*tries)) == {201: cap, 409: 5}
        one = f"{path}/{ok(await user.get(path))['presets'][0]['id']}"
        assert ok(await user.put(one, json={"name": "B"}))["name"] == "B"
        refusal(await stranger.put(one, json={"name": "C"}), 404, "PRESET_NOT_FOUND")
        refusal(await stranger.delete(one), 404, "PRESET_NOT_FOUND")
        ok(await user.delete(one))
        ok(await user.post(path, json={"name": "A"}), 201)


@pytest.mark.long
async def test_analyses_are_kept_with_their_settings_and_one_is_active(
    stack, project, start_worker
):
    clean = {"name": "Clean", "settings": {"censor_words": ["world"], "pacing_level": 90}}
    preset = ok(await project.user.post(f"{PRESETS}/analysis", json=clean), 201)["id"]
    await start_worker()
    first = await project.start("/analysis", preset_id=preset, pacing_level=0)
    await first.reaches("completed")
    second = await project.start("/analysis")
    await second.reaches("completed")
    ok(await project.post(f"/analyses/{second.id}/activate"))

    manual, edited = await project.listed("analyses")
    assert [(a["mode"], a["active"]) for a in (manual, edited)] == [
        ("manual", True),
        ("ai_edit", False),
    ]
    assert (edited["settings"]["censor_words"], edited["settings"]["pacing_level"]) == (
        ["world"],
        0,
    )
    assert await project.listed("edits") == []
    assert ok(await project.post(f"/analyses/{first.id}/activate")) == edited | {"active": True}
    assert [a["active"] for a in await project.listed("analyses")] == [False, True]
    assert [edit["kind"] for edit in await project.listed("edits")] == ["bleep"]

    theirs = await Project.of(await stack.sign_in())
    refusal(await theirs.post(f"/analyses/{first.id}/activate"), 404, "ANALYSIS_NOT_FOUND")
    refusal(await theirs.post("/analysis", preset_id=preset), 404, "PRESET_NOT_FOUND")
