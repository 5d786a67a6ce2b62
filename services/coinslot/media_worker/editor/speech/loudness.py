"""How loud a recording is, in steps of a hundredth of a second."""

import numpy as np
from numpy.typing import NDArray

RATE = 16_000
STEP_MS = 10
STEP = RATE * STEP_MS // 1000

Samples = NDArray[np.int16]
Levels = NDArray[np.float32]


def levels(samples: Samples) -> Levels:
    """Each step's level, in decibels of full scale."""
    steps = samples[: len(samples) // STEP * STEP].reshape(-1, STEP).astype(np.float32) / 32768
    return np.asarray(10 * np.log10(steps.var(axis=1) + 1e-9), np.float32)


def quietest_step(window: Levels) -> int:
    """The middle of the quietest half second."""
    width = 500 // STEP_MS
    return int(np.convolve(window, np.ones(width), "valid").argmin()) + width // 2
