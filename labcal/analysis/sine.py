"""The four-parameter sine fit of IEEE 1241."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labcal.arrays import Floats

_BLOCK = 256


def rotation(frequency: float, samples: int) -> NDArray[np.complex128]:
    """exp(2πi·frequency·k) for k = 0 … samples − 1, as an outer product: far fewer calls of sin and cos."""
    coarse = np.exp(2j * np.pi * (frequency * np.arange(0, samples, _BLOCK) % 1))
    return np.outer(coarse, np.exp(2j * np.pi * frequency * np.arange(_BLOCK))).ravel()[:samples]


@dataclass(frozen=True)
class Sine:
    """y[k] ≈ offset + amplitude · cos(2π · frequency · k + phase). The frequency is in cycles per sample."""

    frequency: float
    amplitude: float
    phase: float
    offset: float
    residual_rms: float

    @property
    def impurity(self) -> float:
        """The rms of all that is not this sine, relative to the sine's."""
        return self.residual_rms * 2**0.5 / self.amplitude if self.amplitude else float("inf")


def peak_frequency(spectrum: NDArray[np.complex128], samples: int) -> float:
    """The strongest tone in a rectangular-window `rfft`, between bins by Jacobsen's estimator."""
    peak = 1 + int(np.argmax(np.abs(spectrum[1:])))
    if not 1 < peak < len(spectrum) - 1:
        return min(peak, samples / 2 - 0.5) / samples
    below, at, above = spectrum[peak - 1 : peak + 2]
    curvature = 2 * at - below - above
    return (peak + float(np.clip(((below - above) / curvature).real, -0.6, 0.6))) / samples


def fit_sine(y: Floats, frequency: float | None = None) -> Sine:
    """Gauss-Newton from the spectrum's peak, or from `frequency`. Needs at least eight samples."""
    n = len(y)
    mean = float(y.mean())
    y = y - mean
    if frequency is None:
        frequency = peak_frequency(np.fft.rfft(y), n)
    design = np.ones((4, n))
    time = np.linspace(-0.5, 0.5, n)
    for remaining in range(12, -1, -1):
        turn = rotation(frequency, n)
        design[0], design[1] = turn.real, turn.imag
        linear = np.linalg.lstsq(design[:3] @ design[:3].T, design[:3] @ y)[0]
        amplitude = float(np.hypot(linear[0], linear[1]))
        if not amplitude or not remaining:
            break
        design[3] = time * (linear[1] / amplitude * design[0] - linear[0] / amplitude * design[1])
        radians = np.linalg.lstsq(design @ design.T, design @ y)[0][3] / amplitude  # over the whole record
        if abs(radians) < 1e-7:
            break
        step = float(np.clip(radians, -2, 2)) / (2 * np.pi * (n - 1))
        frequency = float(np.clip(frequency + step, 0.1 / n, 0.5 - 0.1 / n))
    residual = y - linear @ design[:3]
    phase = float(np.arctan2(-linear[1], linear[0]))
    return Sine(frequency, amplitude, phase, mean + float(linear[2]), float(np.sqrt(residual @ residual / n)))
