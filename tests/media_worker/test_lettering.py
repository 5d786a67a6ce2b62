"""Captions in other scripts, drawn by FFmpeg on a machine that has no fonts of its own."""

import numpy as np
import pytest

from coinslot.media_worker.editor.editing.captions import Caption
from tests.media_worker.footage import video
from tests.media_worker.test_engine import rendered
from tests.stack import ok

pytestmark = pytest.mark.server

# The texts of a pair are equally long, so boxes would look the same.
PAIRS = [
    *(("这是字幕", "我們說話"), ("こんにちは", "カタカナだ"), ("안녕", "한국"), ("สวัสดี", "ขอบใจ")),
    *(("😀🎉", "🚀🍕"), ("👍🏽", "👋🏽"), ("مرحبا", "سلامة"), ("שלום", "תודה"), ("தமிழ்", "வணக்க")),
]


@pytest.fixture(autouse=True)
def no_machine_fonts(tmp_path, monkeypatch):
    (tmp_path / "fonts.conf").write_text("<fontconfig/>")
    monkeypatch.setenv("FONTCONFIG_FILE", str(tmp_path / "fonts.conf"))


async def test_each_script_is_drawn_and_a_line_without_spaces_fits_the_picture(sandbox, tmp_path):
    wide = [
        "这是一行很长的字幕它在竖屏上放不下所以要换行",
        "ข้อความนี้ยาวมากจนไม่พอดีกับหน้าจอแนวตั้งของโทรศัพท์",
    ]
    texts = [*(text for pair in PAIRS for text in pair), *wide]
    lines = [Caption(100 * n, 100 * n + 100, text) for n, text in enumerate(texts)]
    file = video(tmp_path / "black.mp4", 2, "360x480", colour="black")
    played = await rendered(sandbox, file, captions=lines)
    ink = {line.text: played.frame(line.start_ms / 1000 + 0.05)[..., 1] > 128 for line in lines}
    for first, second in PAIRS:
        assert min(ink[first].sum(), ink[second].sum()) > 20, first
        assert (ink[first] ^ ink[second]).sum() > 0.3 * ink[first].sum(), first
    for text in wide:
        rows, columns = np.nonzero(ink[text])
        assert 10 < columns.min() < columns.max() < 350
        assert np.ptp(rows) > 35


async def test_the_job_names_the_characters_that_no_font_has(project, start_worker):
    await start_worker()
    ok(await project.post("/captions", start_ms=0, end_ms=900, text="字幕 ❤️ 👩‍🚀 1️⃣ ᚠᚦᚱ ᚠ"), 201)
    job = await project.start("/exports", burn_captions=True)
    [warning] = (await job.reaches("completed"))["warnings"]
    assert warning.endswith(": ᚠ (U+16A0), ᚦ (U+16A6), ᚱ (U+16B1).")
    assert (await (await project.start("/exports")).reaches("completed"))["warnings"] == []
