"""The four-parameter sine fit of IEEE 1241, with harmonics if wanted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labcal.arrays import Floats

Complex = NDArray[np.complex128]
_BLOCK = 256


class Tones:
    """exp(2πi·f·k) for a few frequencies f over a record, as coarse times fine: no long array of sines."""

    def __init__(self, frequencies: Floats, samples: int) -> None:
        self._samples = samples
        self._coarse = np.exp(2j * np.pi * (np.outer(np.arange(0, samples, _BLOCK), frequencies) % 1))
        self._fine = np.exp(2j * np.pi * np.outer(np.arange(_BLOCK), frequencies))

    def correlate(self, y: Floats) -> Complex:
        """Σ y[k]·exp(2πi·f·k) for each f."""
        whole = len(y) // _BLOCK * _BLOCK
        blocks = (y[:whole].reshape(-1, _BLOCK) @ self._fine.view(np.float64)).view(np.complex128)
        rest = y[whole:] @ self._fine[: len(y) - whole] * self._coarse[-1]
        return np.asarray((blocks * self._coarse[: len(blocks)]).sum(axis=0) + rest)

    def wave(self, amplitudes: Complex) -> Floats:
        """The real part of the sum of the tones, each times its complex amplitude."""
        coarse = (self._coarse * amplitudes).conj()
        return np.asarray(coarse.view(np.float64) @ self._fine.view(np.float64).T).ravel()[: self._samples]


def _sum_of_turns(frequency: Floats, samples: int) -> Complex:
    """Σ exp(2πi·f·k) in closed form."""
    f = frequency - np.rint(frequency)
    return np.asarray(samples * np.sinc(f * samples) / np.sinc(f) * np.exp(1j * np.pi * f * (samples - 1)))


def alias(frequency: Floats | float) -> Floats:
    """Where a frequency, in cycles per sample, lands in 0 … 0.5."""
    return np.asarray(np.abs(frequency - np.rint(frequency)))


@dataclass(frozen=True, eq=False)
class Sine:
    """y[k] ≈ offset + amplitude · cos(2π · frequency · k + phase) + harmonics, in cycles per sample."""

    frequency: float
    amplitude: float
    phase: float
    offset: float
    harmonics: dict[int, float]  # order: amplitude of a sine with the same power
    residual: Floats  # without the harmonics
    distortion_power: float  # of all the harmonics

    @property
    def impurity(self) -> float:
        """The rms of all that is not the fundamental, relative to the fundamental's."""
        power = self.residual @ self.residual / len(self.residual) + self.distortion_power
        return float(np.sqrt(2 * power) / self.amplitude) if self.amplitude else float("inf")


def peak_frequency(spectrum: Complex, samples: int, peak: int | None = None) -> float:
    """The strongest tone in a rectangular-window `rfft`, or the one at `peak`, by Jacobsen's estimator."""
    peak = peak or 1 + int(np.argmax(np.abs(spectrum[1:])))
    if not 1 < peak < len(spectrum) - 1:
        return min(peak, samples / 2 - 0.5) / samples
    below, at, above = spectrum[peak - 1 : peak + 2]
    shift = ((below - above) / (2 * at - below - above or 1)).real
    return (peak + float(np.clip(shift, -0.6, 0.6))) / samples


def _distinct_orders(frequency: float, highest: int, samples: int) -> list[int]:
    """The orders that a record can tell from DC, the fundamental and the lower harmonics."""
    orders = [0, 1]
    for order in range(2, min(highest, samples // 8) + 1):
        if np.abs(alias(frequency * np.array(orders)) - alias(frequency * order)).min() * samples > 0.5:
            orders.append(order)
    return orders


def fit_sine(y: Floats, frequency: float | None = None, harmonics: int = 1, rounds: int = 30) -> Sine:
    """Gauss-Newton from the spectrum's peak, or from `frequency`. Needs at least eight samples."""
    n, mean = len(y), float(y.mean())
    y = y - mean
    if frequency is None:
        frequency = peak_frequency(np.fft.rfft(y), n)
    orders = np.array(_distinct_orders(frequency, harmonics, n))
    count, time = len(orders), np.linspace(-0.5, 0.5, n)
    for remaining in range(rounds, -1, -1):
        tones = Tones(frequency * orders, n)
        plus, minus = (_sum_of_turns(frequency * (orders[:, None] + sign * orders), n) for sign in (1, -1))
        mixed = (plus - minus).imag
        gram = np.block([[(minus + plus).real, mixed], [mixed.T, (minus - plus).real]]) / 2
        sums = tones.correlate(y)
        fit = np.linalg.solve(gram + 1e-13 * n * np.eye(2 * count), np.concatenate([sums.real, sums.imag]))
        amplitudes = fit[:count] - 1j * fit[count:]
        residual = y - tones.wave(amplitudes)
        if not (remaining and amplitudes[1]):
            break
        slope = 1j * orders * amplitudes
        radians = (slope @ tones.correlate(time * residual)).real / (np.sum(np.abs(slope) ** 2) * n / 24)
        # Stop once the step, over the whole record, would no longer show against the residual.
        if abs(radians * amplitudes[1]) < 0.01 * np.sqrt(residual @ residual / n) + 1e-11 * abs(amplitudes[1]):
            break
        step = float(np.clip(radians, -2, 2)) / (2 * np.pi * (n - 1))
        frequency = float(np.clip(frequency + step, 0.1 / n, 0.5 - 0.1 / n))

    def power(chosen: np.ndarray) -> float:
        part = fit * np.tile(chosen, 2)
        return max(float(part @ gram @ part) / n, 0.0)

    sizes = {int(order): (2 * power(orders == order)) ** 0.5 for order in orders[2:]}
    size, phase = float(abs(amplitudes[1])), float(np.angle(amplitudes[1]))
    return Sine(frequency, size, phase, mean + float(fit[0]), sizes, residual, power(orders > 1))
