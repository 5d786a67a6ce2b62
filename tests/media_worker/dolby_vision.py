"""Makes footage in Dolby Vision profile 5, for which FFmpeg has no encoder.

Its picture is in IPT, not YCbCr, and each frame's metadata says how its values were squeezed.
"""

import re

import numpy as np

from tests.media_worker.footage import ffmpeg

SIDE, RATE, SCENE_FRAMES = 64, 10, 5
PLAIN, SQUEEZED = [(0, 1)] * 3, [(0.1, 0.6), (0.3, 0.5), (0.2, 0.5)]
_WHITE_NITS = 203
_BT709_TO_BT2020 = np.array(
    [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]
)
_BT2020_TO_LMS = np.array(
    [[0.4408, 0.5354, 0.0238], [0.1620, 0.7587, 0.0793], [0.0000, 0.0258, 0.9742]]
)
# As the metadata has them: in 8,192nds and in 16,384ths.
_IPT_TO_LMS = np.array([[8192, 799, 1681], [8192, -933, 1091], [8192, 267, -5545]])
_UNDO_CROSSTALK = np.array([[17081, -349, -349], [-349, 17081, -349], [-349, -349, 17081]])
_FRACTION_BITS = 23


def profile_5(path, *scenes):
    """A scene is a colour in linear BT.709, with white as 1, and a line for each of I, P and T.

    A line is the offset and the gain that turn a stored value into the true one.
    """
    raw, stream = path.with_suffix(".yuv"), path.with_suffix(".hevc")
    raw.write_bytes(b"".join(_frame(*scene) * SCENE_FRAMES for scene in scenes))
    ffmpeg(
        f"-f rawvideo -s {SIDE}x{SIDE} -r {RATE} -pix_fmt yuv420p10le -color_range pc -i {{}} "
        "-c:v libx265 -x265-params lossless=1:bframes=0:aud=1:log-level=none {}",
        *(raw, stream),
    )
    # An access unit delimiter begins each frame, and the metadata ends it.
    frames = re.split(rb"(?=\0\0\0\x01\x46\x01)", stream.read_bytes())[1:]
    stream.write_bytes(
        b"".join(f + _metadata(scenes[n // SCENE_FRAMES][1]) for n, f in enumerate(frames))
    )
    return ffmpeg(f"-r {RATE} -i {{}} -c copy {{}}", stream, path)


def _frame(colour, lines):
    light = np.linalg.inv(_UNDO_CROSSTALK / 16384) @ _BT2020_TO_LMS @ _BT709_TO_BT2020 @ colour
    power = (light * _WHITE_NITS / 10_000) ** (2610 / 16384)
    pq = ((3424 + 2413 * 32 * power) / (4096 + 2392 * 32 * power)) ** (2523 / 32)
    ipt = np.linalg.inv(_IPT_TO_LMS / 8192) @ pq + (0, 0.5, 0.5)
    offsets, gains = np.transpose(lines)
    stored = np.rint((ipt - offsets) / gains * 1023).astype("<u2")
    return np.repeat(stored, [SIDE**2, SIDE**2 // 4, SIDE**2 // 4]).tobytes()


def _metadata(lines):
    """One RPU, as a NAL unit."""
    header = _bits(2, 6) + _bits(18, 11) + _bits(0, 8) + "1000" + _golomb(_FRACTION_BITS) + "011"
    depths = _golomb(2) + _golomb(2) + _golomb(4) + "000001" + "10"
    # One piece for each component, which is a polynomial of the first order.
    pieces = "111" + 3 * ("1" + _bits(0, 10) + _bits(1023, 10)) + "11"
    curves = "".join("110" + _fixed(offset) + _fixed(gain) for offset, gain in lines)
    colour = [
        "11" + _golomb(1),
        *(_bits(value, 16) for value in _IPT_TO_LMS.flat),
        *(_bits(offset, 32) for offset in (0, 1 << 27, 1 << 27)),
        *(_bits(value, 16) for value in _UNDO_CROSSTALK.flat),
        _bits(0xFFFF, 16) + _bits(0, 64) + _bits(12, 5) + "100001",
        # The darkest and the brightest of the display that it was graded on: 0.005 and 4,000 nits.
        _bits(62, 12) + _bits(3696, 12) + _bits(42, 10) + "1",
    ]
    bits = header + depths + pieces + curves + "".join(colour)
    body = int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8))
    # FFmpeg does not verify the checksum.
    unit = b"\x19" + body + b"\xff\xff\xff\xff\x80"
    return b"\0\0\0\x01\x7c\x01" + re.sub(rb"\x00\x00(?=[\x00-\x03])", b"\0\0\x03", unit)


def _bits(value, count):
    return format(int(value) % (1 << count), f"0{count}b")


def _golomb(value):
    return format(value + 1, f"0{2 * (value + 1).bit_length() - 1}b")


def _fixed(value):
    whole, fraction = divmod(round(value * (1 << _FRACTION_BITS)), 1 << _FRACTION_BITS)
    return _golomb(2 * whole - 1 if whole > 0 else -2 * whole) + _bits(fraction, _FRACTION_BITS)
