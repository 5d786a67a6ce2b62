"""Makes footage for tests, and measures what comes back."""

import functools
import io
import subprocess
import wave

import av
import numpy as np

from coinslot.media_worker.processing.ffmpeg import executable
from coinslot.media_worker.processing.footage import Source
from coinslot.media_worker.processing.mix import with_mix
from coinslot.media_worker.processing.probe import probe
from tests.programs import program

VOICE_RATE = 22_050
H264 = "-c:v libx264 -preset ultrafast -pix_fmt yuv420p"


def ffmpeg(arguments, *files):
    """`arguments` is split at spaces, and each `{}` in it is the next of `files`."""
    paths = iter(files)
    words = [str(next(paths)) if word == "{}" else word for word in arguments.split()]
    done = subprocess.run([executable(), "-y", "-v", "error", *words], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return files[-1]


def joined(path, *recipes):
    """Recordings laid end to end, byte for byte."""
    path.write_bytes(b"".join(ffmpeg(f"{recipe} {{}}", path).read_bytes() for recipe in recipes))
    return path


async def source_of(sandbox, file):
    """A file as a job gets it."""
    return await with_mix(sandbox, Source(file, await probe(sandbox, file)))


def video(path, seconds=2, size="160x90", rate=30, colour="gray", options=H264):
    """One colour, and a tone of 440 Hz."""
    return ffmpeg(
        f"-f lavfi -i color={colour}:{size}:rate={rate}:d={seconds} "
        f"-f lavfi -i sine=440:sample_rate=48000:d={seconds} {options} {{}}",
        path,
    )


@functools.cache
def _spoken(text):
    command = [program("espeak-ng"), "-v", "en-us", "-s", "145", "--stdout", text]
    with wave.open(io.BytesIO(subprocess.check_output(command))) as file:
        assert file.getframerate() == VOICE_RATE
        return np.trim_zeros(np.frombuffer(file.readframes(file.getnframes()), np.int16))


def talk(path, *script, size="160x90"):
    """A video in which eSpeak says each text, and a number is so many seconds of room noise.

    Returns the milliseconds between which each text is said.
    """
    parts, spans, position = [], [], 0
    for item in script:
        said = isinstance(item, str)
        parts.append(_spoken(item) if said else np.zeros(round(item * VOICE_RATE), np.int16))
        if said:
            spans.append(
                tuple(n * 1000 // VOICE_RATE for n in (position, position + len(parts[-1])))
            )
        position += len(parts[-1])
    noise = np.random.default_rng(1).normal(0, 20, position)
    sound = path.with_suffix(".voice.wav")
    with wave.open(str(sound), "wb") as file:
        file.setparams((1, 2, VOICE_RATE, 0, "NONE", ""))
        file.writeframes((np.concatenate(parts) * 0.8 + noise).astype(np.int16).tobytes())
    picture = f"color=gray:{size}:rate=30:d={position / VOICE_RATE}"
    ffmpeg(f"-f lavfi -i {picture} -i {{}} {H264} {{}}", sound, path)
    return spans


class Played:
    """A file, decoded: `frames` in RGB with their `times`, and `sound` in mono at 48 kHz."""

    def __init__(self, path):
        self.frames, self.times, blocks = [], [], [np.zeros(0)]
        resampler = av.AudioResampler("s16", "mono", 48_000)
        with av.open(str(path)) as container:
            self.codecs = [stream.codec_context.name for stream in container.streams]
            self.seconds = (container.duration or 0) / av.time_base
            self.tags = dict(container.metadata)
            for frame in container.decode():
                if isinstance(frame, av.VideoFrame):
                    self.frames.append(frame.to_ndarray(format="rgb24"))
                    self.times.append(frame.time)
                    self.size = frame.width, frame.height
                    self.format = frame.format.name, frame.color_trc, frame.rotation
                else:
                    blocks += [block.to_ndarray()[0] for block in resampler.resample(frame)]
        self.sound = np.concatenate(blocks) / 32768

    def frame(self, seconds):
        return self.frames[np.searchsorted(self.times, seconds + 1e-6) - 1].astype(int)

    def _between(self, start, end):
        return self.sound[round(start * 48_000) : round(end * 48_000)]

    def level(self, start, end):
        return float(np.sqrt(np.mean(self._between(start, end) ** 2)))

    def pitch(self, start, end):
        return round(np.abs(np.fft.rfft(self._between(start, end))).argmax() / (end - start))

    def loud_steps(self):
        """For each hundredth of a second, whether there is a voice in it."""
        steps = self.sound[: len(self.sound) // 480 * 480].reshape(-1, 480)
        return steps.std(axis=1) > 0.01

    def longest_silence(self):
        loud = np.flatnonzero([True, *self.loud_steps(), True])
        return (np.diff(loud).max() - 1) / 100
