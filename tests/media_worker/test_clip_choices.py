"""The order of clips and the choice of sound tracks, through the gateway."""

from uuid import uuid4

import pytest

from coinslot.media_worker import limits
from coinslot.media_worker.editor.editing.reordering import Move, Reordering
from tests.media_worker import asset_client
from tests.media_worker.editor import Project, transfer
from tests.media_worker.footage import H264, Played, ffmpeg, video
from tests.media_worker.rendering import BLUE, RED, near
from tests.stack import ok, refusal


async def reorder(project, *clip_ids):
    return await project.user.put(f"{project.path}/clip-order", json={"clip_ids": clip_ids})


def spans(rows, *fields):
    return [(row["start_ms"], row["end_ms"], *(row[name] for name in fields)) for row in rows]


def test_a_span_is_split_only_where_its_footage_is_parted():
    # Three clips of a second each, of which the last is put first.
    moves = [Move(0, 1000, 1000), Move(1000, 2000, 1000), Move(2000, 3000, -2000)]
    parts = Reordering(moves, {}).parts
    assert parts(900, 1000) == [(1900, 2000, 0)]
    assert parts(500, 1500) == [(1500, 2500, 0)]
    assert parts(1500, 2200) == [(2500, 3000, 0), (0, 200, 500)]
    assert parts(0, 3000) == [(0, 3000, 0)]


def test_an_override_follows_its_own_times_and_not_those_of_its_edit():
    swap = Reordering([Move(0, 1000, 1000), Move(1000, 2000, -1000)], {})
    head, tail = uuid4(), uuid4()
    longer = {"edit_id": str(head), "end_ms": 1200}
    assert swap.override(longer, {"kind": "mute", "start_ms": 800, "end_ms": 1200}, [head]) == [
        {"edit_id": str(head), "start_ms": 1800, "end_ms": 2000},
        {"kind": "mute", "start_ms": 0, "end_ms": 200},
    ]
    shorter = {"edit_id": str(head), "end_ms": 900}
    assert swap.override(shorter, {"start_ms": 800, "end_ms": 900}, [head, tail]) == [
        {"edit_id": str(head), "start_ms": 1800, "end_ms": 1900},
        {"edit_id": str(tail), "enabled": False},
    ]


@pytest.mark.long
async def test_edits_captions_and_drafts_follow_reordered_clips(
    stack, start_worker, tmp_path, clip
):
    files = video(tmp_path / "a.mp4", 1, colour="red"), video(tmp_path / "b.mp4", 2, colour="blue")
    project = await Project.of(await stack.sign_in(), *files)
    uploading, _ = await project.announce(100)
    red, blue, _ = [row["id"] for row in await project.listed("clips")]
    asset_id = await asset_client.added(project.user, clip)
    ok(await project.post("/edits", kind="bleep", start_ms=200, end_ms=700), 201)
    placement = {"kind": "broll", "asset_id": asset_id, "asset_offset_ms": 50}
    broll = ok(await project.post("/edits", start_ms=800, end_ms=1300, **placement), 201)
    ok(await project.post("/captions", start_ms=1000, end_ms=1500, text="Blue"), 201)
    overrides = [{"edit_id": broll["id"], "enabled": False}, {"start_ms": 2000, "end_ms": 3000}]
    draft = ok(await project.post("/drafts", name="Short", edit_overrides=overrides), 201)

    for wrong in ((), (blue, red), (blue, red, red), (blue, red, uploading, red)):
        assert "3 clips once" in refusal(await reorder(project, *wrong), 400)
    refusal(await reorder(project, blue, red, str(uuid4())), 404, "CLIP_NOT_FOUND")
    for _ in range(2):
        clips = ok(await reorder(project, blue.upper(), uploading, red))["clips"]
        assert [(c["id"], c["start_ms"]) for c in clips] == [
            (blue, 0),
            (uploading, 2000),
            (red, 2000),
        ]
        assert [c["id"] for c in await project.listed("clips")] == [blue, uploading, red]
        assert spans(await project.listed("captions"), "text") == [(0, 500, "Blue")]
        assert spans(await project.listed("edits"), "kind", "asset_offset_ms") == [
            (0, 300, "broll", 250),
            (2200, 2700, "bleep", 0),
            (2800, 3000, "broll", 50),
        ]

    await start_worker()
    _, played = await project.exported(tmp_path, draft_id=draft["id"])
    assert len(played.frames) == 60
    for seconds, colour in ((0.1, BLUE), (0.9, BLUE), (1.1, RED), (1.9, RED)):
        assert near(played.frame(seconds)[80, 10], colour)
    assert (played.pitch(0.3, 0.55), played.pitch(1.3, 1.55)) == (440, 1000)

    fill = """
        INSERT INTO edits (project_id, start_ms, end_ms, kind, reason, enabled)
        SELECT $1, 1900, 2100, 'mute', 'manual', true FROM generate_series(4, $2)
    """
    await stack.sql("media-worker", fill, project.id, limits.MAX_OWN_EDITS)
    assert "2,000" in refusal(await reorder(project, red, blue, uploading), 409, "LIMIT_REACHED")
    assert (await project.listed("clips"))[0]["id"] == blue


@pytest.mark.long
async def test_sound_tracks_are_listed_and_chosen(stack, start_worker, tmp_path):
    sources = "-f lavfi -i color=gray:32x32:d=1 -f lavfi -i sine=220:d=1 -f lavfi -i sine=880:d=1"
    tags = "-metadata:s:a:1 title=Mic🎤 -metadata:s:a:1 language=eng"
    recipe = f"{sources} -map 0 -map 1 -map 2 -map 1 {H264} -c:a flac {tags} {{}}"
    project = await Project.of(await stack.sign_in(), ffmpeg(recipe, tmp_path / "obs.mkv"))
    await start_worker()
    [clip] = await project.previewed()

    async def choose(*numbers, clip_id=clip["id"]):
        route = f"{project.path}/clips/{clip_id}/sound-tracks"
        return await project.user.put(route, json={"sound_tracks": numbers})

    def heard(clip):
        return [track["number"] for track in clip["sound_tracks"] if track["heard"]]

    mic = {"number": 2, "heard": True, "channels": 1, "language": "eng", "title": "Mic🎤"}
    assert (heard(clip), clip["sound_tracks"][1]) == ([1, 2], mic)
    assert ok(await choose(2, 1, 1))["proxy_url"]
    for number in (0, 4):
        assert f"track {number}" in refusal(await choose(number), 400)

    chosen = ok(await choose(2))
    assert (heard(chosen), chosen["proxy_url"]) == ([2], "")
    [clip] = await project.previewed()
    (tmp_path / "proxy.mp4").write_bytes((await transfer("GET", clip["proxy_url"])).content)
    for played in (Played(tmp_path / "proxy.mp4"), (await project.exported(tmp_path))[1]):
        assert played.pitch(0.2, 0.7) == 880
        assert played.level(0.2, 0.7) < 0.1
    assert heard(ok(await choose())) == [1, 2]
    uploading, _ = await project.announce(100)
    refusal(await choose(1, clip_id=uploading), 409, "NOT_UPLOADED")
