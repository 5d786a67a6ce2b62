"""The catalog's tasks, input and prices, and the reading of replies. No servers."""

import base64
import json
import random
import subprocess
import sys
from decimal import Decimal
from typing import get_args
from uuid import uuid4

import pytest

from coinslot.catalog import load
from coinslot.catalog.tasks import Task
from coinslot.chassis.errors import Invalid, SetupError
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.remote import inputs
from coinslot.media_worker.remote.servers.connection import Connection
from coinslot.media_worker.remote.servers.interface import progress_in
from coinslot.media_worker.remote.servers.registry import SERVERS
from coinslot.media_worker.remote.spool import Spool

RESTYLE = {
    "kind": "cog",
    "url": "http://127.0.0.1:5000",
    "unit": "credits",
    "per_call": 4,
    "fields": ["prompt", "image", "count", "size"],
    "input": {"steps": 20},
    "price_factors": {"count": {"max": 4}, "size": {"large": Decimal("2.5"), "small": 1}},
}
HEAD = 'modules = []\ndefault_tier = "a"\nunits.credits.label = "c"\ntiers.a.rank = 0\n[tasks.t]\n'
COG = 'kind = "cog"\nurl = "http://cog:5000"\nunit = "credits"\n'


def check(given, **changes):
    return inputs.check(Task(**RESTYLE | changes), given)


def loaded(tmp_path, task):
    (tmp_path / "c.toml").write_text(HEAD + task)
    return load(tmp_path / "c.toml")


def test_the_catalog_and_the_registry_have_the_same_kinds():
    assert set(get_args(Task.model_fields["kind"].annotation)) == set(SERVERS)


def test_both_roles_load_without_the_media_packages():
    blocked = "av PIL pillow_heif numpy imageio_ffmpeg faster_whisper any_llm yt_dlp boto3"
    script = f"""
import sys
sys.modules.update(dict.fromkeys({blocked.split()}))
import coinslot.media_worker.app, coinslot.media_worker.worker.app
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_a_vendors_task_needs_only_its_model_and_tiers_get_storage(tmp_path):
    task = 'kind = " FAL"\nmodel = "a/b/c"\nunit = "credits"\nper_call = 1\ninput.cfg = [7.5]'
    catalog = loaded(tmp_path, task)
    task = catalog.tasks["t"]
    assert (task.url, task.key_env) == ("https://queue.fal.run", "FAL_KEY")
    assert json.dumps(task.input) == '{"cfg": [7.5]}'
    assert (catalog.tiers["a"].storage, catalog.runs_jobs, catalog.warnings) == (10**9, True, [])


@pytest.mark.parametrize(
    ("task", "mistake"),
    [
        (COG, "tasks.t: needs one price"),
        (COG + "per_call = 1\nper_second = 1\nmax_seconds = 1", "needs one price"),
        (COG + "per_second = 1", "tasks.t.max_seconds"),
        (COG + "per_call = -1", "tasks.t.per_call"),
        (COG + 'per_call = 1\nrequires = "hd"', "no switch named hd"),
        (COG + 'per_call = 1\nfiles = ["a"]', "a is not in fields"),
        (COG + "per_call = 1\nprice_factors.n.max = 2", "price_factors.n: is in neither"),
        (COG + 'per_call = 1\nfields = ["n"]\nprice_factors.n.max = 2.5', "whole number"),
        (COG + "per_call = 1\ninput.n = 3\nprice_factors.n.max = 2", "input.n: must be a whole"),
        (COG + "per_call = 1\ninput.when = 2026-01-01", "tasks.t.input: must hold no date"),
        (COG.replace("http://", "ftp://") + "per_call = 1", "tasks.t.url"),
        (COG.replace('"credits"', '"coins"') + "per_call = 1", "no unit named coins"),
        ('kind = "replicate"\nunit = "credits"\nper_call = 1', "tasks.t.model"),
    ],
)
def test_a_mistake_in_a_task_is_named(tmp_path, task, mistake):
    with pytest.raises(SetupError, match=mistake):
        loaded(tmp_path, task)


def test_factors_multiply_and_the_server_is_sent_what_was_priced():
    checked = check({"count": 3.0, "size": " Large"})
    assert (checked.factor, checked.values) == (7.5, {"count": 3, "size": "large", "steps": 20})
    checked = check({"size": None})
    assert (checked.factor, checked.values) == (1, {"count": 1, "size": "small", "steps": 20})
    assert check({"count": 1}, input={"count": 4}).factor == 4
    by_number = {"price_factors": {"size": {"720": 1, "1080": 2}}}
    assert check({"size": 1080.0}, **by_number).factor == 2
    with pytest.raises(Invalid, match=r"input\.size must be one of 720, 1080"):
        check({}, **by_number)


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("count", [5, 0, -1, 1.5, 1e300, "2", True, [1], {}]),
        ("size", ["huge", "", 1, True, ["small"], {"small": 1}]),
        ("steps", [1, None]),
        ("image", ["http://a/b", " \tHT\nTPS://a", "s3://b/k", "file:/a", "//a/b", "data:,a"]),
        ("image", [["gs://a/b"], {"url": "https://a"}, {"asset_id": "7"}, {"asset_id": None}]),
    ],
)
def test_a_bad_value_is_refused_by_its_fields_name(field, values):
    for value in values:
        with pytest.raises(Invalid, match=rf"^input\.{field}\b"):
            check({field: value})


def test_text_stays_text_and_listed_files_must_be_assets():
    for prompt in ("style: ink", "see https://a.example", "data: a chart, in ink", "file: a cat"):
        assert check({"prompt": prompt}).values["prompt"] == prompt
    asset_id = uuid4()
    given = {"prompt": "https://a.example as a logo", "image": [{"asset_id": f" {asset_id}"}]}
    assert check(given, files=["image"]).assets == {("image", 0): asset_id}
    with pytest.raises(Invalid, match=r"input\.image must be a file"):
        check({"image": "cat.png"}, files=["image"])
    with pytest.raises(Invalid, match="at most 50 files"):
        check({"image": given["image"] * 51})


def test_progress_is_the_last_line_of_a_progress_bar():
    assert (
        progress_in(" 10%|#   | 1/10\rsteps:  30%|### | 3/10 [00:01]\nusing 80% of VRAM\n") == 0.3
    )
    assert (progress_in("25%\n50%\n"), progress_in("hello"), progress_in(None)) == (0.5, 0, 0)


def test_replicates_token_goes_only_to_its_own_files():
    task = Task(**RESTYLE | {"kind": "replicate", "model": "a/b"})
    headers = SERVERS["replicate"](Connection(task, None, "token")).download_headers
    assert headers("https://a.replicate.delivery/x") == {"authorization": "Bearer token"}
    for url in (
        "http://replicate.delivery/x",
        "https://notreplicate.delivery/",
        "https://a.example",
    ):
        assert headers(url) == {}


async def test_data_urls_become_files_however_the_json_is_cut_or_escaped(tmp_path):
    rng = random.Random(1)

    async def cut(text, most):
        while text:
            size = rng.randint(1, most)
            yield text[:size]
            text = text[size:]

    for round_number in range(40):
        contents = [rng.randbytes(rng.randint(0, 120)) for _ in range(2)]
        encode = rng.choice([base64.b64encode, base64.encodebytes])
        urls = [f"data:image/png;base64,{encode(content).decode()}" for content in contents]
        quoted = 'say "data:a/b;base64,AAAA" \\'
        text = json.dumps({"a": urls[0], "text": quoted, "b": [urls[1], float("nan")]})
        if round_number % 2:
            text = text.replace("/", "\\/").replace("+", "\\u002B").replace("=", "\\u003d")
        spool = Spool(Scratch(tmp_path, 0), 1000)
        value = await spool.read_json(cut(text.encode(), rng.choice([3, 50, 5000])))
        files = [value["a"], value["b"][0]]
        assert [file.path.read_bytes() for file in files] == contents
        assert (files[0].content_type, value["text"], value["b"][1]) == ("image/png", quoted, None)
        await spool.clear()
    assert list(tmp_path.iterdir()) == []
