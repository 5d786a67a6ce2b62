"""Finds the sound tracks that add nothing: another encoding of a track, or a part of a mix.

In doubt a track is kept, since a doubled sound does less harm than a lost voice.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

RATE = 8000
# A row for each short stretch of a track, in mono. All tracks have the same stretches.
Windows = NDArray[np.float32]

# Encoders delay a sound by different amounts.
_MAX_LAG = RATE * 60 // 1000
# A voice that is fainter than this in another track has only leaked into that microphone.
_MIN_GAIN = 0.5
# A likeness is no accident if it is this many standard errors, or this close.
_MIN_SCORE, _CLOSE_CORRELATION = 5, 0.7
_BANDS = 20
# A band stands out if it has this many times the other track's power, and can be heard.
_STANDS_OUT = 3
_AUDIBLE_SHARE, _AUDIBLE_POWER = 0.02, 1e-6
# The share of windows that may stand out by chance.
_CHANCE = 0.002


class _Spectra:
    def __init__(self, windows: Windows) -> None:
        taper = np.hanning(windows.shape[1]).astype(np.float32)
        # Scaled so that a row's powers add up to the window's mean square.
        scale = np.float32(np.sqrt(2 / (len(taper) * np.sum(taper**2))))
        self.values = np.fft.rfft(windows * taper) * scale
        self.values[:, :2] = 0
        self.powers = np.abs(self.values) ** 2
        self.total = float(self.powers.sum())
        edges = np.linspace(0, self.powers.shape[1], _BANDS, endpoint=False).astype(int)
        self.bands = np.add.reduceat(self.powers, edges, axis=1)


def distinct(tracks: Sequence[Windows]) -> list[int]:
    """The indexes of the tracks to mix. Of two that are alike, the earlier is kept."""
    spectra = [_Spectra(track) for track in tracks]
    kept = list(range(len(tracks)))
    for index in reversed(range(len(tracks))):
        if any(_contains(spectra[other], spectra[index]) for other in kept if other != index):
            kept.remove(index)
    return kept


def _contains(whole: _Spectra, part: _Spectra) -> bool:
    """Whether the part's waveform is in the whole, and the part is nowhere much louder."""
    if not part.total or not whole.total:
        return False
    by_lag = np.fft.irfft((whole.values * part.values.conj()).sum(axis=0))
    shared = np.abs(np.roll(by_lag, _MAX_LAG)[: 2 * _MAX_LAG]).max() * len(by_lag) / 2
    gain = shared / part.total
    by_chance = np.sqrt(np.sum(whole.powers * part.powers))
    close = shared > _CLOSE_CORRELATION * np.sqrt(whole.total * part.total)
    if gain < _MIN_GAIN or not (close or shared > _MIN_SCORE * by_chance):
        return False
    floor = np.maximum(_AUDIBLE_SHARE * part.bands.sum(axis=1, keepdims=True), _AUDIBLE_POWER)
    stands_out = (part.bands > floor) & (gain**2 * part.bands > _STANDS_OUT * whole.bands)
    # A sound that starts or stops at a window's edge stands out there, if one track lags.
    return bool(stands_out.any(axis=1).sum() <= _CHANCE * len(stands_out) + 1)
