"""Where a calibration holds: the inputs, the stage codes and the band that its records cover.

A tone covers the inputs only if its samples visit many phases, so this module also chooses tones.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.signals import Periodic, slope_filter_response, unfolded
from labcal.adc.terms import entries_where, features, terms_of
from labcal.arrays import Floats
from labcal.config.units import format_si
from labcal.hec.calibration import Calibration

SCORED_SPAN = 0.95  # the peak error is defined within this much of full scale

_WHOLE_RANGE = 0.9
_LONELY, _LONELY_SHARE = 4, 0.01  # samples at each end of a range that may be glitches, or too few to count
_THRESHOLD_MARGIN = 0.03  # comparator offsets move a threshold by less
_LEAST_COMMON = 0.01
_NOISE_MARGIN, _NOISE_MARGIN_LSB = 0.002, 8

_FILTER_ERROR_LSB = 0.2  # where the slope filter costs more than this, the band ends
_POINTS = 128  # of the band, and of a sine's phase
_SEGMENT, _SEGMENTS = 2**12, 8  # of a signal, for its spectrum
_OUTSIDE_SHARE = 0.05  # of a signal's power; a source's harmonics have far less

_LARGEST_GAP = 1 / 160  # of a cycle, between the phases that a long record visits
_LARGEST_GAP_SAMPLES = 8  # times a short record's mean gap
_PLANNED_CYCLES = 2  # of the tone, or of its beat with half the sample rate: a margin for the clocks' tolerance
_SLOWEST_CYCLES = 16  # in a record, for a suggested tone
_SHORT_RECORD = 8192  # a tone is judged on a short record first, which the clocks' tolerance cannot spoil
_BELOW, _ABOVE = np.linspace(0.99, 0.97, 23), np.linspace(1, 1.1, 23)
_PLAUSIBLE = (1e-6, 1e3)  # of the sample rate; a tone outside this has probably lost a unit


def unseen_levels(adc: Adc, counts: Floats, stages: int) -> tuple[tuple[int, int], ...]:
    """(stage from 1, code from 0) of each calibrated code that never occurred."""
    missing = np.flatnonzero(counts[: adc.starts[stages]] == 0)
    return tuple((int(adc.stage_of[i]) + 1, int(i - adc.starts[adc.stage_of[i]])) for i in missing)


def covered_range(y: Floats) -> tuple[float, float]:
    """The range of `y`, less the few samples at each end."""
    lowest = min(_LONELY, int(len(y) * _LONELY_SHARE))
    highest = len(y) - 1 - lowest
    ends = np.partition(y, [lowest, highest])
    return float(ends[lowest]), float(ends[highest])


def scored_range(covered: tuple[float, float]) -> tuple[float, float]:
    """The part of a covered range over which the peak error is given."""
    low, high = max(covered[0], -SCORED_SPAN), min(covered[1], SCORED_SPAN)
    mostly_inside = high - low > (covered[1] - covered[0]) / 2
    return (low, high) if mostly_inside else covered


def common_range(ranges: Iterable[Sequence[float]]) -> tuple[float, float] | None:
    """Where calibrations with these covered ranges can be compared, if anywhere.

    It stops short of an end in mid-range, where an ideal converter may already be on a code that the chip was not.
    """
    lows, highs = zip(*ranges, strict=True)
    low, high = max(lows), min(highs)
    margin = min(_THRESHOLD_MARGIN, (high - low) / 4)
    low = low + margin if low > -SCORED_SPAN else -SCORED_SPAN
    high = high - margin if high < SCORED_SPAN else SCORED_SPAN
    if high - low > _LEAST_COMMON:
        return round(low, 3), round(high, 3)
    return None


def outside(y: Floats, covered: tuple[float, float], lsb: float) -> int:
    """How many samples lie beyond a covered range by more than noise explains."""
    margin = max(_NOISE_MARGIN_LSB * lsb, _NOISE_MARGIN)
    return int(np.count_nonzero(y < covered[0] - margin) + np.count_nonzero(y > covered[1] + margin))


def coverage_warning(covered: tuple[float, float]) -> list[str]:
    if covered[0] < -_WHOLE_RANGE and covered[1] > _WHOLE_RANGE:
        return []
    return [
        f"The signal covered only {covered[0]:+.2f} to {covered[1]:+.2f} of full scale; outside that the "
        "correction is unproven. Raise the amplitude to calibrate the whole range."
    ]


def with_slope_filter(calibration: Calibration) -> Calibration:
    """Allow for the slope filter, which is not exact near the edges of a Nyquist zone. The fit used the true slope."""
    correction, adc = calibration.correction, calibration.adc
    if not correction.latency or calibration.band_hz is None or calibration.remaining_error_lsb is None:
        return calibration
    frequencies = np.linspace(*calibration.band_hz, _POINTS) / adc.sample_rate
    terms = [term for term in terms_of(adc) if term.needs_later_samples]
    coefficients = correction.vector.reshape(adc.channels, -1)[
        :, entries_where(adc, [t in terms for t in terms_of(adc)])
    ]
    sines = np.tile(np.cos(np.arange(_POINTS) * (2 * np.pi / _POINTS)), (_POINTS, 1))
    no_delay = np.ones((_POINTS, 1), dtype=np.complex128)
    exact, filtered = (
        features(terms, Periodic(sines, no_delay, np.asarray(response)[:, None]))
        for response in (2j * np.pi * frequencies, slope_filter_response(frequencies, correction.nyquist_zone))
    )
    errors_lsb = np.abs(np.tensordot(coefficients, filtered - exact, 1)).max(axis=(0, 2)) / adc.lsb
    inside = np.flatnonzero(errors_lsb <= max(_FILTER_ERROR_LSB, errors_lsb.min()))
    low, high = frequencies[inside[[0, -1]]] * adc.sample_rate
    error_lsb = math.hypot(calibration.remaining_error_lsb, errors_lsb[inside[0] : inside[-1] + 1].max())
    calibration = replace(calibration, remaining_error_lsb=error_lsb)
    if inside[-1] - inside[0] == _POINTS - 1:
        return calibration
    warning = (
        f"The band is narrowed to {format_si(low, 'Hz', 3)} to {format_si(high, 'Hz', 3)}. Nearer the edge of the "
        "Nyquist zone, the correction cannot estimate the input's slope well enough."
    )
    return replace(calibration, band_hz=(float(low), float(high)), warnings=(*calibration.warnings, warning))


def band_warning(calibration: Calibration, values: Floats) -> str | None:
    """A warning if much of a signal lies outside the calibration's band. `values` are its corrected samples."""
    if calibration.band_hz is None or len(values) < _POINTS:
        return None
    length, rate = min(len(values), _SEGMENT), calibration.adc.sample_rate
    starts = np.linspace(0, len(values) - length, min(len(values) // length, _SEGMENTS)).astype(np.int64)
    segments = np.array([values[start : start + length] for start in starts])
    power = (np.abs(np.fft.rfft((segments - segments.mean(axis=1)[:, None]) * np.hanning(length))) ** 2).sum(axis=0)
    zone = int(np.mean(calibration.band_hz) / rate * 2) + 1
    frequencies_hz = np.abs(unfolded(np.arange(len(power)) / length, zone)) * rate
    (low, high), lobe_hz = calibration.band_hz, 2 * rate / length
    outside = power * ((frequencies_hz < low - lobe_hz) | (frequencies_hz > high + lobe_hz))
    if outside.sum() <= _OUTSIDE_SHARE * power.sum():
        return None
    return (
        f"{outside.sum() / power.sum():.0%} of the signal's power lies outside the calibration's band, "
        f"{format_si(low, 'Hz', 3)} to {format_si(high, 'Hz', 3)}; most of it is near "
        f"{format_si(frequencies_hz[outside.argmax()], 'Hz', 3)}. The remaining error does not hold there. "
        "Calibrate over a band that includes the signal."
    )


def _largest_gap(adc: Adc, frequency: float, samples: int) -> float:
    """The largest gap, in cycles, between the phases of this tone's samples."""
    cycles = frequency / adc.sample_rate * np.arange(samples)
    phases: Floats = np.sort(cycles - np.floor(cycles))
    return float(np.diff(phases, append=1).max())


def visits_enough_phases(adc: Adc, frequency: float, samples: int, cycles: float = _PLANNED_CYCLES) -> bool:
    """Whether a record of this tone, in Hz, can be compared by phase. With channels, each must see enough."""
    adc, samples = adc.channel, samples // adc.channels
    alias = abs(math.remainder(frequency / adc.sample_rate, 1))
    if min(alias, 0.5 - alias) * samples < cycles:
        return False
    allowed = max(_LARGEST_GAP, _LARGEST_GAP_SAMPLES / samples)
    return any(_largest_gap(adc, frequency, length) <= allowed for length in (min(samples, _SHORT_RECORD), samples))


def good_frequency(adc: Adc, near: float, samples: int) -> float:
    """A tone a little below `near` (or above, if there is no room) whose phases spread evenly."""
    slowest = _SLOWEST_CYCLES * adc.sample_rate / samples
    factors = _BELOW if near > slowest else _ABOVE
    return best_frequency(adc, max(near, slowest) * factors, samples)


def best_frequency(adc: Adc, candidates: Floats, samples: int) -> float:
    """Of these tones in Hz, rounded to six digits, the one whose phases spread most evenly."""
    rounded = [float(f"{candidate:.6g}") for candidate in candidates]
    short = min(samples // adc.channels, _SHORT_RECORD)
    return min(rounded, key=lambda frequency: _largest_gap(adc.channel, frequency, short))


def few_phases_message(adc: Adc, frequency: float, samples: int) -> str:
    """Why a tone is refused, with a better one."""
    better = format_si(good_frequency(adc, frequency, samples), "Hz")
    message = (
        f"A tone at {format_si(frequency, 'Hz')} visits too few phases in {samples:,} samples at "
        f"{format_si(adc.sample_rate, 'S/s')}, so most input values never occur. "
        f"Choose a frequency that is no simple fraction of the sample rate, such as {better}."
    )
    if _PLAUSIBLE[0] < frequency / adc.sample_rate < _PLAUSIBLE[1]:
        return message
    return f"Is a unit missing from the frequency, or from the ADC's `sample_rate`? {message}"
