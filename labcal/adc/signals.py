"""The signals that a correction's terms are made of, and the ways to evaluate them.

A term is a product of signals. A signal is a small expression in the stage codes, such as an amplifier's residue or the
slope of the output. The fit, `apply` and every export evaluate the same expressions, so a formula is written only once.

| Evaluator | Gives the signals of | Used for |
|---|---|---|
| `labcal.adc.program.Program` | successive samples | applying a correction, and the sums of a fit |
| `Isolated` | samples with no order in time | comparing corrections along a ramp |
| `Periodic` | a known periodic input | terms that read neighbouring outputs |
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labcal.adc.description import Adc
from labcal.arrays import Codes, Complex, Floats

#: The slope of a sample needs this many samples before it, and as many after it.
SLOPE_REACH = 12
#: The slope filter is accurate at least this far from the edges of its Nyquist zone, in cycles per sample. In the first
#: zone it is accurate down to DC.
SLOPE_GUARD = 0.08


@dataclass(frozen=True)
class StageSum:
    """The sum of `ResidueBasis.table` over the stages from `first` up to, but not including, `end`, over `unit`.

    Over all stages this is the output y. Over the stages behind an amplifier, with their weight as the unit, it is
    the amplifier's output r.
    """

    first: int
    end: int
    unit: float = 1.0


@dataclass(frozen=True)
class Previous:
    """`signal` at the same channel's previous sample. It is 0 at the start."""

    signal: "Signal"


@dataclass(frozen=True)
class Change:
    """`signal` less `Previous(signal)`."""

    signal: "Signal"


@dataclass(frozen=True)
class Average:
    """A one-pole average of the same channel's earlier samples: L[n] = pole·L[n−1] + (1 − pole)·signal[n−1]."""

    signal: "Signal"
    pole: float


@dataclass(frozen=True)
class Magnitude:
    """The absolute value of `signal`."""

    signal: "Signal"


@dataclass(frozen=True)
class Product:
    """The product of some signals."""

    factors: tuple["Signal", ...]


@dataclass(frozen=True)
class Slope:
    """The slope d of the input, per sample period of the whole converter.

    d[n] = Σ_k taps[k−1]·(T[n+k] − T[n−k]) / g, where `taps` are `slope_taps`, T is the table's output with the samples
    of all channels in turn, and g is the `ResidueBasis.gain` of sample n's channel. T is 0 outside the record.
    """


Signal = StageSum | Previous | Change | Average | Magnitude | Product | Slope


def parts(signal: Signal) -> set[Signal]:
    """A signal, and all that it is computed from."""
    if isinstance(signal, StageSum | Slope):
        return {signal}
    inputs = signal.factors if isinstance(signal, Product) else (signal.signal,)
    return {signal}.union(*map(parts, inputs))


def unfolded(frequency: Floats, nyquist_zone: int) -> Floats:
    """The frequency in a Nyquist zone that aliases to `frequency`, in cycles per sample.

    It is negative in the even zones, where the alias runs backwards.
    """
    return frequency + (nyquist_zone // 2) * (1 if nyquist_zone % 2 else -1)


@lru_cache
def slope_taps(nyquist_zone: int) -> Floats:
    """The taps 1 to `SLOPE_REACH` of an antisymmetric least-squares differentiator for one Nyquist zone."""
    lowest = 0.0 if nyquist_zone == 1 else SLOPE_GUARD
    frequencies = np.linspace(lowest, 0.5 - SLOPE_GUARD, 200)
    responses = 2 * np.sin(2 * np.pi * np.outer(frequencies, np.arange(1, SLOPE_REACH + 1)))
    return np.asarray(np.linalg.lstsq(responses, 2 * np.pi * unfolded(frequencies, nyquist_zone))[0])


def slope_filter_response(frequency: Floats, nyquist_zone: int) -> Complex:
    """What the slope filter gives in place of the ideal 2πi·f."""
    angles = 2 * np.pi * np.outer(frequency, np.arange(1, SLOPE_REACH + 1))
    return np.asarray(2j * np.sin(angles) @ slope_taps(nyquist_zone))


@dataclass(frozen=True, eq=False)
class ResidueBasis:
    """One channel's table in the form that the signals read.

    The channel's table is `gain` times `table`, plus a constant for each stage. The constants sum to `offset`. So
    neither the overall gain nor a constant that is moved from one stage to another changes a signal.
    """

    adc: Adc
    table: Floats  # zero at the middle of each stage's range
    gain: float
    offset: float

    @classmethod
    def of(cls, adc: Adc, vector: Floats) -> "ResidueBasis":
        """From one channel's table, or from a vector that starts with it."""
        table = vector[: len(adc.table)]
        lower_middle = adc.starts[:-1] + (adc.levels - 1) // 2
        upper_middle = adc.starts[:-1] + adc.levels // 2
        middles = (table[lower_middle] + table[upper_middle]) / 2
        centred = table - middles[adc.stage_of]
        gain = float(centred @ adc.table / (adc.table @ adc.table))
        return cls(adc, centred / gain, gain, float(middles.sum()))


class Evaluator(ABC):
    """Gives the values of any signal as `evaluator[signal]`, and computes each only once."""

    def __init__(self) -> None:
        self._known: dict[Signal, Floats] = {}

    def __getitem__(self, signal: Signal) -> Floats:
        values = self._known.get(signal)
        if values is None:
            values = self._known[signal] = self._compute(signal)
        return values

    def _compute(self, signal: Signal) -> Floats:
        if isinstance(signal, Magnitude):
            return np.abs(self[signal.signal])
        if isinstance(signal, Product):
            *others, last = signal.factors
            return self[Product(tuple(others)) if len(others) > 1 else others[0]] * self[last]
        return self._linear(signal)

    @abstractmethod
    def _linear(self, signal: StageSum | Previous | Change | Average | Slope) -> Floats:
        """The signals that depend on how the samples are given."""


class Isolated(Evaluator):
    """Samples of one channel that have no order in time.

    The input counts as steady, with one exception: `Previous` reads `earlier`, which are the codes one and two
    samples before, and is 0 without them. This evaluator needs no compiled code, so commands that only read a store
    start quickly.
    """

    def __init__(self, basis: ResidueBasis, codes: Codes, *earlier: Codes) -> None:
        super().__init__()
        self._entries = basis.table[(basis.adc.starts[:-1] + codes).T]
        self._earlier = Isolated(basis, *earlier) if earlier else None

    def _linear(self, signal: StageSum | Previous | Change | Average | Slope) -> Floats:
        match signal:
            case StageSum(first, end, unit):
                return np.asarray(self._entries[first:end].sum(axis=0) / unit)
            case Average(inner):
                return self[inner]
            case Previous(inner) if self._earlier:
                return self._earlier[inner]
            case Change(StageSum(first) as inner) if self._earlier and first:
                return self[inner] - self._earlier[inner]  # a residue jumps, however slowly the input moves
        return np.zeros(self._entries.shape[1])


class Periodic(Evaluator):
    """One period of the output y, along the last axis. It gives only the signals that depend on y alone.

    Parameters
    ----------
    output : numpy.ndarray
        y at even steps through the period.
    delay : numpy.ndarray
        For each bin of `numpy.fft.rfft(output)`, the response of a delay by one of the channel's samples.
    slope : numpy.ndarray
        For each bin, the response of `Slope`.
    """

    def __init__(self, output: Floats, delay: Complex, slope: Complex) -> None:
        super().__init__()
        self._output, self._delay, self._slope = output, delay, slope

    def _linear(self, signal: StageSum | Previous | Change | Average | Slope) -> Floats:
        match signal:
            case StageSum():
                return self._output
            case Previous(inner):
                return self._filtered(self[inner], self._delay)
            case Change(inner):
                return self._filtered(self[inner], 1 - self._delay)
            case Average(inner, pole):
                return self._filtered(self[inner], (1 - pole) * self._delay / (1 - pole * self._delay))
        return self._filtered(self._output, self._slope)

    @staticmethod
    def _filtered(values: Floats, response: Complex) -> Floats:
        return np.fft.irfft(np.fft.rfft(values) * response, values.shape[-1])
