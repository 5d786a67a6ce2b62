import contextlib
import io
import wave

import numpy as np
import pytest
import soundfile

from coinslot.chassis.errors import SetupError
from coinslot.cli.demo_audio import MAX_LOOP_BYTES, Recording, default_loop, read_loop


def chunk(*samples, rate=8000):
    file = io.BytesIO()
    soundfile.write(file, np.array([[s, -s] for s in samples], np.int16), rate, format="WAV")
    return file.getvalue()


@pytest.mark.parametrize(("bpm", "frames"), [(120, 176_400), (92.5, 228_843), (400, 52_920)])
def test_the_default_loop_is_two_audible_bars_that_do_not_clip(bpm, frames):
    samples, rate = soundfile.read(io.BytesIO(default_loop(bpm)))
    assert (len(samples), rate) == (frames, 44_100)
    assert np.abs(samples).max() == pytest.approx(0.9, abs=0.001)
    assert np.sqrt(np.mean(samples**2)) > 0.1


def test_a_loop_is_read_as_it_is(tmp_path):
    (tmp_path / "loop.flac").write_bytes(b"any format")
    assert read_loop(tmp_path / "loop.flac") == b"any format"


@pytest.mark.parametrize(
    ("size", "reason"), [(None, "No such file"), (0, "is empty"), (MAX_LOOP_BYTES + 1, "too large")]
)
def test_an_unusable_loop_is_one_line_that_names_it(tmp_path, size, reason):
    path = tmp_path / "loop.wav"
    if size is not None:
        path.write_bytes(bytes(size))
    with pytest.raises(SetupError, match=rf"loop\.wav.* {reason}"):
        read_loop(path)


def test_chunks_are_joined_sample_for_sample(tmp_path):
    with contextlib.closing(Recording(tmp_path / "jam.wav")) as recording:
        recording.append(chunk(1, 2, 3))
        recording.append(chunk(4))
    samples, rate = soundfile.read(tmp_path / "jam.wav", dtype="int16")
    assert samples.tolist() == [[1, -1], [2, -2], [3, -3], [4, -4]]
    assert (rate, recording.seconds) == (8000, pytest.approx(4 / 8000))


def test_nothing_on_disk_changes_until_a_chunk_arrives(tmp_path):
    (tmp_path / "earlier.wav").write_bytes(b"an earlier jam")
    Recording(tmp_path / "earlier.wav").close()
    Recording(tmp_path / "new.wav").close()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"an earlier jam"]


@pytest.mark.parametrize(("name", "reason"), [("no/jam.wav", "No such file"), ("", "a directory")])
def test_an_unwritable_output_is_found_out_at_once(tmp_path, name, reason):
    with pytest.raises(SetupError, match=f"Cannot write .*{reason}"):
        Recording(tmp_path / name)


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (b"", "not a PCM WAV"),
        (b"not audio at all", "not a PCM WAV"),
        (chunk(3, rate=9000), "format"),
    ],
    ids=["empty", "junk", "another rate"],
)
def test_a_bad_chunk_leaves_what_came_before_it_playable(tmp_path, bad, reason):
    with contextlib.closing(Recording(tmp_path / "jam.wav")) as recording:
        recording.append(chunk(1, 2))
        with pytest.raises(SetupError, match=reason):
            recording.append(bad)
    with wave.open(str(tmp_path / "jam.wav")) as wav:
        assert wav.getnframes() == 2
