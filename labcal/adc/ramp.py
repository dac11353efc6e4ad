"""The inputs at which two corrections are compared.

The error of a vector v against a reference v̂ is `inl @ (v − v̂)`: the difference of their outputs, less its best
straight line. The rows of a `Ramp` are an ideal converter's codes, so they need no records. The rows of a `Grid` are
samples of a real chip.

Terms that depend on the frequency need more than a sample. For those, each row is also an instant of a test signal: one
sine, or two, at frequencies within the band. What a linear filter does to that signal is no error, and is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np

from labcal.adc.correction import for_each_channel
from labcal.adc.description import Adc
from labcal.adc.signals import Periodic
from labcal.adc.terms import design_rows, dynamic_entries, features, terms_of
from labcal.arrays import Codes, Floats

_POINTS = 1021  # a prime, so that the ramp does not beat with the stages' codes

_PHASES = 16  # of each of a test signal's two sines
_TEST_FREQUENCIES = 5  # evenly over a band


def ideal_codes(adc: Adc, x: Floats) -> Codes:
    """A dither bit alternates from one input to the next."""
    codes = np.empty((len(x), len(adc.stages)), dtype=np.uint8)
    left = np.array(x, dtype=np.float64)
    for block in adc.blocks:
        deciding = adc.deciding(block)
        for j in [*sorted(set(block) - set(deciding)), *deciding]:
            values = adc.table[adc.starts[j] : adc.starts[j + 1]]
            if j in deciding:
                codes[:, j] = np.searchsorted((values[1:] + values[:-1]) / 2, left)
            else:
                codes[:, j] = np.arange(len(x)) % 2
            left -= values[codes[:, j]]
    return codes


def indicators(adc: Adc, codes: Codes) -> Floats:
    """One row per sample with a 1 at each of its codes, so that `indicators @ table` is one channel's output."""
    rows = np.zeros((len(codes), adc.starts[-1]))
    np.put_along_axis(rows, adc.starts[:-1] + codes, 1.0, axis=1)
    return rows


@dataclass(frozen=True, eq=False)
class Ramp:
    """Each array, applied to a table or a vector, gives that property of its output along the ramp.

    An interleaved converter runs the ramp once for each channel, and all of them share one straight line.
    """

    adc: Adc
    y: Floats
    mean: Floats
    slope: Floats
    inl: Floats  # one row per point: the output less its best straight line

    @classmethod
    def through(cls, adc: Adc, rows: Floats) -> "Ramp":
        """From one channel's rows, which give each point's value."""
        y = np.tile(rows[:, : len(adc.table)] @ adc.table, adc.channels)
        if adc.channels > 1:
            rows = for_each_channel(adc, rows)
        centred = y - y.mean()
        mean, slope = rows.mean(axis=0), centred @ rows / (centred @ centred)
        return cls(adc, y, mean, slope, rows - mean - np.outer(centred, slope))

    def with_gain_and_offset(self, vector: Floats, like: Floats) -> Floats:
        """`vector`, rescaled and shifted to the overall gain and offset of `like`."""
        scaled = vector * (self.slope @ like) / (self.slope @ vector)
        shifted = scaled.reshape(self.adc.channels, -1).copy()
        shifted[:, : self.adc.starts[1]] += self.mean @ (like - scaled)
        return shifted.ravel()

    def difference_lsb(self, vectors: Floats, reference: Floats) -> Floats:
        """How vectors differ once each has an overall gain of 1. Either may be one vector, or many as rows."""
        difference = vectors / (vectors @ self.slope)[..., None] - reference / (reference @ self.slope)[..., None]
        return np.asarray(difference / self.adc.lsb)

    def change_lsb(self, vector: Floats, reference: Floats) -> Floats:
        """How the output along the ramp differs between two corrections, apart from gain and offset."""
        return np.asarray(self.inl @ self.difference_lsb(vector, reference))


@lru_cache(maxsize=8)
def ramp(adc: Adc, low: float, high: float) -> Ramp:
    """For tables alone."""
    return Ramp.through(adc, indicators(adc, ideal_codes(adc, np.linspace(low, high, _POINTS))))


@lru_cache(maxsize=8)
def vector_ramp(adc: Adc, low: float, high: float) -> Ramp:
    """For vectors: the table and the terms. Memory has no part in it, since it is no function of the input."""
    codes = ideal_codes(adc, np.linspace(low, high, _POINTS))
    return Ramp.through(adc, design_rows(adc, adc.table, codes))


def dynamic_excess(
    adc: Adc, span: tuple[float, float], signals: Sequence[Sequence[float]], channels: int = 1
) -> tuple[Floats, Floats]:
    """What the terms that depend on the frequency give beyond their value for a steady input.

    Parameters
    ----------
    adc : Adc
        One channel's design.
    span : tuple of float
        The lowest and the highest input of the test signals.
    signals : sequence
        The one or two frequencies of each test signal, in cycles per sample of the whole converter.
    channels : int, default 1
        The whole converter's.

    Returns
    -------
    inputs : numpy.ndarray
        The value of every instant of every signal.
    excess : numpy.ndarray
        A row for each instant, and a column for each of `dynamic_entries`. Its linear part is removed.
    """
    # The first sine has one cycle in a period and the second has `_PHASES`, so the instants cover all pairs of phases.
    angles = np.arange(_PHASES**2) * (2 * np.pi / _PHASES**2)
    bins = np.arange(_PHASES**2 // 2 + 1)
    of_second = (bins + _PHASES // 2) // _PHASES
    waves, frequencies = [], []
    for first, *second in signals:
        waves.append((np.cos(angles) + np.cos(_PHASES * angles)) / 2 if second else np.cos(angles))
        frequencies.append((bins - _PHASES * of_second) * first + of_second * second[0] if second else bins * first)
    inputs = np.mean(span) + np.ptp(span) / 2 * np.array(waves)
    radians = 2j * np.pi * np.array(frequencies)
    terms = [terms_of(adc)[entry - len(adc.table)] for entry in dynamic_entries(adc)]
    moving = features(terms, Periodic(inputs, np.exp(-radians * channels), radians))
    steady = features(terms, Periodic(inputs, np.ones_like(radians), np.zeros_like(radians)))
    spectra = np.fft.rfft(moving - steady)
    spectra[..., :2] = 0
    spectra[:, [len(signal) > 1 for signal in signals], _PHASES] = 0
    return inputs.ravel(), np.fft.irfft(spectra).reshape(len(terms), -1).T


def band_signals(low: float, high: float) -> list[tuple[float, ...]]:
    """Test signals for a band: a sine at each of some frequencies, and each pair of them."""
    frequencies = np.linspace(low, high, _TEST_FREQUENCIES).tolist()
    return [*zip(frequencies), *combinations_with_replacement(frequencies, 2)]


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows that give a vector's value at rising inputs. Those inputs are the values of `reference`."""

    adc: Adc
    reference: Floats
    rows: Floats

    def with_signals(self, signals: Sequence[Sequence[float]], channels: int) -> "Grid":
        """The grid for these test signals, as for `dynamic_excess`. It has every sample, and every instant."""
        inputs = np.sort(self.inputs)
        values, excess = dynamic_excess(self.adc, (inputs[0], inputs[-1]), signals, channels)
        by_value = np.argsort(values)
        samples = np.r_[: len(inputs), np.searchsorted(inputs[:-1], values)]
        instants = np.r_[by_value[np.searchsorted(values[by_value][:-1], inputs)], : len(values)]
        rows = self.rows[samples]
        rows[:, dynamic_entries(self.adc)] += excess[instants]
        return replace(self, rows=rows)

    @cached_property
    def inputs(self) -> Floats:
        return self.rows @ self.reference

    @cached_property
    def slope(self) -> Floats:
        """Applied to a vector, it gives its gain against the reference."""
        centred = self.inputs - self.inputs.mean()
        return np.asarray(centred @ self.rows / (centred @ centred))

    @cached_property
    def inl(self) -> Floats:
        """Applied to a vector, it gives each row's value less the best straight line."""
        return np.asarray(self.rows - self.rows.mean(axis=0) - np.outer(self.inputs - self.inputs.mean(), self.slope))

    def difference(self, vector: Floats, reference: Floats) -> Floats:
        """How far one vector is from another at each row, apart from gain and offset."""
        return self.inl @ (vector / (self.slope @ vector) - reference / (self.slope @ reference))
