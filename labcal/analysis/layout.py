"""Finding a capture's layout from a record of a sine: each stage's delay, inversion and coding, and the bit order.

The search goes from the most significant stage down, and gives each stage the delay at which it explains most of what
the stages before it leave of the tone (see `stage_fit`). The order of a stage's fitted table then shows its coding.
The ADC file is followed wherever the record does not clearly contradict it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import get_args

import numpy as np

from labcal.adc.description import Adc, Coding, Record, Stage
from labcal.adc.file import adc_to_dict
from labcal.adc.wiring import (
    decode_stage,
    field_width,
    latency,
    mirrored,
    pack,
    packed_bits,
    reported_columns,
    unpack,
    with_columns,
)
from labcal.analysis.sine import Sine, fit_sine
from labcal.analysis.stage_fit import (
    CLOSE,
    LARGEST_TABLE,
    PHASE_BINS,
    ROWS_TO_CONFIRM,
    SIGMAS,
    StageTable,
    ToneFit,
    by_chance,
    in_range,
    is_confirmed,
    middle_rows,
    stage_features,
    usable_tone,
)
from labcal.arrays import Floats, Ints, Mask
from labcal.errors import CalibrationError

MAX_DELAY = 8  # clocks in either direction, so two stages may be twice as far apart
ROWS_READ = 2**18  # from the middle of a longer record

_ROWS_TO_SEARCH = 16_384
_MOSTLY_STILL = 0.5  # a stage that has one code in more than this share of the samples may see only crests
_MOST_TONES = 3  # that are tried for such a stage
_TIED = 0.05  # two bits that are each other's complement in all but this share of the samples act as one
_TONE_SHARE = 0.15  # of the power: a sine leaves more in two bins of its first stage, even in a scrambled coding
_NOT_A_SINE = 0.05  # rms residual, relative to the amplitude
_WIDEST_CODE = 62  # bits
_TOO_SMALL = "The sine does not reach all codes of the first stage, so other codings may fit this record as well."


class LayoutError(CalibrationError):
    """The stages of a record are delayed, inverted, coded or ordered otherwise than the ADC file says."""


@dataclass(frozen=True)
class Layout:
    """How a capture is laid out, as `identify` found it.

    Attributes
    ----------
    adc : Adc
        The converter with the layout that was found. It can be passed to `fit`, `apply` and `measure`.
    changes : tuple of str
        The keys that differ from the given ADC file, such as ``"stage 6: {delay: 1}"``. Empty if it was right.
    undecided : tuple of str
        Sentences on what the record does not show. There, the given ADC file was followed.

    Examples
    --------
    >>> import labcal
    >>> labcal.identify(labcal.example_captures()[0], "paper-13b").changes
    ()
    """

    adc: Adc
    changes: tuple[str, ...]
    undecided: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Reading:
    """A capture split into the numbers that each of `adc.columns` reports, before any decoding or alignment."""

    adc: Adc
    columns: Sequence[np.ndarray]
    packed: bool = False  # the columns were cut from words, so a stage's width cannot change


def check_layout(adc: Adc, record: Record) -> None:
    """Refuse a record of a sine whose layout is not that of the ADC file. Any other signal passes.

    Parameters
    ----------
    adc : Adc
        The description with which the record was decoded.
    record : Record
        Decoded stage codes.

    Raises
    ------
    LayoutError
        If another layout explains the record. The message gives the keys to add.
    """
    if len(record) < PHASE_BINS or is_confirmed(adc, record[middle_rows(len(record), ROWS_TO_CONFIRM * adc.channels)]):
        return
    codes = record[middle_rows(len(record), ROWS_READ)]
    if not any(map(_is_periodic, codes.T)):  # which stage follows a sine depends on its size and on the bit order
        return
    columns, backwards = reported_columns(adc, codes), replace(adc, lsb_first=not adc.lsb_first)
    readings = [Reading(adc, columns), Reading(backwards, columns[::-1])]
    if (bits := packed_bits(adc)) <= _WIDEST_CODE:
        words = pack(replace(adc, mask=None, lsb_first=False), codes)
        readings.append(Reading(backwards, unpack(adc, mirrored(words, bits)), packed=True))
    if advice := layout_advice(adc, readings):
        raise LayoutError(advice)


def _is_periodic(numbers: np.ndarray) -> bool:
    """Whether a tone stands out of a stage's numbers, in successive rows or in rows from the whole record."""
    for rows in _row_choices(len(numbers), 0, ROWS_TO_CONFIRM, 1):
        power = np.abs(np.fft.rfft(numbers[rows] - numbers[rows].mean())) ** 2
        if np.max(power[3:-1] + power[4:]) > _TONE_SHARE * power.sum():
            return True
    return False


def layout_advice(stated: Adc, readings: Sequence[Reading]) -> str | None:
    """Sentences with the keys that the ADC file lacks; None unless another layout explains one of the readings."""
    found = find_layout(stated, readings, ROWS_TO_CONFIRM)
    if found is None or not found.changes:
        return None
    advice = "`labcal identify` writes the whole file."
    if found.undecided:
        advice = (
            "This record does not show every stage fully, so these keys may not be the final ones. `labcal identify` "
            "finds them all from a sine close to full scale, and writes the whole file."
        )
    return (
        "The stages are not delayed, coded or ordered as the ADC file says. Add these keys to it: "
        f"{'; '.join(found.changes)}. {advice}"
    )


def find_layout(stated: Adc, readings: Sequence[Reading], most_rows: int = _ROWS_TO_SEARCH) -> Layout | None:
    """The layout that explains a record of a sine best; None if none explains it.

    Parameters
    ----------
    stated : Adc
        What the ADC file says. It is kept wherever the record does not contradict it.
    readings : sequence of Reading
        The ways in which the capture can be split into stages, such as the two bit orders. The likeliest is first.
    most_rows : int
        How many samples to fit.
    """
    results = []
    for reading in readings:
        result = _search(reading, most_rows)
        if result is not None and result.adc != reading.adc:  # only now can the clipped samples be left out
            result = _search(replace(reading, adc=result.adc), most_rows)
        if result is not None and result.residual < _NOT_A_SINE:
            results.append(result)
    least = min((result.residual for result in results), default=0)
    fitting = [(result, _changed_keys(stated, result.adc)) for result in results if result.residual <= 2 * least]
    if not fitting:
        return None
    best, changes = min(fitting, key=lambda pair: (len(pair[0].undecided), len("".join(pair[1]))))
    too_small = (_TOO_SMALL,) if changes and not best.is_large else ()
    return Layout(best.adc, changes, best.undecided + too_small)


class _Column:
    """The numbers that one stage reports.

    Attributes
    ----------
    distinct, numbers : ndarray
        The different numbers in rising order, and for each row the index of its number among them.
    decodings : dict of Stage to ndarray
        For each coding in which all numbers are possible, the stage code that each of `distinct` stands for.
    step : float
        What a step of one code adds to the output.
    """

    def __init__(self, reading: Reading, index: int) -> None:
        adc = reading.adc
        self.stage = adc.columns[index]
        self.step = adc.scales[index] * (self.stage.values[1] - self.stage.values[0])
        self.is_bit = adc.sar_at(index) is not None and self.stage is adc.stages[index]
        reported = reading.columns[index]
        self.distinct, self.numbers = np.unique(reported[middle_rows(len(reported), ROWS_READ)], return_inverse=True)
        self._packed = reading.packed
        self.decodings = self.possible(_named_codings(self.stage, is_bit=self.is_bit))

    def possible(self, stages: Sequence[Stage]) -> dict[Stage, Ints]:
        """The stage code of each distinct number under each of these codings, where all are possible."""
        decodings = {}
        for stage in stages:
            levels = decode_stage(stage, self.distinct).astype(np.int64)
            has_room = not self._packed or field_width(stage) == field_width(self.stage)
            if has_room and 0 <= levels.min() <= levels.max() < stage.levels:
                decodings[stage] = levels
        return decodings

    def stated_output(self, rows: Ints) -> Floats:
        """What the stage adds to the output according to the ADC file, for samples that begin in these rows."""
        middle = (self.stage.levels - 1) / 2
        levels = self.decodings.get(self.stage, np.full(len(self.distinct), middle))
        numbers = self.numbers.take(rows + self.stage.delay, mode="clip")
        return np.asarray(self.step * (levels[numbers] - middle))

    def explained(self, fit: ToneFit, rows: Ints) -> float:
        """The sum of squares that the stage would remove from the fit's residual if it were in these rows."""
        numbers = self.numbers[rows]
        if len(self.distinct) <= LARGEST_TABLE:
            return fit.explained_by(numbers)
        lines = [levels[numbers] - levels[numbers].mean() for levels in self.decodings.values()]
        return max(float((line @ fit.residual) ** 2 / (line @ line + 1)) for line in lines)

    def possible_features(self, rows: Ints) -> list[Floats]:
        """The regressors of a table; or, for a stage with many codes, a straight line for each possible coding."""
        numbers, count = self.numbers[rows], len(self.distinct)
        if count <= LARGEST_TABLE:
            return [stage_features(numbers, count)]
        return [stage_features(levels[numbers], count) for levels in self.decodings.values()]


def _named_codings(stage: Stage, *, is_bit: bool) -> list[Stage]:
    """The stated coding, and then the others from the simplest. The bit of a SAR can only be inverted."""
    if is_bit:
        return [stage, replace(stage, invert=not stage.invert)]
    codings = [coding for coding in get_args(Coding) if coding != "thermometer" or stage.levels <= _WIDEST_CODE + 2]
    plain = replace(stage, codes=None, invert=False, lsb_first=False)
    named = [
        replace(plain, coding=coding, invert=invert, lsb_first=lsb_first)
        for lsb_first, coding, invert in product((False, True), codings, (False, True))
    ]
    if stage.levels > LARGEST_TABLE:
        return [stage, *named]
    all_ones = (1 << (stage.levels - 1).bit_length()) - 1
    complemented = replace(plain, coding="index", codes=tuple(range(all_ones, all_ones - stage.levels, -1)))
    return [stage, replace(stage, invert=not stage.invert), *named, complemented]


@dataclass(frozen=True, eq=False)
class _Result:
    adc: Adc
    undecided: tuple[str, ...]
    residual: float  # rms, relative to the tone's amplitude
    is_large: bool  # whether the sine reaches all codes of the first stage, or all but its two outermost


@dataclass(frozen=True)
class _Timing:
    """Where a stage was found."""

    delay: int  # after the most significant stage
    tied_to: int | None = None  # the bit whose complement it nearly always is, if there is one
    same_sign: bool = False  # whether the two are reported as equal


def _search(reading: Reading, most_rows: int) -> _Result | None:
    """The best layout for one way of splitting the capture into stages; None if its first stage shows no tone."""
    adc = reading.adc
    columns = [_Column(reading, j) for j in range(len(adc.columns))]
    by_weight = sorted(range(len(columns)), key=lambda j: -abs(columns[j].step) * (columns[j].stage.levels - 1))
    changing = {j: columns[j] for j in by_weight if len(columns[j].distinct) > 1}
    if not changing or any(not column.decodings and len(column.distinct) > LARGEST_TABLE for column in columns):
        return None
    first = next(iter(changing.values()))
    reach = min(latency(adc) + MAX_DELAY * len(columns), len(first.numbers) // 8)
    for rows in _row_choices(len(first.numbers), reach, most_rows, adc.channels):
        used = in_range(adc, np.sum([column.stated_output(rows - first.stage.delay) for column in columns], axis=0))
        trials = []
        for sine in _leading_tones(list(changing.values()), rows):
            trials.append(_find_delays(changing, rows, sine, used, reach))
            if trials[-1][1].noise < _NOT_A_SINE**2:
                break
        if trials:
            timings, fit = min(trials, key=lambda trial: trial[1].noise)
            return _decode(adc, columns, timings, rows, fit)
    return None


def _row_choices(length: int, margin: int, most: int, channels: int) -> Iterator[Ints]:
    """Samples of one channel: successive ones, and then, for a slow tone, samples from the whole record."""
    rows = np.arange(margin, length - margin, channels)
    yield rows[middle_rows(len(rows), most)]
    if len(rows) >= 2 * most:
        yield rows[:: len(rows) // most][:most]


def _leading_tones(columns: Sequence[_Column], rows: Ints) -> Iterator[Sine]:
    """The tones that the first stage may follow, whatever its coding. The likeliest comes first.

    A small sine moves that stage only at its crests, where the harmonics are as strong as the tone. Only the fit of
    all stages can then tell them apart.
    """
    first = columns[0].numbers[rows]
    peaks = _spectral_peaks(columns[0], rows)
    sines = [usable_tone(_mean_by_code(first, peak.wave(0, len(rows))), peak.frequency) for peak in peaks]
    yield from sorted(filter(None, sines), key=lambda sine: sine.impurity)[:1]
    if len(columns) < 2 or not peaks or np.bincount(first).max() < _MOSTLY_STILL * len(rows):
        return
    phasors: dict[float, np.ndarray] = {}
    for peak in (*_spectral_peaks(columns[1], rows), *peaks):
        if all(abs(peak.frequency - other) * len(rows) > 1 for other in phasors):
            angle = 2 * np.pi * peak.frequency * np.arange(len(rows))
            phasors[peak.frequency] = _mean_by_code(first, np.cos(angle)) + 1j * _mean_by_code(first, np.sin(angle))
    for frequency in sorted(phasors, key=lambda frequency: -np.var(phasors[frequency]))[:_MOST_TONES]:
        phasor = phasors[frequency]
        crests = np.real(phasor / phasor[np.argmax(np.abs(phasor))])
        if sine := usable_tone(fit_sine(crests, frequency, rounds=0).wave(0, len(rows)), frequency):
            yield sine


def _spectral_peaks(column: _Column, rows: Ints) -> list[Sine]:
    """The strongest tones in a stage's numbers, over all its possible codings."""
    numbers = column.numbers[rows]
    if len(numbers) < PHASE_BINS:
        return []
    signals = [levels[numbers] for stage, levels in column.decodings.items() if not stage.invert]
    if len(column.distinct) <= LARGEST_TABLE:  # an outermost code shows the tone in any coding
        signals += [numbers == number for number in range(len(column.distinct))]
    points = 4 * len(rows)  # padded, so that a tone between two bins is not beaten by one of its harmonics
    peaks = {1 + np.argmax(np.abs(np.fft.rfft(signal - signal.mean(), points)[1:-1])): signal for signal in signals}
    return [fit_sine(signal.astype(np.float64), float(peak / points), rounds=4) for peak, signal in peaks.items()]


def _mean_by_code(numbers: Ints, wave: Floats) -> Floats:
    """For each sample, the mean of `wave` over all samples with the same number."""
    return np.asarray((np.bincount(numbers, wave) / np.maximum(np.bincount(numbers), 1))[numbers])


def _find_delays(
    columns: dict[int, _Column], rows: Ints, sine: Sine, used: Mask, reach: int
) -> tuple[dict[int, _Timing], ToneFit]:
    """Each stage's delay, and the fit of them all. `columns` are in the order of their weights."""
    fit = ToneFit(sine, [], used)
    timings: dict[int, _Timing] = {}
    features: list[Floats] = []
    for j, column in columns.items():
        before = next(reversed(timings), None)
        tried = [0] if before is None else _delays_to_try(column, columns[before], timings[before].delay, reach)
        trials = {delay: column.explained(fit, rows + delay) for delay in tried}
        best = max(tried, key=trials.__getitem__)
        chance = fit.noise * by_chance(min(len(column.distinct), LARGEST_TABLE))
        timing = _Timing(best if trials[best] - trials[tried[0]] > chance else tried[0])
        choices = column.possible_features(rows + timing.delay)
        leader = next((k for k in reversed(timings) if timings[k].tied_to is None), None)
        if leader is not None and column.stage.levels == columns[leader].stage.levels == 2:
            leading_bit = columns[leader].numbers[rows + timings[leader].delay]
            if tie := _tie(column, rows, tried, leading_bit):
                timing = _Timing(tie[0], leader, same_sign=tie[1])
                choices = [((column.numbers[rows + timing.delay] != tie[1]) + leading_bit - 1.0)[None]]
        timings[j] = timing
        fits = [(ToneFit(sine, [*features, choice], used), choice) for choice in choices]
        fit, feature = min(fits, key=lambda pair: pair[0].noise)
        features.append(feature)
        sine = usable_tone(np.sum(fit.parts, axis=0), sine.frequency) or sine
    return timings, ToneFit(sine, features, used)


def _delays_to_try(column: _Column, before: _Column, delay_before: int, reach: int) -> list[int]:
    """The first keeps the stated distance from the stage before. The others follow in the order of their nearness."""
    expected = int(np.clip(delay_before + column.stage.delay - before.stage.delay, -reach, reach))
    near = range(max(delay_before - 2 * MAX_DELAY, -reach), min(delay_before + 2 * MAX_DELAY, reach) + 1)
    return sorted({expected, *near}, key=lambda delay: abs(delay - expected))


def _tie(column: _Column, rows: Ints, delays: list[int], leading_bit: Ints) -> tuple[int, bool] | None:
    """The delay at which a bit nearly always repeats or opposes the leading one, and whether it repeats it.

    A SAR whose input fills half of its range begins every word with 01 or 10. Its second bit then explains nothing
    more, but is known to be the complement of the first.
    """
    differences = {delay: int(np.count_nonzero(column.numbers[rows + delay] != leading_bit)) for delay in delays}
    exceptions = {delay: min(count, len(rows) - count) for delay, count in differences.items()}
    best, expected = min(delays, key=exceptions.__getitem__), delays[0]
    if exceptions[best] > _TIED * len(rows):
        return None
    if exceptions[expected] - exceptions[best] <= SIGMAS * math.sqrt(exceptions[expected] + exceptions[best]):
        best = expected
    return best, differences[best] < len(rows) / 2


def _decode(
    adc: Adc, columns: Sequence[_Column], timings: dict[int, _Timing], rows: Ints, fit: ToneFit
) -> _Result | None:
    """Choose each stage's coding from its fitted table. None if a stage is left without a possible one."""
    tables = {j: fit.table(place, columns[j].numbers[rows + timings[j].delay]) for place, j in enumerate(timings)}
    steps = {j: columns[j].step - sum(columns[k].step for k in timings if timings[k].tied_to == j) for j in timings}
    first = next(iter(timings))
    scale = _slope(columns[first], tables[first]) / steps[first] if steps[first] else 0.0
    found: dict[int, Stage] = {}
    for j, timing in timings.items():
        if timing.tied_to is None:
            stage = _best_coding(columns[j], tables[j], scale * steps[j])
        elif leader := found.get(timing.tied_to):
            leader_rises = bool(np.diff(decode_stage(leader, columns[timing.tied_to].distinct))[0] > 0)
            rises = leader_rises != timing.same_sign
            stage = next((s for s, levels in columns[j].decodings.items() if (levels[1] > levels[0]) == rises), None)
        else:
            stage = None
        if stage:
            found[j] = replace(stage, delay=columns[first].stage.delay + timing.delay)
    open_columns = [j for j in range(len(columns)) if j not in found]
    shows_too_few_codes = len(columns[first].distinct) == 2 < columns[first].stage.levels
    if first not in found and not (found and shows_too_few_codes):
        return None
    if any(columns[j].stage not in columns[j].decodings for j in open_columns):
        return None
    stages = [found.get(j) or _like_its_neighbour(adc, found, j) for j in range(len(columns))]
    undecided = tuple(_undecided(adc, j, columns[j], tables.get(j), scale) for j in open_columns)
    is_large = len(columns[first].distinct) >= columns[first].stage.levels - 2
    return _Result(with_columns(adc, stages), undecided, math.sqrt(fit.noise), is_large)


def _slope(column: _Column, table: StageTable) -> float:
    """How much the first stage's table rises with each code, in the polarity that the ADC file states."""
    decodings = column.possible([*column.decodings, *_listed_coding(column, table, 1)])
    same_polarity = [
        levels[: len(table.values)] for stage, levels in decodings.items() if stage.invert == column.stage.invert
    ]
    without_gaps = [levels for levels in same_polarity if np.ptp(levels) < len(levels)]  # as a sine visits them
    fits = [(table.slope(levels), levels) for levels in without_gaps or same_polarity]
    if not fits:
        return 0.0
    misfits = [table.misfit(slope * levels) for slope, levels in fits]
    allowed = min(misfits) + CLOSE**2 / 4 * table.spread(table.values)
    return next(slope for (slope, _), misfit in zip(fits, misfits, strict=True) if misfit <= allowed)


def _listed_coding(column: _Column, table: StageTable, step: float) -> list[Stage]:
    """The stage with `codes` in the order of its table, if every code was seen."""
    stage = column.stage
    if column.is_bit or table.codes_seen != stage.levels or stage.levels > LARGEST_TABLE or column.distinct[0] < 0:
        return []
    codes = column.distinct[np.argsort(step * table.values)][:: -1 if stage.invert else 1]
    return [replace(stage, coding="index", lsb_first=False, codes=tuple(codes.tolist()))]


def _best_coding(column: _Column, table: StageTable, step: float) -> Stage | None:
    """The stated coding unless the table contradicts it, and then the simplest one that fits about as well as any."""
    decodings = column.possible([*column.decodings, *_listed_coding(column, table, step)])
    seen = {stage: levels[: len(table.values)] for stage, levels in decodings.items()}
    nominals = {stage: step * levels for stage, levels in seen.items()}
    if column.is_bit and nominals and table.shows(table.values):
        # Only a bit's sign is in question. Noise and redundancy can leave a small bit far from its nominal weight.
        slopes = {stage: table.slope(nominal) for stage, nominal in nominals.items()}
        return next((stage for stage, slope in slopes.items() if 1 / 2 < slope < 2), None)
    fitting = [stage for stage, nominal in nominals.items() if table.shows(nominal) and not table.contradicts(nominal)]
    if column.stage in fitting:
        return column.stage
    # Another coding must fit closely and far better, since a stage with a stuck line roughly fits several.
    if table.codes_seen < min(3, column.stage.levels / 2):
        return None
    stated = table.misfit(nominals[column.stage]) if column.stage in nominals else math.inf
    largest = min(stated / 4, stated - table.chance)
    misfits = {
        stage: misfit
        for stage in fitting
        if (misfit := table.misfit(nominals[stage])) < min(largest, CLOSE**2 * table.spread(nominals[stage]))
    }
    if not misfits:
        return None
    allowed = min(misfits.values()) + max(table.chance, CLOSE**2 / 4 * table.spread(table.values))

    def levels_off_centre(stage: Stage) -> int:
        """Codings that differ only by an offset fit equally well, but a stage's decisions centre on its middle."""
        return round(abs(float(np.average(seen[stage], weights=table.counts)) - (stage.levels - 1) / 2))

    return min((stage for stage, misfit in misfits.items() if misfit <= allowed), key=levels_off_centre)


def _like_its_neighbour(adc: Adc, found: dict[int, Stage], index: int) -> Stage:
    """An undecided stage keeps its stated distance from the decided one before it. A SAR's bit follows its polarity."""
    neighbour = max((j for j in found if j < index), default=min(found))
    stage, stated = adc.columns[index], adc.columns[neighbour]
    same_sar = adc.sar_at(index) is not None and adc.sar_at(index) == adc.sar_at(neighbour)
    turned = same_sar and found[neighbour].invert != stated.invert
    return replace(stage, delay=stage.delay + found[neighbour].delay - stated.delay, invert=stage.invert != turned)


def _undecided(adc: Adc, index: int, column: _Column, table: StageTable | None, scale: float) -> str:
    place, block = next((place, block) for place, block in enumerate(adc.blocks, 1) if index in block)
    name = f"stage {place}"
    if column.is_bit:
        name = f"bit {index - block.start + 1}" + ("" if adc.weights else f" of {name}")
    if table is None:
        reason = "it never changes in this record"
    elif table.codes_seen == 2 < column.stage.levels:
        reason = "it shows only two of its codes in this record"
    elif not table.shows(scale * column.step * np.arange(len(table.values))):
        reason = "its weight is lost in the noise"
    else:
        reason = f"it does not follow the sine at any delay of up to {MAX_DELAY} clocks, in any known coding"
    return f"The delay and the coding of {name} are not known: {reason}."


def _changed_keys(stated: Adc, found: Adc) -> tuple[str, ...]:
    """The keys of the ADC file that differ, as a user would write them."""
    before, after = adc_to_dict(stated), adc_to_dict(found)
    old_stages, new_stages = before.pop("stages", []), after.pop("stages", [])
    changes = _differences(before, after)
    for place, (old, new) in enumerate(zip(old_stages, new_stages, strict=True), 1):
        if keys := _differences(old, new):
            changes.append(f"stage {place}: {{{', '.join(keys)}}}")
    return tuple(changes)


def _differences(old: dict[str, object], new: dict[str, object]) -> list[str]:
    defaults = {"coding": "index", "codes": "null", "invert": False, "lsb_first": False, "delay": 0, "skew": 0}
    changed = [key for key, default in defaults.items() if old.get(key, default) != new.get(key, default)]
    return [f"{key}: {new.get(key, defaults[key])}".lower() for key in changed]
