"""Edits and captions, through the gateway."""

from coinslot.media_worker import limits
from tests.media_worker.editor import Project, transfer
from tests.stack import ok, refusal


async def spans(project, things):
    return [(row["start_ms"], row["end_ms"]) for row in await project.listed(things)]


async def test_edits_are_added_listed_in_order_changed_and_switched_off(project):
    late = ok(await project.post("/edits", kind=" Bleep ", start_ms=1500, end_ms=2000), 201)
    early = [ok(await project.post("/edits", start_ms=0, end_ms=500), 201) for _ in range(2)]
    assert (late["kind"], early[0]["kind"], late["enabled"]) == ("bleep", "cut", True)
    first = ok(await project.get("/edits", limit=1))
    rest = ok(await project.get("/edits", cursor=first["next_cursor"]))
    assert first["edits"] + rest["edits"] == [*early, late]

    route = f"/edits/{late['id']}"
    assert ok(await project.patch(route, enabled=False)) == late | {"enabled": False}
    changed = ok(await project.patch(route, start_ms=0, kind="mute"))
    assert changed == late | {"enabled": False, "start_ms": 0, "kind": "mute"}
    assert "kind" in refusal(await project.patch(route, kind="zoom"), 400)
    ok(await project.delete(route))
    refusal(await project.delete(route), 404, "EDIT_NOT_FOUND")


async def test_each_offset_is_checked_by_itself_against_the_real_duration(project):
    faults = [
        ("start_ms", -1),
        ("start_ms", 2000),
        ("end_ms", 2001),
        ("end_ms", 0),
        ("end_ms", 100),
    ]
    sound = {"start_ms": 100, "end_ms": 200, "text": "a"}
    empty = await Project.of(project.user)
    await empty.announce(100)
    for things in ("edits", "captions"):
        made = ok(await project.post(f"/{things}", **sound), 201)
        for field, value in faults:
            added = await project.post(f"/{things}", **sound | {field: value})
            changed = await project.patch(f"/{things}/{made['id']}", **{field: value})
            assert refusal(added, 400).startswith(field)
            assert refusal(changed, 400).startswith(field)
        assert await project.listed(things) == [made]
        refusal(await empty.post(f"/{things}", **sound), 409, "EMPTY_PROJECT")


async def test_a_user_adds_no_more_edits_than_the_limit(stack, project):
    fill = """
        INSERT INTO edits (project_id, start_ms, end_ms, kind, reason, enabled)
        SELECT $1, 0, 9, 'mute', 'manual', true FROM generate_series(2, $2)
    """
    await stack.sql("media-worker", fill, project.id, limits.MAX_OWN_EDITS)
    ok(await project.post("/edits", end_ms=9), 201)
    assert "2,000" in refusal(await project.post("/edits", end_ms=9), 409, "LIMIT_REACHED")


async def test_captions_are_edited_and_downloaded_before_or_after_the_cuts(project):
    refusal(await project.get("/subtitles"), 409, "NOT_TRANSCRIBED")
    refusal(await project.get("/transcript"), 409, "NOT_TRANSCRIBED")
    line = ok(await project.post("/captions", start_ms=1200, end_ms=1800, text="x"), 201)
    route = f"/captions/{line['id']}"
    assert ok(await project.patch(route, text=" Fish &\r\n\r\n<3 🐟 "))["text"] == "Fish &\n<3 🐟"
    assert "text" in refusal(await project.patch(route, text=" \n"), 400)
    ok(await project.post("/edits", start_ms=0, end_ms=1000), 201)

    srt = await project.get("/subtitles")
    assert srt.text == "1\n00:00:01,200 --> 00:00:01,800\nFish &\n<3 🐟\n\n"
    vtt = await project.get("/subtitles", format="VTT", after_cuts="true")
    assert vtt.headers["content-type"] == "text/vtt; charset=utf-8"
    assert vtt.text == "WEBVTT\n\n00:00:00.200 --> 00:00:00.800\nFish &amp;\n&lt;3 🐟\n\n"
    assert "format" in refusal(await project.get("/subtitles", format="ass"), 400)


async def test_edits_and_captions_stay_with_their_footage_as_clips_come_and_go(project, clip):
    late_id, url = await project.announce(clip.stat().st_size)
    ok(await project.upload(clip))
    for things in ("edits", "captions"):
        for start_ms, end_ms in ((100, 200), (1500, 2500), (3000, 3500)):
            ok(await project.post(f"/{things}", start_ms=start_ms, end_ms=end_ms, text="a"), 201)

    ok(await transfer("PUT", url, content=clip.read_bytes()))
    assert ok(await project.confirm(late_id))["start_ms"] == 2000
    for things in ("edits", "captions"):
        assert await spans(project, things) == [
            (100, 200),
            (1500, 2000),
            (4000, 4500),
            (5000, 5500),
        ]

    ok(await project.post("/edits", start_ms=1900, end_ms=2100), 201)
    ok(await project.delete(f"/clips/{(await project.listed('clips'))[0]['id']}"))
    assert await spans(project, "edits") == [(0, 100), (2000, 2500), (3000, 3500)]
    assert await spans(project, "captions") == [(2000, 2500), (3000, 3500)]
