"""SNDR, SNR, SFDR, THD and ENOB with IEEE 1241's meanings.

The tone and its harmonics are fitted in time, so no figure depends on coherence. A window serves only to
find the largest other spur, whose size is then fitted too, and to draw the spectrum.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labcal.analysis.sine import Sine, Tones, fit_sine, peak_frequency
from labcal.arrays import Floats
from labcal.errors import CalibrationError

HARMONICS = 10  # the standard's default: the second to the tenth
MIN_SAMPLES = 16
_BLACKMAN_HARRIS = np.array([0.35875, -0.48829, 0.14128, -0.01168], dtype=np.complex128)


def decibels(power_ratio: float) -> float:
    return 10 * math.log10(max(power_ratio, 1e-30))


@dataclass(frozen=True, eq=False)
class Spectrum:
    sndr_db: float
    snr_db: float
    sfdr_db: float
    thd_db: float
    enob: float
    coherent: bool
    worst_harmonic: int | None  # the order of the largest spur, if it is a harmonic
    sine: Sine
    full_scale: float  # peak; the sine's own where none was given
    values: Floats

    @property
    def window(self) -> str:
        return "rectangular" if self.coherent else "Blackman-Harris"

    def harmonic_dbc(self, order: int) -> float:
        return decibels((self.sine.harmonics.get(order, 0.0) / self.sine.amplitude) ** 2)

    @cached_property
    def dbfs(self) -> Floats:
        """Each bin from DC to half the sample rate, scaled so that a full-scale sine reaches 0."""
        window = np.ones(len(self.values)) if self.coherent else _blackman_harris(len(self.values))
        size = np.abs(np.fft.rfft((self.values - self.sine.offset) * window)) * 2 / window.sum()
        return np.asarray(20 * np.log10(np.maximum(size / self.full_scale, 1e-15)))


def _blackman_harris(samples: int) -> Floats:
    return Tones(np.arange(4) / samples, samples).wave(_BLACKMAN_HARRIS)


def analyse(values: Floats, full_scale: float | None = None) -> Spectrum:
    """`full_scale` is the peak of the converter's range, in the values' unit. ENOB is relative to it."""
    n = len(values)
    if n < MIN_SAMPLES:
        raise CalibrationError(f"Too few samples to measure: {n}, where {MIN_SAMPLES} is the least.")
    sine = fit_sine(values, harmonics=HARMONICS)
    if not sine.impurity < 1.5 or sine.frequency * n < 0.9:
        raise CalibrationError(
            "The record holds no tone to measure. It needs at least one cycle of a sine; check the input, and "
            "that the right columns were read."
        )
    signal = sine.amplitude**2 / 2
    # Each fitted parameter took its share of the noise with it.
    left = max(float(sine.residual @ sine.residual), 1e-30 * signal * n)
    noise = left / (n - 2 * len(sine.harmonics) - 4)
    noise_and_distortion = (left + n * sine.distortion_power) / (n - 4)
    off_bin = math.remainder(sine.frequency * n, 1)
    coherent = signal * (math.pi * off_bin) ** 2 / 3 < 0.01 * noise_and_distortion  # leakage that does not show
    other = _largest_spur(sine.residual, coherent)
    order, harmonic = max(sine.harmonics.items(), key=lambda item: item[1], default=(0, 0.0))
    full_scale = full_scale or sine.amplitude
    return Spectrum(
        sndr_db=decibels(signal / noise_and_distortion),
        snr_db=decibels(signal / noise),
        sfdr_db=-decibels((max(harmonic, other) / sine.amplitude) ** 2),
        thd_db=decibels(sine.distortion_power / signal),
        enob=math.log2(2 * full_scale / math.sqrt(12 * noise_and_distortion)),
        coherent=coherent,
        worst_harmonic=order if harmonic > other else None,
        sine=sine,
        full_scale=full_scale,
        values=values,
    )


def _largest_spur(residual: Floats, coherent: bool) -> float:
    """The amplitude of a sine with the power of the largest tone that is left."""
    n = len(residual)
    windowed = residual if coherent else residual * _blackman_harris(n)
    spectrum = np.fft.rfft(windowed)
    power = spectrum.real**2 + spectrum.imag**2
    power[0] = 0
    # Two bins together hold most of a spur that falls between them.
    pair = int(np.argmax(power[1:] + power[:-1]))
    peak = pair + int(power[pair + 1] >= power[pair])
    start = peak_frequency(spectrum, n, peak) if coherent else _between_bins(power, peak) / n
    spur = fit_sine(residual, float(np.clip(start, 0.5 / n, 0.5 - 0.5 / n)), rounds=2)
    fitted = float(residual @ residual - spur.residual @ spur.residual) / n
    at_nyquist = ((residual[::2].sum() - residual[1::2].sum()) / n) ** 2
    on_bin = 2 * power[1:-1].max() / n**2 if coherent else 0.0
    return math.sqrt(2 * max(fitted, at_nyquist, on_bin))


def _between_bins(power: Floats, peak: int) -> float:
    """A Blackman-Harris peak is close to a Gaussian, so its logarithm is a parabola."""
    if not 0 < peak < len(power) - 1:
        return peak
    below, at, above = np.log(power[peak - 1 : peak + 2] + 1e-300)
    return peak + float(np.clip((below - above) / (2 * (below - 2 * at + above) or 1), -0.5, 0.5))
