"""INL and DNL from the histogram of a sine or a ramp, after IEEE 1241.

The share of samples below a code's transition tells where that transition lies on the waveform. Noise rounds off the
waveform's crests, so transitions close to a crest are left out; an overdriven input loses none.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labcal.analysis.sine import Sine
from labcal.arrays import Floats

Waveform = Literal["sine", "ramp"]

MAX_CODES = 2**24
LARGEST_EXACT = 2**53  # beyond it a float skips whole numbers
_FEWEST_CODES = 8  # fewer show no grid and no curve
_ONE_STEP = 1.5  # times the smallest gap between values: a larger one spans a missing code
_OFF_GRID = 0.1  # of a step: what printing a value with few digits may move it by
_SIGMAS = 4  # of noise, by which a transition must lie inside the crests; the bias is then under 0.01 σ
_CLEARANCE = 0.25  # LSB more, so that a stray sample beyond a crest marks no transition
_NOISE_SAMPLES = 2**17  # are plenty to estimate the noise from
_PHASE_BINS = 2**16  # resolve a code of a 14-bit converter in mid-range
_BEST_UNEVENNESS = 10  # samples: even the best frequency is a few off
_UNEVEN_LSB = 0.2  # as much as chance leaves in a record that is just long enough
_SHAPE_BINS, _END_BINS = 64, 3  # of the coarse histogram that tells the waveform; noise and clipping shape its ends
_CENTRAL = 0.9  # of the peak: within it, noise does not bend the transitions that give the scale
_ON_A_CODE = 1e-6  # LSB: a value this close to a code is that code
_CORNER_MEDIANS, _CORNER_LSB = 6, 3  # noise and quantisation bend a ramp by less than these together
_AT_THE_END = 2  # σ of noise: every turn of a ramp comes this close to the record's extremes
_HARMLESS_BOW = 0.5  # LSB
_HITS_PER_CODE = 30  # in mid-range: fewer leave more than about 0.2 LSB of chance in the DNL
_SMOOTH = 0.05  # of its range: a ramp bends by less in most samples, and scrambled codes by far more
_CLEARLY_STRAIGHTER = 0.5  # times as bent as the other waveform would need
_MOST_BENT = 0.02  # of the range, rms: a waveform whose histogram is further off is of another shape


@dataclass(frozen=True, eq=False, repr=False)
class Linearity:
    """One entry per code that the waveform crosses whole, with gain and offset removed by the best straight line."""

    codes: Floats  # each code's value
    inl_lsb: Floats  # of the transition above it
    dnl_lsb: Floats
    warnings: tuple[str, ...]


def code_step(values: Floats) -> float | None:
    """The step of the grid that the values lie on, if they lie on one."""
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_CODES:
        return None
    offsets, gaps = distinct - distinct[0], np.diff(distinct)
    if np.all(offsets == np.rint(offsets)) and offsets[-1] < LARGEST_EXACT:
        return float(np.gcd.reduce(offsets.astype(np.int64)))
    rough_step = np.median(gaps[gaps < _ONE_STEP * gaps.min()])
    step = offsets[-1] / np.rint(gaps / rough_step).sum()
    positions = offsets / step
    on_grid = np.abs(positions - np.rint(positions)).max() < _OFF_GRID
    return float(step) if on_grid and positions[-1] < MAX_CODES else None


def likely_waveform(values: Floats) -> Waveform | None:
    """Whether a record is a sine or a ramp, going by its histogram. None if it is neither, or could be both."""
    if len(values) < _FEWEST_CODES**2 or not np.ptp(values):
        return None
    some = values[len(values) // 2 :][:_NOISE_SAMPLES]
    is_smooth = np.median(np.abs(np.diff(some, 2))) < _SMOOTH * np.ptp(values)
    as_sine, as_ramp = _bend(values, "sine"), math.inf
    if is_smooth:  # and so perhaps of a few sweeps only, where one that is cut off would bend either
        sweeps = _whole_sweeps(values, 0)
        as_sine = min(as_sine, _bend(sweeps, "sine"))
        as_ramp = min(_bend(values, "ramp"), _bend(sweeps, "ramp"))
    if as_ramp < min(_CLEARLY_STRAIGHTER * as_sine, _MOST_BENT):
        return "ramp"
    return "sine" if as_sine < min(_CLEARLY_STRAIGHTER * as_ramp, _MOST_BENT) else None


def _bend(values: Floats, waveform: Waveform) -> float:
    """How far from straight the converter would have to be, as an rms share of the range, to make these values."""
    counts, edges = np.histogram(values, _SHAPE_BINS)
    below = np.cumsum(counts)[:-1] / len(values)
    inner = slice(_END_BINS, -_END_BINS)
    levels = (edges[1:-1] - edges[0])[inner] / np.ptp(edges)
    positions = _positions(below, waveform)[inner]
    if np.count_nonzero(counts) < _FEWEST_CODES or not np.ptp(positions):
        return math.inf
    return float(np.std(levels - np.polyval(np.polyfit(positions, levels, 1), positions)))


def _positions(below: Floats, waveform: Waveform) -> Floats:
    """Where on a waveform from −1 to 1 these shares of its samples lie below."""
    return -np.cos(np.pi * below) if waveform == "sine" else 2 * below - 1


def sine_linearity(values: Floats, sine: Sine, lsb: float) -> Linearity | None:
    """INL and DNL from the whole cycles of a sine. None if the record spans too few codes, or too many.

    Parameters
    ----------
    values : ndarray
        The record.
    sine : Sine
        Its fitted tone.
    lsb : float
        The step between codes, in the unit of `values`.
    """
    # A part of a cycle would add its samples to some codes only. Close to half the rate, the same holds for a beat.
    slowest = min(sine.frequency, 0.5 - sine.frequency)
    if cycles := math.floor(slowest * (len(values) + 1)):
        values = values[: round(cycles / slowest)]
    # A bow in the INL that is larger than the harmonics allow is due to chance.
    largest_bow = 2 * sum(sine.harmonics.get(order, 0.0) for order in (2, 3)) / lsb
    found = _linearity(values, lsb, "sine", _sine_noise(values, sine) / lsb, largest_bow)
    if found is None or _covers_phases(sine.frequency, len(values), len(found.codes)):
        return found
    uneven = (
        "The tone does not cover its phases evenly, which spoils INL and DNL. Use many cycles, at a frequency "
        "that is no simple fraction of the sample rate."
    )
    return Linearity(found.codes, found.inl_lsb, found.dnl_lsb, (*found.warnings, uneven))


def ramp_linearity(values: Floats, lsb: float) -> Linearity | None:
    """INL and DNL from a ramp, a sawtooth or a triangle.

    A sweep that the record cuts off would bend the INL, so it is left out. A record of whole periods is better
    left whole, since its two part sweeps make one. That shows as the straighter INL.
    """
    noise = _ramp_noise(values, lsb)
    found = [_linearity(part, lsb, "ramp", noise / lsb) for part in (_whole_sweeps(values, noise), values)]
    return min(filter(None, found), key=lambda linearity: float(linearity.inl_lsb.std()), default=None)


def _linearity(
    values: Floats, lsb: float, waveform: Waveform, noise_lsb: float, largest_bow: float = math.inf
) -> Linearity | None:
    if not _FEWEST_CODES <= np.ptp(values) / lsb < MAX_CODES:
        return None
    below = np.cumsum(_hits((values - values.min()) / lsb))[:-1] / len(values)
    positions = _positions(np.minimum(below, 1), waveform)
    index = np.arange(len(positions))
    central = np.abs(positions) < max(_CENTRAL, np.median(np.abs(positions)))
    if np.count_nonzero(central) < 2 or not np.ptp(positions[central]):
        return None
    peak_lsb = 1 / np.polyfit(index[central], positions[central], 1)[0]
    index = np.flatnonzero((1 - np.abs(positions)) * peak_lsb > _SIGMAS * noise_lsb + _CLEARANCE)
    if len(index) < _FEWEST_CODES // 2:
        return None
    transitions = positions[index] * peak_lsb
    if waveform == "sine":
        # Noise carries samples down the slope of the sine's density p, which moves a transition by σ²/2 · p′/p.
        transitions -= noise_lsb**2 / 2 * transitions / (peak_lsb**2 - transitions**2)
    slope, offset = np.polyfit(index, transitions, 1)
    in_lsb = (transitions - offset) / slope
    inl = in_lsb - index
    # In mid-range a ramp gives each code 1/2 of its samples per unit of its peak, and a sine 1/π.
    needed = math.ceil(_HITS_PER_CODE * peak_lsb * (np.pi if waveform == "sine" else 2))
    warnings = (*_too_short(len(values), needed, len(index)), *_too_bowed(inl, waveform, largest_bow))
    return Linearity(values.min() + lsb * index[1:], inl[1:], np.diff(in_lsb) - 1, warnings)


def _hits(position: Floats) -> Floats:
    """The histogram. A corrected value is shared between its two nearest codes, since rounding would add false DNL."""
    below = np.floor(position + _ON_A_CODE).astype(np.int64)
    share = np.where(position - below < _ON_A_CODE, 0, position - below)
    size = int(below.max()) + 2
    hits = np.bincount(below, 1 - share, size) + np.bincount(below + 1, share, size)
    return np.asarray(hits[: np.flatnonzero(hits)[-1] + 1], dtype=np.float64)


def _sine_noise(values: Floats, sine: Sine) -> float:
    """The rms by which samples of nearly the same phase differ. The converter's own errors cancel in that."""
    values = values[:_NOISE_SAMPLES]
    residual = sine.residual[: len(values)]
    order = np.argsort(sine.frequency * np.arange(len(values)) % 1)
    unclipped = order[(values.min() < values[order]) & (values[order] < values.max())]
    if len(unclipped) < 2:
        return 0.0
    return float(np.sqrt(np.mean(np.diff(residual[unclipped]) ** 2) / 2))


def _ramp_noise(values: Floats, lsb: float) -> float:
    """The rms noise of a ramp, from its second differences away from the corners."""
    inside = (values.min() < values[1:-1]) & (values[1:-1] < values.max())
    bends = np.abs(np.diff(values, 2))[inside]
    if not len(bends):
        return 0.0
    usual = bends[bends <= _CORNER_MEDIANS * np.median(bends) + _CORNER_LSB * lsb]
    return float(np.sqrt(np.mean(usual**2) / 6))  # 1² + 2² + 1² times the noise's power


def _whole_sweeps(values: Floats, noise: float) -> Floats:
    """The values from the first turning point to the last. Each is in the middle of a stay at an end of the range."""
    reach = min(_AT_THE_END * noise, np.ptp(values) / 4)
    at_top = values >= values.max() - reach
    stays = np.flatnonzero(at_top | (values <= values.min() + reach))
    changes_of_end = 1 + np.flatnonzero(np.diff(at_top[stays]))
    first, last = stays[: changes_of_end[0]], stays[changes_of_end[-1] :]
    # A record that begins or ends in a stay has no part sweep there, and all its overdrive is worth keeping.
    start = 0 if first[0] == 0 else first[(len(first) - 1) // 2]
    stop = len(values) if last[-1] == len(values) - 1 else last[len(last) // 2] + 1
    return values[start:stop]


def _covers_phases(frequency: float, samples: int, codes: int) -> bool:
    bins = (frequency * np.arange(samples) % 1 * _PHASE_BINS).astype(np.int64)
    surplus = np.bincount(bins, minlength=_PHASE_BINS) / samples - 1 / _PHASE_BINS
    unevenness = np.ptp(np.cumsum(surplus)) / 2  # in cycles
    within_chance = unevenness <= _BEST_UNEVENNESS / samples
    error_lsb = unevenness * np.pi * codes
    return bool(within_chance or error_lsb <= _UNEVEN_LSB)


def _too_short(samples: int, needed: int, codes: int) -> list[str]:
    if samples >= needed:
        return []
    return [f"The record is too short for INL and DNL: {codes:,} codes need {needed:,} samples."]


def _too_bowed(inl: Floats, waveform: Waveform, largest_bow: float) -> list[str]:
    """A source's second and third harmonics, or a ramp's sag, bend the INL as a cubic."""
    x = np.linspace(-1, 1, len(inl))
    cubic = np.polyval(np.polyfit(x, inl, 3), x)
    bow = min(float(np.abs(cubic).max()), float(np.abs(inl).max()), largest_bow)
    if bow <= max(_HARMLESS_BOW, np.abs(inl).max() / 2):
        return []
    return [
        f"The source may be too impure for INL: a smooth curve accounts for {bow:.1f} LSB of it, and one record "
        f"cannot tell whether that is the {waveform}'s or the ADC's."
    ]
