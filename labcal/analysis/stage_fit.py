"""What each stage contributes to a recorded sine, by least squares.

The stages add up to the input. So a table T_j for each stage j, with one entry for each number c_j that the stage
reports, can reproduce the tone:

    cos(ωn + φ) ≈ Σ_j T_j[c_j[n]] + (offset, harmonics and phase drift of the source)

The tables are free, so neither the chip's mismatches nor the stages' codings add to the residual. If a stage is decoded
correctly, its table rises by one nominal step for each code. If it is a clock early or late, its table is flat.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labcal.adc.description import Adc
from labcal.analysis.sine import Sine, alias, fit_sine
from labcal.arrays import Codes, Floats, Ints, Mask

ROWS_TO_CONFIRM = 4096
PHASE_BINS = 256  # the tone must visit half of them, or the tables and the harmonics cannot be told apart
LARGEST_TABLE = 64  # a stage that reports more different numbers is fitted by a straight line
SIGMAS = 6
CLOSE = 0.35  # a table's rms error, relative to its nominal rms. The wrong coding gives 0.5, and the wrong delay 1

_RESOLVED_BINS = 4  # of the spectrum, by which a tone must differ from DC and from a harmonic
_HARMONICS = 7
_CLIPPED = 0.99  # of full scale
_HEAVY_TAILS = 4.5  # kurtosis; Gaussian noise has 3


def is_confirmed(adc: Adc, codes: Codes) -> bool:
    """Whether the codes hold a sine to which the stages contribute as designed. This takes a few milliseconds."""
    codes = codes[:: adc.channels][middle_rows(len(codes) // adc.channels, ROWS_TO_CONFIRM)]
    output = adc.lookup_checked(adc.table, np.ascontiguousarray(codes))
    sine = usable_tone(output)
    if sine is None:
        return False
    features = [stage_features(levels, stage.levels) for levels, stage in zip(codes.T, adc.stages, strict=True)]
    scale = 1 / sine.amplitude
    # Only the differences from the design are fitted, so that bits which always change together keep their weights.
    fit = ToneFit(sine, features, in_range(adc, output), known=scale * output)
    all_show = True
    for j, levels in enumerate(codes.T):
        errors = fit.table(j, levels)
        nominal = scale * adc.steps[j] * np.arange(len(errors.values))
        if replace(errors, values=nominal + errors.values).contradicts(nominal):
            return False
        all_show &= errors.codes_seen == 1 or errors.shows(nominal)
    # With a slow tone, a late stage spoils only a few samples. Their errors can hide the stages after it.
    return all_show or bool(np.mean(fit.residual[fit.used] ** 4) < _HEAVY_TAILS * fit.noise**2)


def in_range(adc: Adc, output: Floats) -> Mask:
    """The samples that are not clipped; or all of them, if too few would be left to fit."""
    highest = np.maximum.reduceat(adc.table, adc.starts[:-1]) @ np.sign(adc.steps)  # dither uses up range
    inside = np.abs(output) < _CLIPPED * min(float(highest), 1.0)
    return np.asarray(inside | (np.count_nonzero(inside) < PHASE_BINS))


def middle_rows(rows: int, most: int) -> slice:
    """Up to `most` rows from the middle of a record, away from whatever may spoil its ends."""
    first = max((rows - most) // 2, 0)
    return slice(first, min(first + most, rows))


@dataclass(frozen=True, eq=False)
class StageTable:
    """The fitted contribution of each number that a stage reports."""

    values: Floats
    counts: Floats
    noise: float  # the variance of one sample

    @property
    def codes_seen(self) -> int:
        return int(np.count_nonzero(self.counts))

    @property
    def chance(self) -> float:
        """The largest sum of squares by which noise moves the table."""
        return self.noise * by_chance(self.codes_seen - 1)

    def spread(self, values: np.ndarray) -> float:
        """The sum of squares about the mean, over all samples."""
        return float(self.counts @ (values - np.average(values, weights=self.counts)) ** 2)

    def slope(self, nominal: np.ndarray) -> float:
        """The factor that brings the nominal table closest to this one; 0 if the nominal table is flat."""
        centred = nominal - np.average(nominal, weights=self.counts)
        spread = self.spread(nominal)
        return float(self.counts @ (centred * self.values)) / spread if spread else 0.0

    def misfit(self, nominal: np.ndarray) -> float:
        """The sum of squares between the two tables, less what noise adds to it."""
        return self.spread(self.values - nominal) - self.noise * (self.codes_seen - 1)

    def shows(self, nominal: np.ndarray) -> bool:
        """Whether a table of this size would stand out of the noise."""
        return self.spread(nominal) > self.chance

    def contradicts(self, nominal: np.ndarray) -> bool:
        """Whether the table is further from the nominal one than noise and the chip's own errors can explain."""
        return self.misfit(nominal) > max(CLOSE**2 * self.spread(nominal), self.chance)


def by_chance(degrees_of_freedom: int) -> float:
    """How far a χ² statistic can exceed its mean by chance."""
    return SIGMAS**2 + SIGMAS * math.sqrt(2 * degrees_of_freedom)


def stage_features(numbers: np.ndarray, count: int) -> Floats:
    """One row for each regressor of a stage that reports `count` different numbers."""
    if count > LARGEST_TABLE:
        return np.asarray(numbers[None] / count)
    return np.asarray(numbers == np.arange(1, count)[:, None], dtype=np.float64)


class ToneFit:
    """The fit in this module's equation. Its unit is the tone's amplitude.

    Parameters
    ----------
    sine : Sine
        The tone's frequency and phase.
    features : sequence of ndarray
        For each stage, from `stage_features`.
    used : ndarray of bool
        The samples to fit.
    known : ndarray, optional
        A part of the tone that is explained already. The tables then fit only the rest.
    """

    def __init__(self, sine: Sine, features: Sequence[Floats], used: Mask, known: Floats | float = 0) -> None:
        tone, source = _source_model(sine, used)
        design = np.vstack([*features, source, tone - known])
        design *= used
        gram = design @ design.T
        ridge = np.finfo(np.float32).eps * np.eye(len(gram) - 1)  # for codes that are never seen
        weights = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        ends = np.cumsum([len(rows) for rows in features])
        self.parts = [own @ rows for own, rows in zip(np.split(weights, ends), features, strict=False)]
        self.residual = design[-1] - weights @ design[:-1]
        self.used = used
        self.noise = float(self.residual @ self.residual) / max(int(used.sum()) - len(weights), 1)

    def table(self, stage: int, numbers: np.ndarray) -> StageTable:
        """The table of one stage, which reports these `numbers`."""
        counts = np.bincount(numbers, self.used).astype(np.float64)
        sums = np.bincount(numbers, (self.parts[stage] + self.residual) * self.used)
        return StageTable(sums / np.maximum(counts, 1), counts, self.noise)

    def explained_by(self, numbers: Ints) -> float:
        """The sum of squares that a table for one more stage would remove, beyond what noise would give it."""
        counts = np.bincount(numbers, self.used)
        sums = np.bincount(numbers, self.residual)
        return float(sums**2 @ (1 / np.maximum(counts, 1))) - self.noise * np.count_nonzero(counts)


def _source_model(sine: Sine, used: Mask) -> tuple[Floats, Floats]:
    """The tone with an amplitude of 1, and one row for each way in which a source may differ from it."""
    samples = len(used)
    index = np.arange(samples)
    phasor = np.exp(1j * (2 * np.pi * sine.frequency * index + sine.phase))
    time = 2 * index / samples - 1
    rows = [np.ones(samples), phasor.imag, time * phasor.imag, time**2 * phasor.imag]
    harmonic = phasor
    for order in range(2, _HARMONICS + 1):
        harmonic = harmonic * phasor
        if abs(alias(order * sine.frequency) - sine.frequency) * samples > _RESOLVED_BINS / 2:
            rows += [harmonic.real, harmonic.imag]
    # Where clipped samples are left out, the harmonics could otherwise imitate the tone.
    source, tone = np.array(rows), (phasor.real - phasor.real[used].mean()) * used
    source[1:] -= np.outer(source[1:] @ tone / (tone @ tone), tone)
    return phasor.real, source


def usable_tone(values: Floats, frequency: float | None = None) -> Sine | None:
    """The sine that dominates the values, if it has enough cycles and phases to fit tables to."""
    if len(values) < PHASE_BINS or not np.ptp(values):
        return None
    sine = fit_sine(values, frequency, rounds=4)
    phases = (sine.frequency * np.arange(len(values)) % 1 * PHASE_BINS).astype(np.int64)
    has_phases = np.count_nonzero(np.bincount(phases)) > PHASE_BINS / 2
    return sine if sine.impurity < 1 and sine.frequency * len(values) > _RESOLVED_BINS and has_phases else None
