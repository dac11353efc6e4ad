"""Proof without ground truth: a calibration is tried on records that it has not seen, and a bench is surveyed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.ramp import dynamic_excess, vector_ramp
from labcal.adc.terms import dynamic_entries, entries_of
from labcal.adc.terms.dynamic import Skew
from labcal.analysis.spectrum import Spectrum, analyse
from labcal.arrays import Floats
from labcal.errors import CalibrationError
from labcal.hec import screening
from labcal.hec.aligned import AlignedFit, SampleOrder
from labcal.hec.calibration import OwnFigures, Pairing
from labcal.hec.channels import channel_groups, in_turn, on_the_first_channel
from labcal.hec.coverage import SCORED_SPAN, covered_range, scored_range
from labcal.hec.fit import own_figures
from labcal.hec.group import GroupFit
from labcal.hec.matching import match_channels
from labcal.hec.pattern import pattern, pattern_bins
from labcal.hec.phase_pairs import pair_by_phase
from labcal.hec.records import Pairs, RecordGroup, Samples, interleaved
from labcal.hec.result import FitResult, fit_records
from labcal.hec.settings import Settings
from labcal.hec.solver import on_one_thread

_MOST_SAMPLES = 2**20  # more would sharpen no figure that a limit is set on
_SAME_DBC = 1.5
_BELOW_THE_NOISE_DB = 10  # a harmonic this far below the total noise is too small to compare


@dataclass(frozen=True)
class Homogeneity:
    """How well y_αx = α·y_x holds, with α, offset and timing fitted. It rests on pairs alone, and on no model."""

    alpha: float
    residual_lsb: float  # rms, noise included
    systematic_lsb: float  # rms of the part that repeats with the input


@dataclass(frozen=True, eq=False)
class Performance:
    """One correction's figures on one group of records."""

    homogeneity: Homogeneity
    spectrum: Spectrum  # as recorded, with the source's harmonics
    inl_lsb: Floats | None  # against the solver's fit of the fresh records, at `Verification.inputs`
    own: OwnFigures  # its `inl_lsb` is that curve's peak, or more where the order of the samples matters


@dataclass(frozen=True, eq=False)
class Verification:
    """A chip's figures on one group of records, without and with its correction."""

    before: Performance
    after: Performance
    inputs: Floats | None  # with channels, the same rising inputs once for each
    source_limited: bool  # the largest spur after correction is the generator's own harmonic
    unmeasured: str | None  # why there is no INL


@on_one_thread
def verify(correction: Correction, groups: Sequence[RecordGroup], pairing: Pairing) -> list[Verification]:
    """Try a correction on each group of fresh records. One fit of all the groups stands in for the truth.

    Parameters
    ----------
    correction : Correction
        The one to try.
    groups : sequence of RecordGroup
        One for each tone, or for each set of aligned pairs.
    pairing : {"phase", "aligned"}
        As for a fit.
    """
    adc, settings = correction.adc, Settings(0.5, pairing=pairing, nyquist_zone=correction.nyquist_zone)
    groups = [in_turn(correction, group.head(_MOST_SAMPLES), pairing == "aligned") for group in groups]
    by_channel = channel_groups(adc, groups, settings)
    try:
        fresh, unmeasured = (
            _FreshFit(adc, by_channel, [fit_records(adc.channel, g, settings) for g in by_channel]),
            None,
        )
    except CalibrationError as error:
        fresh, unmeasured = None, str(error)

    raw, slope = Correction.zero(adc, 1), vector_ramp(adc, -SCORED_SPAN, SCORED_SPAN).slope
    tried = correction.rescaled(float(slope @ raw.vector / (slope @ correction.vector)))  # to the same full scale
    verifications = []
    for index, group in enumerate(groups):
        fits = [result.groups[index] for result in fresh.results] if fresh else [None] * adc.channels
        tests = [_PairTest(adc.channel, own[index], pairing, fit) for own, fit in zip(by_channel, fits, strict=True)]
        before, after = (_performance(each, group, tests, fresh, index) for each in (raw, tried))
        source_limited = from_source(after.spectrum, analyse(correction.apply_checked(group.scaled[0][:])))
        verifications.append(Verification(before, after, fresh.line.y if fresh else None, source_limited, unmeasured))
    return verifications


class _PairTest:
    """The pairs of one channel's records, and the nuisance regressors of their residual."""

    def __init__(self, adc: Adc, group: RecordGroup, pairing: Pairing, fit: GroupFit | None) -> None:
        self.order = fit.order if isinstance(fit, AlignedFit) else SampleOrder(sample_and_hold=False)
        if pairing == "aligned":
            self.pairs = Pairs(Samples.joined(adc, group.direct), Samples.joined(adc, group.scaled))
            screening.check_pairs(self.pairs)
            self._partner, self._reuse = np.arange(len(self.pairs)), 1.0
            self._nuisance = self.order.nuisance(self.pairs, self._partner)
        else:
            paired = pair_by_phase(adc, group, fit)
            self.pairs, self._partner, self._reuse = paired.pairs, paired.partner, paired.reuse
            screening.check_pairs(self.pairs, screening.NOT_ONE_WAVEFORM)
            self._nuisance = np.vstack([np.ones(len(self.pairs)), paired.timing_errors()])

    def homogeneity(self, direct: Floats, scaled: Floats) -> Homogeneity:
        """Of the corrected values of both paths, each in the order of its records."""
        pairs, lsb, use = self.pairs, self.pairs.adc.lsb, ~self.pairs.overdriven
        # The correction's own gain is divided out, so that shrinking the output cannot pass for an improvement.
        centred = pairs.direct.y - pairs.direct.y.mean()
        gain = abs(centred @ direct / (centred @ centred))
        design, scaled = np.vstack([direct, self._nuisance])[:, use], scaled[self._partner][use]
        coefficients = np.linalg.lstsq(design @ design.T, design @ scaled)[0]
        residual, alpha = scaled - coefficients @ design, float(coefficients[0])
        x = design[0] + residual * alpha / (1 + alpha**2)  # the mix of both samples whose noise the residual lacks
        low, high = covered_range(x)
        residual_lsb, bins = residual / (gain * lsb), pattern_bins(len(x), (high - low) / lsb)
        systematic = pattern((x - low) / (high - low), residual_lsb, bins, reuse=self._reuse).rms
        return Homogeneity(alpha, float(np.sqrt(np.mean(residual_lsb**2))), systematic)


def _performance(
    tried: Correction, group: RecordGroup, tests: Sequence[_PairTest], fresh: "_FreshFit | None", index: int
) -> Performance:
    channels = tried.adc.channels
    if tests[0].order.sample_and_hold:
        vectors = tried.vector.reshape(channels, -1)
        values = [test.order.values(test.pairs, vector) for test, vector in zip(tests, vectors, strict=True)]
        first_record = interleaved([direct for direct, _ in values])[: len(group.direct[0])]
    else:
        direct, scaled = ([tried.apply_checked(record[:]) for record in path] for path in (group.direct, group.scaled))
        values = [
            (np.concatenate([v[c::channels] for v in direct]), np.concatenate([v[c::channels] for v in scaled]))
            for c in range(channels)
        ]
        first_record = direct[0][tried.latency : len(direct[0]) - tried.latency]  # the ends have no slope
    found = [test.homogeneity(*own) for test, own in zip(tests, values, strict=True)]
    alphas, residuals, systematics = np.array([(h.alpha, h.residual_lsb, h.systematic_lsb) for h in found]).T
    homogeneity = Homogeneity(
        float(alphas.mean()), math.sqrt(np.mean(residuals**2)), math.sqrt(np.mean(systematics**2))
    )
    if fresh is None:
        return Performance(homogeneity, analyse(first_record, 1.0), None, OwnFigures())
    curve, peak = fresh.inl_lsb(tried, index)
    return Performance(homogeneity, analyse(first_record, 1.0), curve, own_figures(tried, fresh.results, index, peak))


class _FreshFit:
    """The fit of the fresh records, which stands in for the truth."""

    def __init__(self, adc: Adc, groups: Sequence[Sequence[RecordGroup]], results: Sequence[FitResult]) -> None:
        self.results, self._adc = results, adc
        self._vectors = np.array([result.vector for result in results])
        match = match_channels(adc, groups, list(self._vectors), results) if adc.channels > 1 else None
        if match is not None:
            self._vectors *= match.gains[:, None]
            self._vectors[:, : adc.starts[1]] += match.offsets[:, None]
            if match.lateness is not None:
                self._vectors[:, entries_of(adc, Skew.name)] = -match.lateness[:, None]
        lows, highs = zip(*(result.covered for result in results), strict=True)
        self._span = scored_range((max(lows), min(highs)))
        self.line = vector_ramp(adc, *self._span)

    def inl_lsb(self, tried: Correction, index: int) -> tuple[Floats, float]:
        """The curve for a ramp or for a group's sine, and the peak error for inputs in any order."""
        adc, tone = self._adc, self.results[0].groups[index].tone
        curve, vectors = (
            self.line.change_lsb(tried.vector, self._vectors.ravel()),
            tried.vector.reshape(adc.channels, -1),
        )
        grids = [result.steady_grid for result in self.results]
        if tone and (changes := (vectors - self._vectors)[:, dynamic_entries(adc)]).any():
            grids = [grid.with_signals([(abs(tone),)], adc.channels) for grid in grids]
            curve = self._at_tone(curve.reshape(adc.channels, -1), changes, vectors, abs(tone)).ravel()
        differences = [
            g.difference(v, result.vector) for g, v, result in zip(grids, vectors, self.results, strict=True)
        ]
        return curve, float(max(np.abs(curve).max(), *(np.abs(each).max() / adc.lsb for each in differences)))

    def _at_tone(self, steady: Floats, changes: Floats, vectors: Floats, tone: float) -> Floats:
        """Each channel's curve for a sine. Of its rising and its falling half, the one with the larger error counts."""
        adc, ramp = self._adc, self.line.y[: steady.shape[1]]
        inputs, excess = dynamic_excess(adc.channel, self._span, [(tone,)], adc.channels)
        slope = 2 * np.pi * tone * np.gradient(inputs) * len(inputs) / (2 * np.pi)
        skews = (vectors - self._vectors)[:, entries_of(adc, Skew.name)]
        errors = (changes @ excess.T + (skews - skews.mean()) * slope) / adc.lsb
        middle = len(inputs) // 2
        halves = [
            steady + np.array([np.interp(ramp, inputs[rows], error[rows]) for error in errors])
            for rows in (slice(middle, None), slice(middle, None, -1))
        ]
        return np.asarray(np.where(np.abs(halves[0]) > np.abs(halves[1]), halves[0], halves[1]))


def from_source(direct: Spectrum, scaled: Spectrum) -> bool:
    """A generator's harmonic keeps its dBc through the divider. The ADC's own changes with the amplitude."""
    order = direct.worst_harmonic
    if order is None or not np.isclose(direct.harmonic_dbc(order), scaled.harmonic_dbc(order), 0, _SAME_DBC):
        return False
    return direct.harmonic_dbc(order) > -direct.snr_db - _BELOW_THE_NOISE_DB


@dataclass(frozen=True)
class Survey:
    """A quick look at a bench: its divider, its noise and its source."""

    alpha: float
    noise_lsb: float  # rms, of one sample
    source_thd_db: float


@on_one_thread
def survey(adc: Adc, group: RecordGroup, pairing: Pairing) -> Survey:
    """Survey a bench. One channel is calibrated first, or the ADC's own errors would be taken for the bench's."""
    settings = Settings(0.5, pairing=pairing)
    result = fit_records(
        adc.channel, channel_groups(adc, on_the_first_channel(adc, [group], settings)[0], settings)[0], settings
    )
    noise_lsb = result.noise / math.hypot(1, result.alpha) / adc.lsb
    return Survey(result.alpha, noise_lsb, analyse(result.groups[0].direct_values(result.vector)[0]).thd_db)
