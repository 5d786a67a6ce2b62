"""The child that reads a file from end to end, and prints its `Footage` or why it is unusable."""

import dataclasses
import itertools
import json
import math
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Stream

from coinslot.media_worker import limits
from coinslot.media_worker.processing import ogg_chain, sound_survey
from coinslot.media_worker.processing.footage import FORMATS, Footage, Picture, SoundTrack
from coinslot.media_worker.processing.packets import (
    is_transport_stream,
    open_media,
    open_with_late_tracks,
    packets_of,
    video_of,
)
from coinslot.media_worker.processing.picture_survey import PictureSurvey
from coinslot.media_worker.processing.sound_decoder import UNTIMED, whole_track
from coinslot.media_worker.processing.sound_survey import SoundSurvey
from coinslot.media_worker.processing.stream_clock import StreamClock, clocks_of, origin_of

_HDR_TRANSFERS = {16: "smpte2084", 18: "arib-std-b67"}
_WEBM_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_UNSPECIFIED = 2
_MIN_MS = 100
# Writers round the length that they declare, and encoders pad.
_SLACK_SECONDS = 0.5
_PACKETS_TO_A_FRAME = 3000
# A picture that is out of step by less than a frame is left alone.
_MIN_DELAY_SECONDS = 0.04
_DAMAGED = "The file is cut short or damaged. Export it again, and upload all of it."
_UNSUPPORTED = "The file changes format midway, or uses a feature that we can't read. Convert it."
_SIZE = (
    f"The picture must be from {limits.MIN_SIDE} to {limits.MAX_SIDE} pixels a side, "
    f"and at most {limits.MAX_PIXELS:,} pixels in all."
)


class UnusableFile(Exception):
    pass


@dataclasses.dataclass
class _Extent:
    """What a stream really holds. A header can claim anything."""

    clock: StreamClock
    packets: int = 0
    start: float = math.inf
    end: float = -math.inf
    # Whether an edit list hides some packets.
    trimmed: bool = False
    # The first packet that is shown: its place in the file, and its time.
    first_shown: tuple[int | None, float] = (None, 0)

    @property
    def packets_per_second(self) -> float:
        return self.packets / max(self.end - self.start, 0.001)

    def add(self, packet: "av.Packet[Any]", start: float, end: float) -> None:
        if packet.is_discard:
            self.trimmed = True
            return
        if not self.packets:
            self.first_shown = packet.pos, start
        self.packets += 1
        self.start, self.end = min(self.start, start), max(self.end, end)


def read_footage(path: str) -> Footage:
    try:
        container = open_with_late_tracks(path)
    except av.FFmpegError:
        raise UnusableFile(
            f"The file is cut short, or is not video or audio in {FORMATS}."
        ) from None
    with container:
        video = video_of(container)
        # An iPhone adds a spatial track that nothing decodes.
        audio = [s for s in container.streams.audio if s.codec_context]
        if not video and not audio:
            raise UnusableFile("The file has neither picture nor sound.")
        if video and not video[0].codec_context:
            raise UnusableFile("The picture is in a codec that we can't decode.")
        if len(audio) > limits.MAX_SOUND_TRACKS:
            raise UnusableFile(f"The file has more than {limits.MAX_SOUND_TRACKS} sound tracks.")
        try:
            if links := ogg_chain.links_of(path, container):
                footage = _read_chain(path, links)
            else:
                footage = _read(path, container, video[0] if video else None, audio)
        except av.error.PatchWelcomeError:
            raise UnusableFile(_UNSUPPORTED) from None
        except av.FFmpegError:
            raise UnusableFile(_DAMAGED) from None
    if footage.duration_ms < _MIN_MS:
        raise UnusableFile(f"The file is a still image, or shorter than {_MIN_MS} ms.")
    return footage


def _read_chain(path: str, links: list[range]) -> Footage:
    tracks, duration_ms = list[SoundTrack](), 0
    for link in links:
        with ogg_chain.open_link(path, link) as part:
            if not part.streams.audio:
                raise UnusableFile(_UNSUPPORTED)
            footage = _read(path, part, None, [part.streams.audio[0]])
        tracks += footage.tracks
        duration_ms += footage.duration_ms
        _check_length(duration_ms / 1000)
    # A repair applies to the whole track, so every recording must need the same one.
    faults = {track.channel_fault for track in tracks}
    fault = faults.pop() if len(faults) == 1 else None
    track = dataclasses.replace(tracks[0], channel_fault=fault, irregular=True)
    return Footage(duration_ms, None, track.stream, (track,))


def _read(
    path: str, container: InputContainer, video: av.VideoStream | None, audio: list[av.AudioStream]
) -> Footage:
    extents = {index: _Extent(clock) for index, clock in clocks_of(container).items()}
    sounds = {
        s.index: SoundSurvey(container, s, extents[s.index].clock, alone=len(audio) == 1)
        for s in audio
    }
    frames = PictureSurvey(container)
    # Before the survey, whose decoding overwrites the stream's size with that of later frames.
    picture = _picture(path, video, frames) if video else None
    for packet in packets_of(container):
        index = packet.stream.index
        if packet.is_corrupt and _declares_its_length(container):
            raise UnusableFile(_DAMAGED)
        if not (span := extents[index].clock.span(packet)):
            continue
        _check_length(span[1])
        extents[index].add(packet, *span)
        if index in sounds:
            sounds[index].hear(packet, *span)
        elif video and index == video.index:
            frames.see(packet)

    usable = [s for index, s in sounds.items() if extents[index].packets and s.decoder.formats]
    if (audio and not usable) or (video and not extents[video.index].packets):
        raise UnusableFile(_DAMAGED)
    _check_whole(path, container, extents, video)
    _check_one_picture(container, extents)
    ends = [_sound_end(path, container, s, extents[s.stream.index]) for s in usable]
    if video and picture:
        extent = extents[video.index]
        delay = _delay(path, container, video, extent)
        ends.append(extent.end + (0 if is_transport_stream(container) else delay))
        picture = dataclasses.replace(
            picture,
            frames_per_second=extent.packets_per_second,
            interlaced=frames.interlaced,
            resizes=len(frames.sizes) > 1,
            delay_ms=round(delay * 1000),
            seekable=not is_transport_stream(container),
        )
    tracks = sound_survey.sound_tracks(usable)
    duration_ms = _duration_ms(container, max(ends))
    return Footage(duration_ms, picture, tracks[0].stream if tracks else None, tracks)


def _check_length(seconds: float) -> None:
    if seconds * 1000 > limits.MAX_PROJECT_MS:
        raise UnusableFile(f"The file is longer than {limits.MAX_PROJECT_HOURS} hours.")


def _duration_ms(container: InputContainer, seconds: float) -> int:
    declared = (container.duration or 0) / av.time_base
    # The last packet of sound is padded to its full size.
    if declared and 0 < seconds - declared < 0.1:
        seconds = declared
    _check_length(seconds)
    return round(seconds * 1000)


def _check_whole(
    path: str, container: InputContainer, extents: dict[int, _Extent], video: Stream | None
) -> None:
    """Refuse a file that ends well before it says that it does."""
    declared = (container.duration or 0) / av.time_base
    end = origin_of(container) + max(extent.end for extent in extents.values())
    # The last frame may not say how long it lasts.
    slack = max(_SLACK_SECONDS, 1 / extents[video.index].packets_per_second if video else 0)
    ends_early = _declares_its_length(container) and declared > end + slack
    if ends_early and not _has_every_listed_packet(path, container):
        raise UnusableFile(_DAMAGED)


def _check_one_picture(container: InputContainer, extents: dict[int, _Extent]) -> None:
    """Refuse joined recordings whose picture goes on in another stream, which would be lost."""
    pictures = [extents[stream.index] for stream in video_of(container)]
    if is_transport_stream(container) and any(
        other.packets and other.start > pictures[0].end - _SLACK_SECONDS for other in pictures[1:]
    ):
        raise UnusableFile(_UNSUPPORTED)


def _has_every_listed_packet(path: str, container: InputContainer) -> bool:
    """An MP4's edit list may outlast its packets, but its index says where each one is stored."""
    streams: list[Stream] = [*container.streams.video, *container.streams.audio]
    # The header of a fragmented MP4 does not count the packets.
    if not _is_mp4(container) or not all(stream.frames for stream in streams):
        return False
    size = Path(path).stat().st_size
    return all(entry.pos + entry.size <= size for s in streams for entry in s.index_entries)


def _sound_end(path: str, container: InputContainer, survey: SoundSurvey, extent: _Extent) -> float:
    if container.format.name not in UNTIMED or len(survey.decoder.formats) == 1:
        return extent.end
    seconds = 0.0
    for first, block in whole_track(path, survey.stream.index, sound_survey.RATE):
        _check_length(seconds := (first + len(block)) / sound_survey.RATE)
    return seconds


def _delay(path: str, container: InputContainer, video: Stream, extent: _Extent) -> float:
    """How many seconds too early FFmpeg's command shows the picture."""
    if is_transport_stream(container):
        # It starts the clock at the first stream that it is asked for.
        return float((video.start_time or 0) * (video.time_base or 0)) - origin_of(container)
    if not (_is_mp4(container) and extent.trimmed):
        return 0
    # It moves the first frame that an edit list shows to the edit's start, even if the edit starts
    # well before that frame. Its simple reading of edit lists keeps the frames' true times.
    position, shown_at = extent.first_shown
    with open_media(path, advanced_editlist="0") as simple:
        for packet in packets_of(simple, video.index):
            if packet.pos == position and packet.pts is not None:
                delay = float(packet.pts * packet.time_base) - origin_of(container) - shown_at
                return delay if delay >= _MIN_DELAY_SECONDS else 0
    return 0


def _is_mp4(container: InputContainer) -> bool:
    return container.format.name.startswith("mov")


def _declares_its_length(container: InputContainer) -> bool:
    """For the other formats FFmpeg guesses, from the bit rate or the size of the file."""
    return container.format.name.startswith(("mov", "matroska", "avi", "flac"))


def _picture(path: str, stream: av.VideoStream, survey: PictureSurvey) -> Picture:
    """What the header and the first frame say."""
    context = stream.codec_context
    width, height = round(context.width * (stream.sample_aspect_ratio or 1)), context.height
    if (
        not limits.MIN_SIDE <= min(width, height) <= max(width, height) <= limits.MAX_SIDE
        or width * height > limits.MAX_PIXELS
    ):
        raise UnusableFile(_SIZE)
    frame = _first_frame(path, stream.index)
    survey.note(frame)
    if round(frame.rotation / 90) % 2:
        width, height = height, width
    tags = {name.lower(): value for name, value in stream.metadata.items()}
    decoder = _WEBM_ALPHA.get(context.name, "") if tags.get("alpha_mode") == "1" else ""
    return Picture(
        stream=stream.index,
        width=width,
        height=height,
        frames_per_second=0,
        hdr=_HDR_TRANSFERS.get(context.color_trc, ""),
        names_its_matrix=context.colorspace != _UNSPECIFIED,
        alpha=bool(decoder) or any(part.is_alpha for part in frame.format.components),
        decoder=decoder,
        dolby_vision="convert" if _is_dolby_vision_alone(frame) else "",
    )


def _is_dolby_vision_alone(frame: av.VideoFrame) -> bool:
    """Whether it is profile 5. FFmpeg's `AVDOVIMetadata` begins with its header's offset."""
    if (metadata := frame.side_data.get("DOVI_METADATA")) is None:
        return False
    [offset] = struct.unpack_from("N", metadata)
    rpu_profile, full_range = struct.unpack_from("4xB5xB", metadata, offset)
    return bool(full_range) and not rpu_profile


def _first_frame(path: str, index: int) -> Any:
    with open_media(path) as container:
        for frame in _frames(container, index):
            return frame
    raise UnusableFile(_DAMAGED)


def _frames(container: InputContainer, index: int) -> Iterator[object]:
    for packet in itertools.islice(packets_of(container, index), _PACKETS_TO_A_FRAME):
        try:
            yield from packet.decode()
        except av.InvalidDataError:
            # A recording may begin between two key frames.
            continue


if __name__ == "__main__":
    try:
        json.dump(dataclasses.asdict(read_footage(sys.argv[1])), sys.stdout)
    except UnusableFile as refusal:
        json.dump({"refused": str(refusal)}, sys.stdout)
