"""What a file of media holds, and the formats in which we accept one."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Literal, NamedTuple

from coinslot.media_worker.processing.framing import Size, standard_rate

AssetKind = Literal["image", "video", "audio"]
# The channels are in opposite phase, or one of them is silent.
ChannelFault = Literal["opposed", "one_sided"]

# Each format here holds its own media. Playlists and concat lists, which name other files,
# are formats of their own, and MP4's references to other files are off by default.
GUARDS = {
    "format_whitelist": "mov,matroska,avi,mpegts,mp3,aac,wav,flac,ogg,caf,aiff,amr",
    "protocol_whitelist": "file",
}
FORMATS = "MP4, MOV, 3GP, WebM, MKV, AVI, MTS, M4A, MP3, AAC, WAV, FLAC, Ogg, CAF, AIFF or AMR"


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
    interlaced: bool = False
    # Whether the frames' size changes midway.
    resizes: bool = False
    # What to add to FFmpeg's times for the frames, to put them in step with the sound.
    delay_ms: int = 0
    # False if a seek may land after the key frame that is needed.
    seekable: bool = True
    # For Dolby Vision that has no ordinary picture under its metadata, as profile 5 has none.
    dolby_vision: Literal["", "convert", "no_driver"] = ""

    @property
    def size(self) -> Size:
        return Size(self.width, self.height)


@dataclass(frozen=True)
class SoundTrack:
    stream: int
    channels: int = 0
    language: str = ""
    title: str = ""
    by_default: bool = True
    channel_fault: ChannelFault | None = None
    # Whether FFmpeg's command would mistime the track, as it does when the format changes midway.
    irregular: bool = False


@dataclass(frozen=True)
class Footage:
    """It is stored as JSON with clips, assets and jobs, so a new field needs a default."""

    duration_ms: int
    picture: Picture | None
    # The first sound track.
    sound_stream: int | None
    # Empty if the first release probed the file: it knew only `sound_stream`.
    sound_tracks: tuple[SoundTrack, ...] = ()
    # The streams that the user chose to hear. Empty for the default.
    chosen_streams: tuple[int, ...] = ()

    @property
    def tracks(self) -> tuple[SoundTrack, ...]:
        if self.sound_tracks or self.sound_stream is None:
            return self.sound_tracks
        return (SoundTrack(self.sound_stream),)

    @property
    def heard(self) -> list[SoundTrack]:
        if self.chosen_streams:
            return [track for track in self.tracks if track.stream in self.chosen_streams]
        return [track for track in self.tracks if track.by_default]


class Source(NamedTuple):
    path: Path
    footage: Footage
    # The file that `mix.with_mix` wrote, which is heard in place of the source's own tracks.
    mix: Path | None = None

    @property
    def sound(self) -> tuple[Path, int]:
        """The file and the stream to hear. The footage must have sound."""
        return (self.mix, 0) if self.mix else (self.path, self.footage.heard[0].stream)


def frame_rate(footages: list[Footage]) -> Fraction:
    """The standard rate nearest to that of the first clip with a picture."""
    return standard_rate(next((f.picture.frames_per_second for f in footages if f.picture), 30))
