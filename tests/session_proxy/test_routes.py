"""What an app sends reaches the backend, and what is wrong with it does not."""

import base64
import io
import json
import wave
from uuid import uuid4

import pytest

from coinslot.api.session.v1 import sessions_pb2
from coinslot.api.session.v1.sessions_pb2_grpc import SessionServiceStub
from coinslot.chassis.errors import NotFound
from tests.session_proxy.phone import LOOP, Phone, balance, encoded
from tests.stack import ok, refusal

ENCODINGS = ("multipart", "urlencoded", "json")
JAM_ROUTES = {
    "start": {"loop_audio": LOOP, "bpm": 120},
    "consume": {"chunk_index": 0},
    "update": {},
    "reseed": {},
    "reseed_splice": {},
    "stop": {},
}
POST_ROUTES = JAM_ROUTES | {"status": {}, "close": {}}


@pytest.mark.parametrize("encoding", ENCODINGS)
async def test_a_whole_jam_works_in_each_encoding(stack, gpu, encoding):
    user = await stack.sign_in()
    warm = ok(await user.post("/jam/warmup"))
    session = {"ok": True, "session_id": warm["session_id"]}
    assert warm == session | {
        "warmed": True,
        "billing_state": "active",
        "container_warmup_seconds": 0,
        "queue_position": 0,
    }
    phone = Phone(user, warm["session_id"].upper(), encoding)

    started = await phone.start(bpm=92.5, bars_per_chunk=1, styles="", lora="café & dub")
    assert ok(started) == session | {"status": "started"}
    assert dict(gpu.calls("/jam/start")[0].fields) == {
        "session_id": warm["session_id"],
        "loop_audio": LOOP,
        "bpm": "92.5",
        "bars_per_chunk": "1",
        "lora": "café & dub",
    }

    assert ok(await phone.post("update", temperature=0.5, mood="dark")) == session
    chunk = ok(await phone.get("next", timeout_seconds=8, trim="a&b"))["chunk"]
    assert (chunk["index"], chunk["metadata"]["temperature"]) == (0, 0.5)
    with wave.open(io.BytesIO(base64.b64decode(chunk["audio_base64"]))) as audio:
        assert audio.getnframes() == round(8000 * 4 * 60 / 92.5)
    assert gpu.calls("/jam/update")[0]["mood"] == "dark"
    assert gpu.calls("/jam/next")[0]["trim"] == "a&b"

    assert ok(await phone.post("consume", chunk_index=0)) == {"ok": True}
    assert ok(await phone.post("reseed")) == session
    assert ok(await phone.post("reseed", loop_audio=LOOP)) == session
    spliced = await phone.post("reseed_splice", anchor_bars=1.5, combined_audio=LOOP)
    assert ok(spliced) == session | {"anchor_bars": 1.5}
    assert gpu.calls("/jam/reseed_splice")[0]["combined_audio"] == LOOP

    stack.clock.advance(12.5)
    assert ok(await phone.post("status", keepalive=True)) == session | {
        "billing_state": "active",
        "billable_elapsed_seconds": 12.5,
        "credits_remaining": 587.5,
        "jam_running": True,
        "warning": "",
        "queue_position": 0,
        "close_reason": "",
    }
    assert ok(await phone.post("stop")) == session | {"status": "stopped"}
    status = await phone.status()
    assert (status["billing_state"], status["jam_running"]) == ("active", False)
    assert ok(await phone.post("close")) == session | {"status": "closed", "total_charged": 12.5}


async def test_only_a_keepalive_makes_status_count_as_activity(phone, gpu):
    for send, fields, counts in [
        (phone.get, {}, False),
        (phone.get, {"keepalive": "0"}, False),
        (phone.get, {"keepalive": "1"}, True),
        (phone.get, {"keepalive": "TRUE"}, True),
        (phone.post, {}, True),
        (phone.post, {"keepalive": ""}, True),
        (phone.post, {"keepalive": "false"}, False),
    ]:
        gpu.heard.clear()
        ok(await send("status", **fields))
        assert [call["keepalive"] for call in gpu.calls()] == ["1"] * counts, fields


@pytest.mark.parametrize("encoding", ENCODINGS)
async def test_extras_reach_the_backend_with_a_warm_up_a_peek_and_a_close(stack, gpu, encoding):
    user, old_id = await stack.sign_in(), str(uuid4())
    warm = await user.post(
        "/jam/warmup", **encoded(encoding, {"lora": "é & a", "session_id": old_id})
    )
    phone = Phone(user, ok(warm)["session_id"], encoding)
    stack.clock.advance(5)
    ok(await phone.post("status", keepalive=0, verbose="yes"))
    assert ok(await phone.post("close", reason="done", rating=5))["total_charged"] == 0
    ours = ("session_id", phone.id)
    assert [(call.path, call.fields) for call in gpu.calls()] == [
        ("/warmup", [ours, ("lora", "é & a")]),
        ("/status", [ours, ("keepalive", "0"), ("verbose", "yes")]),
        ("/session/close", [ours, ("reason", "done"), ("rating", "5")]),
    ]
    assert not await stack.sql("session-proxy", "SELECT FROM sessions WHERE extras <> ''")


async def test_extras_that_cannot_wait_for_the_worker_are_refused_by_name(stack, gpu):
    user = await stack.sign_in()
    assert "cover is a file" in refusal(await user.post("/jam/warmup", files={"cover": LOOP}), 400)
    assert "65536 bytes" in refusal(await user.post("/jam/warmup", data={"a": "x" * 70_000}), 400)
    assert gpu.calls() == []


async def test_a_body_needs_no_content_type(phone, gpu):
    for body in (f"session_id={phone.id}", f'{{"session_id": "{phone.id}"}}'):
        ok(await phone.user.post("/jam/stop", content=body))
    assert len(gpu.calls("/jam/stop")) == 2


async def test_a_chunk_is_relayed_byte_for_byte_and_may_be_null(phone, gpu):
    for body in ({"ok": True, "chunk": None}, {"ok": True, "chunk": {"audio_base64": "A" * 2**23}}):
        gpu.recover()
        gpu.answer("/jam/next", body)
        response = await phone.get("next")
        assert response.headers["content-type"] == "application/json"
        assert response.content == json.dumps(body).encode()


@pytest.mark.parametrize("encoding", ["multipart", "json"])
async def test_a_body_just_under_32_mb_arrives_whole(stack, gpu, encoding):
    phone = await Phone.warm(stack, encoding=encoding)
    audio = bytes(range(256)) * 4096 * (31 if encoding == "multipart" else 23)
    gpu.answer("/jam/start", {"ok": True})
    ok(await phone.start(loop_audio=audio))
    assert gpu.calls("/jam/start")[0]["loop_audio"] == audio


async def test_a_missing_malformed_or_foreign_session_id_is_refused_on_every_route(
    stack, phone, gpu
):
    stranger = await stack.sign_in()
    gpu.heard.clear()
    for session_id, status in [("", 400), ("1 OR 1", 400), (phone.id, 404), (str(uuid4()), 404)]:
        for encoding in ENCODINGS:
            intruder = Phone(stranger, session_id, encoding)
            for route, fields in POST_ROUTES.items():
                assert "session_id" in refusal(await intruder.post(route, **fields), status)
        for route in ("next", "status"):
            assert "session_id" in refusal(await intruder.get(route), status)
    assert gpu.calls() == []
    assert (await phone.status())["billing_state"] == "active"


async def test_bad_input_is_refused_before_the_backend_and_costs_nothing(stack, phone, gpu):
    gpu.heard.clear()
    stack.clock.advance(20)
    for encoding in ENCODINGS:
        app = Phone(phone.user, phone.id, encoding)
        for field, value in [("bpm", "NaN"), ("bpm", 1e12), ("topk", -1), ("loop_audio", b"")]:
            assert field in refusal(await app.start(**{field: value}), 400, "INVALID_ARGUMENT")
        assert "chunk_index" in refusal(await app.post("consume"), 400)
        assert "keepalive" in refusal(await app.post("status", keepalive="perhaps"), 400)
    assert "timeout_seconds" in refusal(await phone.get("next", timeout_seconds="nan"), 400)

    broken = {"content-type": "multipart/form-data; boundary=x"}
    body = b'--x\r\nContent-Disposition: form-data; name="session_id"\r\n\r\n' + phone.id.encode()
    refusal(await phone.user.post("/jam/start", content=body, headers=broken), 400)
    refusal(await phone.start(loop_audio=bytes(33 * 2**20)), 413)

    assert gpu.calls() == []
    assert await phone.close() == 0
    assert await balance(phone.user) == 600


async def test_a_second_session_id_never_reaches_the_backend(stack, phone, gpu):
    victim = await Phone.warm(stack)
    gpu.heard.clear()
    refusal(await phone.post("stop", SESSION_ID=victim.id), 400)
    options = encoded("json", {"session_id": phone.id})
    refusal(await phone.user.post(f"/jam/stop?session_id={victim.id}", **options), 400)
    ok(await phone.post("stop", note=f"&session_id={victim.id}", Session_Id=phone.id))
    (call,) = gpu.calls()
    assert call.fields == [("session_id", phone.id), ("note", f"&session_id={victim.id}")]


@pytest.mark.settings(gpu_max_sessions=1)
async def test_a_session_that_is_not_active_is_not_served(stack, phone, gpu):
    async def assert_refused(app, state):
        before = len(gpu.calls())
        for route, fields in JAM_ROUTES.items():
            assert state in refusal(await app.post(route, **fields), 409, "SESSION_NOT_ACTIVE")
        refusal(await app.get("next"), 409, "SESSION_NOT_ACTIVE")
        assert (await app.keepalive())["billing_state"] == state
        assert len(gpu.calls()) == before

    waiting = await Phone.queued(stack)
    await assert_refused(waiting, "queued")
    await waiting.close()
    ok(await phone.start())
    await phone.close()
    await assert_refused(phone, "closed")


async def test_an_operator_lists_and_closes_sessions(stack, phone):
    sessions = stack.stub(SessionServiceStub)
    other = await Phone.warm(stack)
    stack.clock.advance(7)
    await phone.keepalive()

    request = sessions_pb2.CloseSessionRequest(session_id=phone.id)
    closed = (await sessions.CloseSession(request)).session
    assert (closed.state, closed.close_reason, closed.charged_milli, closed.settled) == (
        sessions_pb2.SESSION_STATE_CLOSED,
        sessions_pb2.CLOSE_REASON_CLIENT,
        7000,
        True,
    )
    assert (closed.closed_at.seconds - closed.created_at.seconds) == 7
    assert (await sessions.CloseSession(request)).session == closed
    with pytest.raises(NotFound):
        await sessions.CloseSession(sessions_pb2.CloseSessionRequest(session_id=str(uuid4())))

    async def listed(**filters):
        page = await sessions.ListSessions(sessions_pb2.ListSessionsRequest(**filters))
        return [session.session_id for session in page.sessions], page.next_cursor

    first, cursor = await listed(limit=1)
    assert first == [other.id]
    assert await listed(cursor=cursor) == ([phone.id], "")
    assert await listed(open_only=True) == ([other.id], "")
    assert await listed(user_id=phone.user.id) == ([phone.id], "")
