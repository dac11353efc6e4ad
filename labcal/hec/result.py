"""The fit of one channel to any number of groups of records, and the bound on the error of any correction.

    records → screen each group → one likelihood per group → sum → solve, choosing terms → error bound

The error of a vector v has a statistical part. With v̂ the best fit, and v* drawn from the posterior,

    peak = the value that max |inl·(v − v*)| stays below in nine draws of ten
    statistical error = √(peak² + ambiguity² + interpolation² + intermodulation² + margins²)

The *ambiguity* is the distance from v̂ to other fits that explain the data nearly as well. The *interpolation* error is
how far a fit that has not seen one of a band's tones is from v̂ at that tone. The parts that no correction can remove
are then added: a pattern in the residual, distortion that may be hidden in the source or in the scaled path, and dead
zones. All errors are peaks, in fractions of full scale.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.ramp import Grid, band_signals, ideal_codes
from labcal.adc.terms import (
    KINDS,
    coefficients_of,
    design_rows,
    dynamic_entries,
    entries_of,
    entries_where,
    terms_of,
    vector_of_table,
)
from labcal.adc.terms.kind import Term
from labcal.arrays import Codes, Floats
from labcal.hec import screening
from labcal.hec.aligned import AlignedFit
from labcal.hec.chip_model import ChipModel
from labcal.hec.coverage import covered_range, scored_range
from labcal.hec.divider import DividerResponse
from labcal.hec.group import GroupFit, Source, fit_groups
from labcal.hec.records import CHUNK, Progress, RecordGroup, Samples, hashed_uniform, rows_of, subsample
from labcal.hec.screening import dead_zone_error
from labcal.hec.settings import Settings
from labcal.hec.solver import Posterior, solve
from labcal.hec.waveform import WaveformFit

_CONFIDENCE = 0.9
_UNSEEN_LSB = 0.25  # what a Gaussian posterior leaves out: chiefly errors finer than one code
_LATE_TERMS_LSB = 0.22  # a chip with terms has them in its last amplifiers too, which are not modelled
_SECOND_ORDER = 0.01  # of the terms' size: what they do to each other
_SHORT_RECORD_MARGIN = 4.0  # times the unknowns per pair: the priors' widths come from the same few pairs
_NEAR_SHARE, _NEAR = 0.05, 0.015  # a band reaches this far beyond its tones: of a tone, and at most of the sample rate
_PLACES = 1000  # evenly over the range, each with one sample
_UNVISITED_PLACES = 21  # with no sample in this many, an ideal converter's codes stand in


def fit_records(
    adc: Adc,
    groups: Sequence[RecordGroup],
    settings: Settings,
    *,
    centre: Floats | None = None,
    similar: "FitResult | None" = None,
    least_hits: int = 0,
    whole: Progress | bool = False,
    static: bool = False,
) -> "FitResult":
    """Fit every stage and term of one channel. Raises `CalibrationError` if the records cannot support that.

    Parameters
    ----------
    adc : Adc
        The channel's design.
    groups : sequence of RecordGroup
        One for each tone, or for each set of aligned pairs.
    settings : Settings
        They give the pairing, and what is known of the bench.
    centre : numpy.ndarray, optional
        The vector about which the priors lie; by default an ideal converter's.
    similar : FitResult, optional
        The fit of similar records, which saves time.
    least_hits, whole
        As for `fit_groups`.
    static : bool, default False
        Whether to leave out the terms that depend on the frequency.
    """
    centre = vector_of_table(adc, adc.table) if centre is None else centre
    fits: list[GroupFit]
    if settings.pairing == "aligned":
        fits = [AlignedFit(adc, group, centre, similar.groups[0] if similar else None) for group in groups]
    else:
        known = len(groups) > 1 or len(settings.divider_response) > 1
        response = DividerResponse(settings.divider_response) if known else None
        fits = [WaveformFit(adc, group, centre, settings.nyquist_zone, response) for group in groups]
    terms = [term for term in terms_of(adc) if not (static and KINDS[term.kind].dynamic)]
    chip = ChipModel(adc, [term for term in terms if _is_sought(term, fits, settings, centre)], centre)
    posterior = fit_groups(chip, fits, least_hits, whole)

    sound = [fit.direct.codes.take(rows_of(fit.residuals[0].use, 2 * CHUNK // len(fits)), axis=0) for fit in fits]
    samples, table = Samples(adc, np.concatenate(sound)), posterior.parameters[: len(adc.table)]
    first = fits[0].direct
    dead_zones = dead_zone_error(
        first if len(first) <= 2 * CHUNK else first.subset(subsample(np.arange(len(first)), 2 * CHUNK)), table
    )
    screening.check_count(len(samples))
    screening.check_spread(samples.y, adc, max(fit.noise for fit in fits))
    centred = samples.y - samples.y.mean()
    screening.check_gain(float(centred @ adc.lookup_checked(table, samples.codes) / (centred @ centred)))
    for fit in fits:
        fit.check_data_lines()
    return FitResult(chip, fits, posterior, samples, dead_zones, settings.path_distortion_dbc)


def _is_sought(term: Term, fits: Sequence[GroupFit], settings: Settings, centre: Floats) -> bool:
    """Terms that need later samples delay the output, so they are sought only in a band, or where they are named."""
    if not any(fit.shows(term) for fit in fits):
        return False
    if term.needs_later_samples:
        return is_a_band(fits) or term.kind in (settings.terms or ())
    if (
        KINDS[term.kind].dynamic and settings.pairing == "aligned"
    ):  # there they slow the sums down, and are rarely needed
        return bool(centre[dynamic_entries(fits[0].adc)].any()) or term.kind in (settings.terms or ())
    return True


def is_a_band(fits: Sequence[GroupFit]) -> bool:
    """Whether the groups hold tones at clearly different frequencies."""
    tones = [abs(fit.tone) for fit in fits if fit.tone]
    return bool(tones) and max(tones) - min(tones) > min(_NEAR_SHARE * max(tones), _NEAR)


def likely_peak(errors: Floats) -> float:
    """The peak that nine in ten stay below. Each column holds one possible error at every input."""
    peaks = np.sort(np.abs(errors).max(axis=0))
    return float(peaks[int(_CONFIDENCE * len(peaks))])


def with_margins(adc: Adc, peak: float, inl: Floats, vector: Floats) -> float:
    """Allow for what the posterior of this `vector` does not know of. `inl` is a grid's."""
    margins, terms = [_UNSEEN_LSB * adc.lsb], slice(len(adc.table), None)
    if vector[terms].any():
        margins += [_LATE_TERMS_LSB * adc.lsb, _SECOND_ORDER * np.abs(inl[:, terms] @ vector[terms]).max()]
    return math.hypot(peak, *margins)


def _representative(adc: Adc, table: Floats, codes: Codes) -> Codes:
    """A sample for each place in the range, for every code that occurs, and for both ends of the first residue."""
    x = adc.lookup_checked(table, codes)
    low, high = scored_range(covered_range(x))
    inside = np.flatnonzero((x >= low) & (x <= high))
    by_code = np.full(len(adc.table), -1)
    for start, column in zip(adc.starts, codes.take(inside, axis=0).T, strict=False):
        by_code[start:][column] = inside
    by_place = np.full(_PLACES + 1, -1)
    by_place[((x[inside] - low) * (_PLACES / (high - low))).astype(np.int64)] = inside
    unvisited = np.convolve(by_place >= 0, np.ones(_UNVISITED_PLACES), "same") == 0
    residue = adc.lookup_checked(table * (adc.stage_of >= adc.blocks[0].stop), codes).take(inside)
    real = np.concatenate([by_code, by_place, inside[[residue.argmin(), residue.argmax()]]])
    chosen = np.vstack([codes[real[real >= 0]], ideal_codes(adc, np.linspace(low, high, _PLACES + 1)[unvisited])])
    return chosen[np.argsort(adc.lookup_checked(table, chosen))]


@dataclass(frozen=True, eq=False)
class FitResult:
    """All that some records say of one channel: its best correction, and how wrong any correction may be."""

    chip: ChipModel
    groups: Sequence[GroupFit]
    posterior: Posterior  # with the terms that the data prove
    samples: Samples  # direct ones that were used
    dead_zones: float  # the error where residues clip in a stage with no redundancy
    path_distortion_dbc: float | None

    @property
    def adc(self) -> Adc:
        return self.chip.adc

    @cached_property
    def vector(self) -> Floats:
        """The best correction."""
        return self.chip.vector(self.posterior)

    @cached_property
    def covered(self) -> tuple[float, float]:
        """The range of the uncorrected output."""
        return covered_range(self.samples.y)

    @cached_property
    def band(self) -> tuple[float, float] | None:
        """The frequencies for which the error holds, in cycles per sample of the whole converter."""
        tones = [abs(group.tone) for group in self.groups if group.tone]
        if not tones:
            return None
        zone_start = math.floor(2 * min(tones)) / 2
        low, high = min(tones) - min(_NEAR_SHARE * min(tones), _NEAR), max(tones) + min(_NEAR_SHARE * max(tones), _NEAR)
        return max(low, zone_start), min(high, zone_start + 0.5)

    @property
    def alpha(self) -> float:
        """The divider's ratio, at the lowest tone."""
        return self._lowest.alpha

    @property
    def alpha_uncertainty(self) -> float:
        return self._lowest.alpha_uncertainty(self.posterior)

    @property
    def _lowest(self) -> GroupFit:
        return min(self.groups, key=lambda group: abs(group.tone or 0))

    @property
    def noise(self) -> float:
        """The rms of y_αx − α·y_x after correction."""
        return math.sqrt(np.mean([group.noise**2 for group in self.groups]))

    @cached_property
    def code_counts(self) -> Floats:
        return np.asarray(np.sum([group.code_counts for group in self.groups], axis=0))

    @property
    def pairs(self) -> int:
        """How many the fit has used. Two samples of records that are not aligned count as one."""
        return round(float(self.code_counts.sum()) / len(self.adc.stages) / 2)

    @property
    def unknowns(self) -> float:
        """How many the data have determined."""
        return self.posterior.determined + sum(group.nuisance_parameters for group in self.groups)

    @cached_property
    def glitch_share(self) -> float:
        return float(np.mean([group.glitch_share for group in self.groups]))

    @cached_property
    def sources(self) -> list[Source | None]:
        """Of each group."""
        return [group.source(self.posterior, self.vector) for group in self.groups]

    @cached_property
    def alternatives(self) -> list[Floats]:
        """Other corrections that may be the right one."""
        others = [*self.posterior.alternatives, *self.groups[0].alternatives(self.posterior)]
        found = {kind: coefficients_of(self.adc, self.vector, name) for name, kind in KINDS.items()}
        doubtful = [label for kind, coefficients in found.items() for label in kind.doubtful(coefficients)]
        if doubtful and not is_a_band(self.groups):
            others.append(self.posterior.without(doubtful))
        return [self.chip.vector(other) for other in others]

    @cached_property
    def steady_grid(self) -> Grid:
        """For a slow input. Each of its samples follows others at random."""
        reference = self.posterior.parameters[: len(self.vector)]
        chosen = _representative(self.adc, reference[: len(self.adc.table)], self.samples.codes)
        earlier = chosen[np.argsort(hashed_uniform(np.arange(len(chosen))))]
        return Grid(self.adc, reference, design_rows(self.adc, reference, chosen, earlier, np.roll(earlier, 1, axis=0)))

    @cached_property
    def grid(self) -> Grid:
        """For inputs within the band."""
        dynamic = dynamic_entries(self.adc)
        if self.band is None or not any(vector[dynamic].any() for vector in (self.vector, *self.alternatives)):
            return self.steady_grid
        return self.steady_grid.with_signals(band_signals(*self.band), self.groups[0].channels)

    def difference(self, vector: Floats) -> Floats:
        """How far `vector` is from the best one at each row of the grid."""
        return self.grid.difference(vector, self.vector)

    @cached_property
    def misfit(self) -> float:
        """The error that a pattern in the residual shows."""
        return max(group.misfit(with_clipped=not self.dead_zones) for group in self.groups)

    @cached_property
    def hidden_distortion(self) -> float:
        """Distortion of the front end that may have been taken for the source's."""
        return min(group.hidden_distortion(self.posterior) for group in self.groups)

    @property
    def path_error(self) -> float:
        """The error if the scaled path distorts as much as the user allows.

        Harmonic k of the path, at h of a tone of amplitude A, is corrected as the chip's own, enlarged by
        1/(1 − α^(k−1)). Against the best straight line, the second then has a peak of 4/3·h·A, and the third 8/5·h·A.
        """
        if self.path_distortion_dbc is None:
            return 0.0
        harmonic = 10 ** (self.path_distortion_dbc / 20) * (self.covered[1] - self.covered[0]) / 2
        return float(harmonic * math.hypot(4 / 3 / (1 - self.alpha), 8 / 5 / (1 - self.alpha**2)))

    @property
    def uncorrectable(self) -> float:
        """The part of the error that is the same for every correction."""
        return self.misfit + self.hidden_distortion + self.path_error + self.dead_zones

    @cached_property
    def ambiguity(self) -> float:
        return float(np.abs([self.difference(other) for other in self.alternatives]).max(initial=0))

    @cached_property
    def interpolation(self) -> float:
        """Leave-one-out cross-validation over the tones. The outer ones are left out only if there are no others."""
        if not is_a_band(self.groups):
            return 0.0
        rising = sorted(self.groups, key=lambda group: abs(group.tone or 0))
        likelihoods = {group: group.likelihood() for group in rising}
        total, priors, errors = reduce(operator.add, likelihoods.values()), self.posterior.model.priors, []
        for group in rising[1:-1] or rising:
            without = solve(
                [total + likelihoods[group] * -1], self.chip.centre, priors, priors.learnt(self.posterior.widths)
            )
            grid = self.steady_grid.with_signals([(abs(group.tone or 0),)], group.channels)
            errors.append(np.abs(grid.difference(self.chip.vector(without), self.vector)).max())
        return float(max(errors))

    @cached_property
    def intermodulation(self) -> float:
        """What single tones cannot show. For one sine, a product of two slopes gives the same harmonic as one with the
        curvature.

        But the two change the tone's own gain differently. For two close sines, that is an intermodulation product as
        large as the harmonic, which is largest at the top of the band.
        """
        entries = entries_where(self.adc, [term.has_two_slopes for term in terms_of(self.adc)])
        if self.band is None or not self.vector[entries].any():
            return 0.0
        grid = self.steady_grid.with_signals([self.band[1:]], self.groups[0].channels)
        return float(np.abs(grid.inl[:, entries] @ self.vector[entries]).max())

    @cached_property
    def _possible_errors(self) -> Floats:
        truths = self.chip.draws(self.posterior.widened)
        few_pairs = 1 + _SHORT_RECORD_MARGIN * self.unknowns / self.pairs
        return self.grid.inl @ (few_pairs * (self.vector[:, None] - truths))

    def statistical_error(self, vector: Floats) -> float:
        """How far `vector` may be from the truth, by noise and by whatever it leaves out of the best correction."""
        # Any sample may follow any other, so a difference in memory adds its whole peak to the rest.
        memory, same_memory = entries_of(self.adc, "memory"), vector.copy()
        same_memory[memory] = self.vector[memory]
        static = self.difference(same_memory)
        peak = likely_peak(static[:, None] + self._possible_errors) + np.abs(self.difference(vector) - static).max()
        return with_margins(
            self.adc,
            math.hypot(peak, self.ambiguity, self.interpolation, self.intermodulation),
            self.grid.inl,
            self.vector,
        )

    def error(self, vector: Floats) -> float:
        """The remaining error of `vector`."""
        return self.statistical_error(vector) + self.uncorrectable

    @property
    def raw_error(self) -> float:
        """The chip's error before any correction."""
        return float(np.abs(self.difference(vector_of_table(self.adc, self.adc.table))).max()) + self.uncorrectable
