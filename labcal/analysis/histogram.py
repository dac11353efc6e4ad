"""INL and DNL from the histogram of a sine, after IEEE 1241."""

import math
from dataclasses import dataclass

import numpy as np

from labcal.analysis.spectrum import Spectrum
from labcal.arrays import Floats

MAX_CODES = 2**24
_PHASE_BINS = 2**16
_HITS_PER_CODE = 30  # in mid-range: fewer leave more than about 0.2 LSB of chance in the DNL


@dataclass(frozen=True, eq=False)
class Linearity:
    """One entry per code that the sine crosses whole, with gain and offset removed by the best straight line."""

    codes: Floats  # each code's value
    inl_lsb: Floats
    dnl_lsb: Floats
    warnings: tuple[str, ...]


def code_step(values: Floats) -> float | None:
    """The step of the grid that the values lie on, if they lie on one."""
    distinct = np.unique(values)
    if len(distinct) < 8:
        return None
    offsets, gaps = distinct - distinct[0], np.diff(distinct)
    if np.all(offsets == np.rint(offsets)) and offsets[-1] < 2**53:
        return float(np.gcd.reduce(offsets.astype(np.int64)))
    step = offsets[-1] / np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    on_grid = np.abs(offsets / step - np.rint(offsets / step)).max() < 0.1
    return float(step) if on_grid and offsets[-1] / step < MAX_CODES else None


def linearity(spectrum: Spectrum, lsb: float) -> Linearity | None:
    """None if the record spans too few codes, or too many, for a histogram."""
    values = spectrum.values
    position = (values - values.min()) / lsb
    if not 8 <= position.max() < MAX_CODES:
        return None
    # A corrected value falls between two codes; sharing it out adds no false DNL, as rounding would.
    below = np.floor(position + 1e-6).astype(np.int64)
    share = np.where(position - below < 1e-6, 0, position - below)
    size = int(below.max()) + 1 + bool(share[below == below.max()].any())
    hits = np.bincount(below, 1 - share, size + 1)[:size] + np.bincount(below + 1, share, size + 1)[:size]
    transitions = -np.cos(np.pi * np.cumsum(hits)[:-1] / len(values))
    # Noise rounds off the sine's crests, and there the histogram says nothing about the codes.
    noise = float(spectrum.sine.residual.std()) / lsb
    edge = min(math.ceil(3 * noise + 0.005 * size) if noise > 0.5 else 0, size // 4)
    index = np.arange(edge, size - 1 - edge)
    slope, offset = np.polyfit(index, transitions[index], 1)
    in_lsb = (transitions[index] - offset) / slope
    inl = in_lsb - index
    codes = values.min() + lsb * index[1:]
    return Linearity(codes, inl[1:], np.diff(in_lsb) - 1, _warnings(spectrum, size, float(np.abs(inl).max()), lsb))


def _warnings(spectrum: Spectrum, codes: int, peak_inl: float, lsb: float) -> tuple[str, ...]:
    sine, n = spectrum.sine, len(spectrum.values)
    warnings = []
    if n < (needed := math.ceil(_HITS_PER_CODE * np.pi / 2 * codes)):
        warnings.append(f"The record is too short for INL and DNL: {codes:,} codes want {needed:,} samples, not {n:,}.")
    visits = np.bincount((sine.frequency * np.arange(n) % 1 * _PHASE_BINS).astype(np.int64), minlength=_PHASE_BINS)
    unevenness = np.ptp(np.cumsum(visits / n - 1 / _PHASE_BINS)) / 2  # in cycles
    if unevenness > 10 / n and unevenness * np.pi * codes > 0.2:
        warnings.append(
            "The tone does not cover its phases evenly, which spoils INL and DNL. Use many cycles, at a frequency "
            "that is no simple fraction of the sample rate."
        )
    bow = sum(sine.harmonics.get(order, 0.0) for order in (2, 3)) / lsb
    if bow > max(0.5, 0.5 * peak_inl):
        warnings.append(
            f"The source may be too impure for INL: the second and third harmonics account for {bow:.1f} LSB of it, "
            "and one record cannot tell whether they are the generator's or the ADC's."
        )
    return tuple(warnings)
