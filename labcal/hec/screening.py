"""Checks of the records for faults of the bench and of the chip.

Each refusal names the likely cause; docs/refusals.md lists them. The checks of the signal come first, and then those
for stuck comparators, residues that clip, bad data lines and mains hum.
"""

from dataclasses import dataclass

import numpy as np

from labcal.adc.description import Adc
from labcal.analysis.sine import Sine, fit_sine
from labcal.arrays import Codes, Floats
from labcal.config.units import format_si
from labcal.errors import CalibrationError
from labcal.hec.coverage import few_phases_message, visits_enough_phases
from labcal.hec.records import Pairs, Samples

#: No calibration is tried with fewer pairs.
MIN_PAIRS = 200
#: The rms of all else against the tone's, for a record to count as a sine. A triangle passes, and a square wave fails.
MOST_IMPURITY = 0.3

_ENOUGH_FOR_QUANTILES = 2048
_SILENT_LSB, _SILENT = 8, 0.004  # rms below which a record holds no signal, in LSB and as a fraction of full scale
_RATIO_MARGIN = 0.03  # an α this near to 0 is crosstalk, and this near to 1 is an uncalibrated ADC's error
_OVERDRIVEN_SHARE = 0.25
_LINE_OUTLIER = 8.0  # standard deviations
_GAIN_CHANGE = 1.25  # more than any mismatch explains
_SPREAD_CELLS, _FEWEST_CELLS, _ENOUGH_CELLS = 1024, 16, 150
_CELL_DEVIATIONS = 6  # noise spreads one input over this many
_VISITED_SHARE, _SAMPLES_A_CELL = 0.6, 3
_CYCLES_OF_A_TONE = 1.5  # one sweep up and down is a whole cycle
# Wide enough for free-running clocks in a high Nyquist zone; a difference this small does no harm.
_SAME_TONE, _SAME_TONE_SHARE = 2e-4, 0.02

REVERSED_COLUMNS = (
    "The stage columns look to be in reverse order: the last column follows the signal and the first does "
    "not. Put the most significant stage first."
)
NOT_ONE_WAVEFORM = (
    "The two records do not show the same waveform. Check the scaled path for noise and clipping, the "
    "order of the stage columns, and whether a data line is stuck."
)
NOT_ALIGNED = (
    "The records are not aligned: row k of the scaled record does not follow row k of the direct one. "
    "For two free-running records of a sine use pairing by phase; with a sample-and-hold, check its timing."
)

_FIRST_LOOK = 4096  # samples
_CELLS, _WIDE_SIGNAL_CELLS = 128, 100  # to a unit of full scale; and how many a signal must visit to tell anything
_CLIPPED_SHARE = 0.1
_THIN_TAIL = 0.01  # of the samples: a code further out than these is rare in a sound chip too
_MID_RANGE = 0.8  # only an input beyond this takes the later stages to their outer codes
_SURELY_REACHED = 0.4  # of a stage's input range, or this share of what the stage before it gives:
_REACHED_SHARE = 0.8
_SPARE_BIT = 0.8  # of the weight before it: in some SARs so heavy a bit only ever mends an earlier error
_HARDLY_EVER = 0.01  # of a code's fair share
_MISSING_RANGE, _FEWEST_HITS = 0.1, 200  # narrower gaps are comparator offsets, and with fewer hits chance

_CROWD = 8  # the fewest samples on one saturated code that can show a dead zone
_LEAST_GAP_LSB = 2.5  # narrower gaps are codes that happen to be missing
_USUAL_GAPS, _SPARSE_MARGIN = 0.999, 1.3  # a record with fewer phases than the chip has codes leaves gaps everywhere
_GAP_MARGIN = 1.1  # the gap is measured between samples, and not to its very ends
_END_SHARE = 0.005  # of the samples, on the last code of the range
_USUAL_ZONE, _USUAL_ZONE_LSB = 0.1, 4.0  # of a stage's range: what comparator offsets can explain without redundancy

_FLIPS_PROVEN = 6.0  # standard deviations
_HARMLESS_FLIPS_LSB = 0.04  # the share of flips, times what one flip is worth
_HIGHEST_HUM_HZ = 200  # the third harmonic of the mains
_HUM_SHARE = 0.3  # of the residual's power


class SparseSignalError(CalibrationError):
    """The signal visits too few different values."""

    @classmethod
    def visiting(cls, values: str) -> "SparseSignalError":
        """The error for a signal with so many values, given in words."""
        return cls(
            f"The signal visits only {values} different values. A tone at a simple fraction of the sample rate, which "
            "has few phases, does this; so do a square wave and too few DC steps. Move the frequency by a percent or "
            "two, or use more steps."
        )


def check_count(pairs: int, needed: int = MIN_PAIRS) -> None:
    """Refuse too few pairs."""
    if pairs < needed:
        raise CalibrationError(
            f"Too few pairs: {pairs} independent ones, where {needed} is the very least. Capture longer records; "
            "65,536 samples each is usual."
        )


def thinned(values: np.ndarray) -> np.ndarray:
    """Enough of the values for a quantile."""
    return values[:: len(values) // _ENOUGH_FOR_QUANTILES | 1]


def _spread(y: Floats) -> float:
    """The rms about the mean, which a few glitches do not change."""
    return robust_rms(thinned(y) - thinned(y).mean())


def robust_rms(residual: Floats) -> float:
    """The standard deviation that the bulk of the values implies: 80 % of a Gaussian lies within 1.2816 of it."""
    sizes = np.sort(np.abs(thinned(residual)))
    return float(sizes[int(0.8 * len(sizes))] / 1.2816) if len(sizes) else 0.0


def check_signal(direct: Samples, scaled: Samples) -> None:
    """Refuse a path that has no signal."""
    direct_size, scaled_size = _spread(direct.y), _spread(scaled.y)
    silent = min(max(_SILENT_LSB * direct.adc.lsb, _SILENT), 1 / _SILENT_LSB)
    if max(direct_size, scaled_size) < silent:
        check_overdrive(direct)
        raise CalibrationError(
            f"No signal: the records hold only noise or a DC voltage ({direct_size / direct.adc.lsb:.1f} LSB rms). "
            "Check that the generator's output is on and its cable reaches the ADC."
        )
    if direct_size < _RATIO_MARGIN * scaled_size:
        raise CalibrationError(
            "No signal in the direct record, though the scaled one has it. Check the direct path's cable and "
            "relay, and that the two files are not swapped."
        )
    if scaled_size < _RATIO_MARGIN * direct_size:
        raise CalibrationError(
            f"The scaled record has almost no signal (α ≈ {scaled_size / direct_size:.3f}): the divider looks open. "
            "Check its resistors, its cable and the relay's contact."
        )


def check_alpha(alpha: float) -> None:
    """Refuse a measured ratio that no divider gives."""
    if alpha < 0:
        raise CalibrationError(
            f"The scaled record is inverted (α ≈ {alpha:.3f}). Check the scaled path's polarity, or whether "
            "the records are really aligned."
        )
    if abs(alpha - 1) < _RATIO_MARGIN:
        raise CalibrationError(
            f"Both records have the same size (α ≈ {alpha:.3f}): the relay looks stuck, or one file was given "
            "twice. Check that the switch really moves between the direct and the scaled path."
        )
    if alpha > 1:
        raise CalibrationError(
            f"The scaled record is larger than the direct one (α ≈ {alpha:.3f}): the two look swapped. "
            "Exchange the two files, or the two paths in the bench file."
        )


def check_overdrive(samples: Samples) -> None:
    """Refuse an input that is far past the end of the range."""
    share = float(samples.overdriven.mean())
    if share > _OVERDRIVEN_SHARE:
        raise CalibrationError(
            f"The input is overdriven: {share:.0%} of the samples clip at full scale. Lower the amplitude, and "
            "check the generator's load setting: 50 Ω into a high impedance doubles the voltage."
        )


@dataclass(frozen=True)
class Line:
    """y_αx ≈ alpha · y_x + offset."""

    alpha: float
    offset: float
    scatter: float  # a robust rms about the line

    def residual(self, direct: Floats, scaled: Floats) -> Floats:
        return scaled - self.alpha * direct - self.offset


def fit_line(direct: Floats, scaled: Floats) -> Line:
    """The least-squares line through the pairs, without the glitches."""
    keep = np.ones(len(direct))
    for _ in range(2):  # the second round leaves out glitches
        direct_mean, scaled_mean = keep @ direct / keep.sum(), keep @ scaled / keep.sum()
        centred = keep * (direct - direct_mean)
        alpha = float(centred @ scaled / max(centred @ centred, np.finfo(float).tiny))
        residual = scaled - scaled_mean - alpha * (direct - direct_mean)
        scatter = robust_rms(residual)
        keep = (np.abs(residual) <= _LINE_OUTLIER * scatter).astype(np.float64)
    return Line(alpha, float(scaled_mean - alpha * direct_mean), scatter)


def check_pairs(pairs: Pairs, if_unrelated: str = NOT_ALIGNED) -> Line:
    """Refuse pairs that are not a signal and a smaller copy of it. Every method needs this much."""
    check_signal(pairs.direct, pairs.scaled)
    if pairs.overdriven.all():
        check_overdrive(pairs.direct)
        check_overdrive(pairs.scaled)
    direct, scaled = pairs.direct.y[~pairs.overdriven], pairs.scaled.y[~pairs.overdriven]
    line = fit_line(direct, scaled)
    if not line.scatter < MOST_IMPURITY * scaled.std() + pairs.adc.lsb:
        check_overdrive(pairs.direct)
        raise CalibrationError(REVERSED_COLUMNS if _last_columns_agree(pairs) else if_unrelated)
    check_alpha(line.alpha)
    return line


def _last_columns_agree(pairs: Pairs) -> bool:
    direct, scaled = (samples.codes[:, -1].astype(np.float64) for samples in (pairs.direct, pairs.scaled))
    return bool(direct.std() and scaled.std() and np.corrcoef(direct, scaled)[0, 1] > 1 - MOST_IMPURITY)


def check_gain(gain: float) -> None:
    """Refuse a fit that changes the signal's gain by more than any mismatch explains."""
    if not 1 / _GAIN_CHANGE < gain < _GAIN_CHANGE:
        raise CalibrationError(
            "The pairs do not determine the correction: it would change the overall gain. Use longer records, of a "
            "signal that visits more values, and check the comparators and the order of the columns."
        )


def check_spread(y: Floats, adc: Adc, noise: float) -> None:
    """Refuse a signal with only a few values. The fit could lower the gain near each, to shrink the noise."""
    span = float(np.ptp(y))
    cell = max(span / _SPREAD_CELLS, _CELL_DEVIATIONS * noise, adc.lsb)
    cells = span / cell
    visited = np.count_nonzero(np.bincount(((y - y.min()) / cell).astype(np.int64)))
    if cells >= _FEWEST_CELLS and visited >= min(_ENOUGH_CELLS, _VISITED_SHARE * cells, len(y) / _SAMPLES_A_CELL):
        return
    if cells < _FEWEST_CELLS and noise:
        raise CalibrationError(
            f"The signal is too small for the noise: it spans {span / adc.lsb:.0f} LSB, and the pairs "
            f"scatter by {noise / adc.lsb:.1f} LSB rms. Raise the amplitude, look for noise on the bench, and "
            "check for dropped samples or a stuck data line, and that records declared aligned really are."
        )
    raise SparseSignalError.visiting(f"about {visited}")


def is_a_tone(sine: Sine) -> bool:
    """Whether a fit has found a sine, and not the half cycle that any ramp or staircase resembles."""
    return sine.impurity < MOST_IMPURITY and sine.frequency * len(sine.residual) >= _CYCLES_OF_A_TONE


def checked_sines(direct: Samples, scaled: Samples) -> tuple[list[Sine], list[Sine]]:
    """The sine of each record of both paths. Refuses records that cannot be compared by phase."""
    adc = direct.adc
    check_count(min(rows.stop - rows.start for rows in (*direct.records, *scaled.records)))
    check_signal(direct, scaled)
    direct_sines = [_sine(direct, rows, "direct") for rows in direct.records]
    scaled_sines = [_sine(scaled, rows, "scaled") for rows in scaled.records]
    for sine in (*direct_sines, *scaled_sines):
        _check_same_tone(adc, direct_sines[0], sine)
    for sine, *more in (direct_sines, scaled_sines):
        frequency, samples = sine.frequency * adc.sample_rate, len(sine.residual)
        # Just below half the sample rate, the odd and the even samples each need to cover only half a cycle.
        if not more and not visits_enough_phases(adc, frequency, samples, cycles=0.5):
            raise SparseSignalError(few_phases_message(adc, frequency, samples))
    check_alpha(scaled_sines[0].amplitude / direct_sines[0].amplitude)
    return direct_sines, scaled_sines


def _sine(samples: Samples, rows: slice, path: str) -> Sine:
    sine = fit_sine(samples.y[rows])
    if sine.impurity < MOST_IMPURITY:
        return sine
    check_overdrive(samples)
    last_column = samples.codes[rows, -1].astype(np.float64)
    if last_column.std() and fit_sine(last_column).impurity < MOST_IMPURITY:
        raise CalibrationError(REVERSED_COLUMNS)
    check_comparators(samples)
    raise CalibrationError(
        f"The {path} record is not one steady sine, so it cannot be paired by phase. Check the generator for "
        "modulation, burst or sweep, the capture for dropped samples or a stuck data line, and the order of the "
        "stage columns. If row k of both records is the same input sample, use aligned pairing."
    )


def _check_same_tone(adc: Adc, direct: Sine, scaled: Sine) -> None:
    if abs(direct.frequency - scaled.frequency) > min(_SAME_TONE, _SAME_TONE_SHARE * direct.frequency):
        first, second = (format_si(sine.frequency * adc.sample_rate, "Hz") for sine in (direct, scaled))
        raise CalibrationError(
            f"The two records hold different tones: {first} and {second} after aliasing. "
            "Take both at the same generator frequency, moving only the switch."
        )


def _has_margin(adc: Adc, stage: int) -> bool:
    """Whether a sound stage never clips its residue. The redundancy of a SAR is too slight for that."""
    return adc.stages[stage].redundant and adc.sar_at(stage) is None


def _name(adc: Adc, stage: int) -> str:
    """A stage's name as the ADC file counts them: a SAR within a pipeline is one stage."""
    if adc.weights:
        return f"stage {stage + 1}"
    number, block = next((number, block) for number, block in enumerate(adc.blocks, 1) if stage in block)
    return f"stage {number}" if len(block) == 1 else f"bit {stage - block.start + 1} of stage {number}"


def check_comparators(samples: Samples) -> None:
    """Refuse a wide signal that misses some codes in the middle of a stage's range."""
    adc = samples.adc
    if np.unique(np.rint(samples.y[:_FIRST_LOOK] * _CELLS)).size < _WIDE_SIGNAL_CELLS:
        return
    clipped = samples.clipped & ~samples.overdriven
    if clipped.mean() > _CLIPPED_SHARE and all(_has_margin(adc, stage) for stage in range(len(adc.stages) - 1)):
        raise CalibrationError(
            f"The residue of {_name(adc, int(np.bincount(samples.clipping_stage(clipped)).argmax()))} clips in "
            f"{clipped.mean():.0%} of the samples: one of its comparators looks stuck. If not, check the order of "
            "the stage columns."
        )
    everywhere = samples.code_counts()
    in_mid_range = samples.code_counts(np.abs(samples.y) < _MID_RANGE)
    first = int(adc.order[0])
    _check_codes(adc, first, everywhere, *np.quantile(samples.y[:_FIRST_LOOK], [_THIN_TAIL, 1 - _THIN_TAIL]))
    for before, stage in zip(adc.order.tolist(), adc.order[1:].tolist(), strict=False):
        if adc.sar_at(stage) and adc.steps[stage] > _SPARE_BIT * adc.steps[before]:
            continue
        given = _REACHED_SHARE * adc.steps[before] / 2 / abs(adc.scales[stage])
        reach = min(given, _SURELY_REACHED) + adc.steps[stage] / abs(adc.scales[stage])
        _check_codes(adc, stage, in_mid_range, -reach, reach)


def _check_codes(adc: Adc, stage: int, counts: Floats, low: float, high: float) -> None:
    """Check the codes that lie wholly between `low` and `high`, at the stage's own input."""
    own = adc.stage_of == stage
    scale = 1.0 if stage == adc.order[0] else abs(adc.scales[stage])
    values, step, seen = adc.table[own] / scale, adc.steps[stage] / scale, counts[own]
    expected = (values - step / 2 > low) & (values + step / 2 < high)
    missing = np.flatnonzero(expected & (seen < _HARDLY_EVER * step * seen.sum()))
    if len(missing) * step > _MISSING_RANGE and seen.sum() * step > _FEWEST_HITS:
        raise CalibrationError(
            f"{_name(adc, stage).capitalize()} hardly ever reports code {missing[0]}, though the signal passes "
            "through it: a comparator or a data line looks stuck. Check that stage's test-mode output."
        )


def dead_zone_error(direct: Samples, table: Floats) -> float:
    """The largest error where a residue clips in mid-range. Refuses if a sound stage would not clip there.

    All inputs in such a zone give one saturated code, and the corrected output then jumps over the zone.
    """
    adc, samples = direct.adc, len(direct.codes)
    saturated = np.flatnonzero(direct.clipped & ~direct.overdriven)
    if len(saturated) < _CROWD:
        return 0.0
    outputs = adc.lookup_checked(table, direct.codes)
    values, first, hits = np.unique(outputs[saturated], return_index=True, return_counts=True)
    rows, rising = saturated[first], np.sort(outputs)
    above = rising[np.minimum(np.searchsorted(rising, values, "right"), samples - 1)]
    below = rising[np.maximum(np.searchsorted(rising, values, "left") - 1, 0)]
    gaps = np.where(direct.saturated[rows] > 0, above - values, values - below)
    # A zone holds the samples that its gap would have had, beyond a code's usual ones. Both come from a wider stretch.
    distinct = np.unique(rising)
    stretches = np.array([values - _CROWD * gaps, values + _CROWD * gaps])
    nearby, nearby_codes = (np.diff(np.searchsorted(each, stretches), axis=0)[0] for each in (rising, distinct))
    crowded = hits - nearby / np.maximum(nearby_codes, 1) >= np.maximum(_CROWD, nearby / (2 * _CROWD) / 2)
    ordinary = ~np.isin(distinct, values)
    ordinary_gaps = np.diff(distinct)[ordinary[1:] & ordinary[:-1]]
    unsampled = _SPARSE_MARGIN * np.quantile(ordinary_gaps, _USUAL_GAPS) if len(ordinary_gaps) else 0
    errors = np.where(crowded & (gaps > max(_LEAST_GAP_LSB * adc.lsb, unsampled)), _GAP_MARGIN * gaps, 0)
    stages = direct.clipping_stage(rows)
    # A zone at the end of the range has no output beyond it to show its size.
    for end in np.flatnonzero(np.isin(values, rising[[0, -1]]) & (hits > _END_SHARE * samples)):
        if _has_margin(adc, stages[end]):
            raise CalibrationError(
                f"The residue of {_name(adc, stages[end])} clips at {values[end]:+.2f} of full scale, short of "
                "the end of the range: one of its comparators looks stuck."
            )
    for stage in np.unique(stages[errors > 0]):
        worst = errors[stages == stage].max()
        if _has_margin(adc, stage) or worst > _USUAL_ZONE * abs(adc.scales[stage]) + _USUAL_ZONE_LSB * adc.lsb:
            raise CalibrationError(
                f"The residue of {_name(adc, stage)} clips in mid-range, losing up to {worst / adc.lsb:.0f} LSB that "
                "no correction can bring back: one of its comparators looks stuck or far off its threshold."
            )
    return float(errors.max())


@dataclass(frozen=True)
class FlippingLine:
    """A data line that is wrong in a share of the samples."""

    name: str
    share: float

    def __str__(self) -> str:
        return f"The data line for {self.name} seems to flip in about {self.share:.1%} of the samples"


def flipping_line(adc: Adc, codes: Codes, residual: Floats, suspected: bool = False) -> FlippingLine | None:
    """The data line whose flips best explain a residual, if any line flips.

    If a line flips in a share p of the samples, and a flip has added δ to a sample as it reads now, the residual has a
    third central moment of about p·δ³. A wrong weight only shifts the residual, so it cannot give that. Lines worth one
    LSB are not tested, since a noisy last comparator looks the same, and its lower weight is then the best correction.
    Where there is another reason to think that a line flips, it is `suspected`, and less proof is needed.
    """
    least_score, harmless_lsb = (_FLIPS_PROVEN / 2, 0.0) if suspected else (_FLIPS_PROVEN, _HARMLESS_FLIPS_LSB)
    squares = residual * residual
    powers, deviation = (None, residual, squares, squares * residual), np.sqrt((squares * squares) @ squares)
    lines, proven = {}, False
    for stage, count in enumerate(adc.levels.tolist()):
        table, column = adc.table[adc.starts[stage] : adc.starts[stage + 1]], codes[:, stage].astype(np.intp)
        moments = np.array([np.bincount(column, power, count) for power in powers])
        for bit in range((count - 1).bit_length()):
            other = np.arange(count) ^ (1 << bit)
            jumps = np.where(other < count, table - table.take(other, mode="clip"), 0)
            if (size := np.abs(jumps).max()) > 1.5 * adc.lsb:
                lines[_name(adc, stage) if count == 2 else f"bit {bit} of {_name(adc, stage)}"] = jumps, column, other
                skew = _third_central_sum(*moments @ (jumps > 0)) - _third_central_sum(*moments @ (jumps < 0))
                harmless = harmless_lsb * adc.lsb * size**2 * len(residual)
                proven |= bool(skew > max(least_score * deviation, harmless))
    if not proven:
        return None
    fits = {name: _mixture(residual, jumps.take(column)) for name, (jumps, column, _) in lines.items()}
    name = max(fits, key=lambda name: fits[name])
    (jumps, column, other), share = lines[name], fits[name][1]
    # Flips shift a code's mean by the share of its samples that came from another code. A rare code has mostly those.
    hits = np.bincount(column, minlength=len(jumps))
    shifts = jumps * np.minimum(share * hits.take(other, mode="clip") / np.maximum(hits, 1), 1)
    harmful = np.average(shifts**2, weights=hits) > (_HARMLESS_FLIPS_LSB * adc.lsb) ** 2
    return FlippingLine(name, share) if harmful else None


def _mixture(residual: Floats, jumps: Floats) -> tuple[float, float]:
    """The log-likelihood and the share p of the mixture (1 − p)·N(0, σ²) + p·N(jump, σ²), by the EM algorithm."""
    variance = (np.median(np.abs(residual)) / 0.6745) ** 2 + np.finfo(float).tiny
    ratios = np.exp(np.minimum(jumps * (residual - jumps / 2) / variance, 100))
    share = 0.01
    for _ in range(10):
        share = float(np.mean(share * ratios / (1 - share + share * ratios)))
    return float(np.log(1 - share + share * ratios).sum()), share


def _third_central_sum(count: float, first: float, second: float, third: float) -> float:
    mean = first / max(count, 1)
    return third - 3 * mean * second + 2 * mean**2 * first


def has_hum(adc: Adc, residual: Floats) -> bool:
    """Whether much of one record's residual is as slow as the mains. In a short record, hum is a slow drift."""
    power = np.abs(np.fft.rfft(residual - residual.mean())) ** 2
    slow_bins = 3 + int(_HIGHEST_HUM_HZ / adc.sample_rate * len(residual))
    return bool(power[:slow_bins].sum() > (_HUM_SHARE + slow_bins / len(power)) * power.sum())
