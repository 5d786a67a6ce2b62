import base64
import json
from contextlib import suppress
from urllib.parse import urlencode
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coinslot.api.session.v1 import forms_pb2
from coinslot.chassis.errors import Invalid
from coinslot.session_proxy.jam import forms

ID = "0b0e9c5a-7f0d-4c57-9a39-5d1c1e7e7abc"
OTHER_ID = "1c1fad6b-7f0d-4c57-9a39-5d1c1e7e7abc"
AUDIO = b"RIFF\xff\xfb\xfe\r\n--b \n\n" + bytes(range(256))
BASE64 = base64.b64encode(AUDIO).decode()
FORM, JSON, MULTIPART = (
    "application/x-www-form-urlencoded",
    "application/json",
    "multipart/form-data; boundary=bb",
)
FIELDS = {"styles": "café, dub", "session_id": ID}


def multipart(*parts, eol=b"\r\n"):
    lines = []
    for disposition, data in parts:
        data = data if isinstance(data, bytes) else data.encode()
        lines += [b"--bb", f"Content-Disposition: form-data; {disposition}".encode(), b"", data]
    return eol.join([*lines, b"--bb--", b""])


PARTS = [(f'name="{name}"', value) for name, value in FIELDS.items()]


def parse(body, content_type=FORM, kind=forms_pb2.UpdateForm, query=""):
    return forms.parse(
        kind, query, content_type, body if isinstance(body, bytes) else body.encode()
    )


def start(**fields):
    body = json.dumps({"session_id": ID, "bpm": 120, "loop_audio": BASE64} | fields)
    return dict(parse(body, JSON, forms_pb2.StartForm).fields)


@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        (FORM, urlencode(FIELDS)),
        (FORM, urlencode(FIELDS) + "\r\n"),
        (FORM, f"styles=café, dub&&session_id={ID}&bpm=&topk=+"),
        (FORM, f"Styles=café, dub&SESSION_ID=+{ID.upper()}+"),
        (FORM, urlencode(FIELDS) + f"&session_id={ID.upper()}"),
        (f"{FORM}; charset=ISO-8859-1", urlencode(FIELDS, encoding="latin-1")),
        ("", urlencode(FIELDS)),
        (JSON, json.dumps(FIELDS | {"bpm": None, "topk": ""})),
        (JSON, json.dumps(FIELDS | {"styles": ["café", " dub"]})),
        ("Application/JSON; Charset=UTF-8", json.dumps(FIELDS, ensure_ascii=False)),
        (JSON, json.dumps(FIELDS).encode("utf-8-sig")),
        (JSON, json.dumps(FIELDS).encode("utf-16")),
        (FORM, json.dumps(FIELDS)),
        ("text/plain", "\n" + json.dumps(FIELDS, indent=2)),
        ("", json.dumps(FIELDS)),
        (MULTIPART, multipart(*PARTS)),
        ('Multipart/Form-Data; charset=utf-8; BOUNDARY="bb"', multipart(*PARTS)),
        (MULTIPART, multipart(*PARTS, eol=b"\n")),
        (MULTIPART, multipart(*PARTS, ('name="extra"; filename=""', ""))),
        (MULTIPART, multipart(PARTS[0], ('name=session_id; filename="blob"', ID))),
        ("multipart/form-data", multipart(*PARTS)),
        ("", multipart(*PARTS)),
    ],
)
def test_ordinary_variants_of_a_body_mean_the_same(content_type, body):
    assert parse(body, content_type) == forms.Form(UUID(ID), [("styles", "café, dub")])


def test_a_posts_query_string_counts_too():
    assert parse("topk=3", query=f"session_id={ID}") == forms.Form(UUID(ID), [("topk", "3")])


@pytest.mark.parametrize("eol", [b"\r\n", b"\n"])
@pytest.mark.parametrize("filename", ['; filename="my loop.wav"', ""])
def test_a_file_arrives_byte_for_byte(eol, filename):
    body = multipart((f'name="loop_audio"{filename}', AUDIO), *PARTS, eol=eol)
    upload = dict(parse(body, MULTIPART, forms_pb2.ReseedForm).fields)["loop_audio"]
    assert (upload.data, upload.filename) == (
        AUDIO,
        "my loop.wav" if filename else "loop_audio.wav",
    )


@pytest.mark.parametrize(
    "text",
    [
        BASE64,
        BASE64.rstrip("="),
        base64.urlsafe_b64encode(AUDIO).decode(),
        base64.encodebytes(AUDIO).decode(),
        f"data:audio/wav;base64,{BASE64}",
    ],
)
def test_audio_may_be_any_common_kind_of_base64(text):
    assert start(loop_audio=text)["loop_audio"].data == AUDIO


@pytest.mark.parametrize("shift", ["", "a", "aa"])
def test_a_long_escaped_value_is_not_cut_inside_an_escape(shift):
    text = shift + "/" * 100_000
    assert dict(parse(urlencode({"session_id": ID, "x": text})).fields) == {"x": text}


def test_numbers_reach_the_backend_in_a_form_that_it_parses():
    fields = start(bpm=92.5, topk=40.0, temperature=" 1e0 ", style_weights=[1, 0.5])
    del fields["loop_audio"]
    assert fields == {"bpm": "92.5", "topk": "40", "temperature": "1e0", "style_weights": "1,0.5"}


def test_unknown_fields_are_kept_as_they_came():
    assert parse(f"Mood=a&session_id={ID}&Mood=b+").fields == [("Mood", "a"), ("Mood", "b ")]
    fields = start(on=True, weights=[1, 2], nested={"a": None})
    assert [fields[k] for k in ("on", "weights", "nested")] == ["true", "[1, 2]", '{"a": null}']


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("session_id", None),
        ("session_id", "12345"),
        ("session_id", f"{ID}\0"),
        ("session_id", [ID, OTHER_ID]),
        ("loop_audio", ""),
        ("loop_audio", "not base64!"),
        ("bpm", None),
        ("bpm", float("nan")),
        ("bpm", "inf"),
        ("bpm", "1e999"),
        ("bpm", 0),
        ("bpm", -120),
        ("bpm", 1e9),
        ("bpm", True),
        ("bpm", "fast"),
        ("topk", 1.5),
        ("topk", 10**12),
        ("bars_per_chunk", 0),
        ("bars_per_chunk", 61),
        ("temperature", float("inf")),
        ("style_weights", "1,nan"),
        ("style_weights", "1e99"),
        pytest.param("styles", "x" * 4001, id="styles-long"),
        pytest.param("extra", "x" * (forms.MAX_TEXT_BYTES + 1), id="extra-long"),
    ],
)
def test_a_bad_value_is_refused_by_name(field, value):
    with pytest.raises(Invalid, match=field):
        start(**{field: value})


@pytest.mark.parametrize(
    ("content_type", "body", "complaint"),
    [
        (FORM, f"session_id={ID}&session_id={OTHER_ID}", "session_id was sent twice"),
        (FORM, f"session_id={ID}&+Session%5FID={OTHER_ID}", "session_id was sent twice"),
        (JSON, json.dumps({"session_id": ID, 'x"; name="session_id': OTHER_ID}), "name must"),
        (JSON, json.dumps({"session_id": ID, "x\r\ny": 1}), "name must"),
        (JSON, json.dumps({"session_id": ID, "\ud800": 1}), "name must"),
        (JSON, json.dumps({"session_id": ID, "x": "\ud800"}), "not valid JSON"),
        (JSON, '{"session_id": ', "not valid JSON"),
        (JSON, "[]", "must be an object"),
        pytest.param(JSON, "[" * 100_000, "not valid JSON", id="deep"),
        pytest.param(JSON, "[" + "0," * 200_000 + "0]", "up to 100000 values", id="wide"),
        pytest.param(FORM, "a=1&" * 300, "up to 256 fields", id="many"),
        pytest.param(MULTIPART, multipart(*PARTS * 150), "up to 256 fields", id="many parts"),
        pytest.param(MULTIPART, "--bb\n" + "\n--bb\nx" * 300, "up to 256", id="false boundaries"),
        (FORM, f"session_id={ID}&styles=%ff", "styles is not utf-8"),
        (f"{FORM}; charset=punycode", f"session_id={ID}", "charset"),
        (MULTIPART, multipart(*PARTS)[:-12], "ends before"),
        (MULTIPART, "nonsense", "multipart"),
        (MULTIPART, multipart(("", ID)), "no name"),
        ("multipart/form-data", "nonsense", "no boundary"),
        ("", "", "session_id"),
    ],
)
def test_a_bad_body_is_refused_with_the_reason(content_type, body, complaint):
    with pytest.raises(Invalid, match=complaint):
        parse(body, content_type)


@given(
    body=st.sampled_from(
        [urlencode(FIELDS).encode(), json.dumps(FIELDS).encode(), multipart(*PARTS)]
    ),
    content_type=st.sampled_from([FORM, JSON, MULTIPART])
    | st.text().map(f"{FORM}; charset=".__add__),
    where=st.integers(0, 200),
    damage=st.binary(max_size=8),
)
def test_a_damaged_body_is_refused_or_has_just_one_session_id(body, content_type, where, damage):
    with suppress(Invalid):
        form = parse(body[:where] + damage + body[where + 1 :], content_type)
        assert "session_id" not in [name.lower() for name, _ in form.fields]
