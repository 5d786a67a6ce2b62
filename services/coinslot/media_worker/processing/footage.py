"""What a file of media holds, and the formats in which we accept one."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Literal, NamedTuple

from coinslot.media_worker.processing.framing import Size, standard_rate

AssetKind = Literal["image", "video", "audio"]

# Each format here holds its own media. Playlists and concat lists, which name other files,
# are formats of their own, and MP4's references to other files are off by default.
GUARDS = {
    "format_whitelist": "mov,matroska,avi,mp3,aac,wav,flac,ogg,caf,aiff,amr",
    "protocol_whitelist": "file",
}
FORMATS = "MP4, MOV, 3GP, WebM, MKV, AVI, M4A, MP3, AAC, WAV, FLAC, Ogg, CAF, AIFF or AMR"


@dataclass(frozen=True)
class Picture:
    stream: int
    # As it is shown: upright, with square pixels.
    width: int
    height: int
    frames_per_second: float
    # zscale's name for the transfer function, if the picture is HDR.
    hdr: str
    names_its_matrix: bool
    alpha: bool = False
    # The decoder to use, if FFmpeg's default would drop the transparency.
    decoder: str = ""

    @property
    def size(self) -> Size:
        return Size(self.width, self.height)


@dataclass(frozen=True)
class Footage:
    duration_ms: int
    picture: Picture | None
    sound_stream: int | None


class Source(NamedTuple):
    path: Path
    footage: Footage


def frame_rate(footages: list[Footage]) -> Fraction:
    """The standard rate nearest to that of the first clip with a picture."""
    return standard_rate(next((f.picture.frames_per_second for f in footages if f.picture), 30))
