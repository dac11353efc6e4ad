"""The likelihood of aligned pairs, whose two samples saw the same input.

With aᵀv a sample's corrected value, the residual of pair k is

    e_k = (a_scaled − α·a_direct)ᵀv − b − η·y_direct[k−1]

α is the divider's ratio and b its offset. η is the converter's linear echo; it is there only behind a sample-and-hold,
where it does not cancel. These nuisance parameters take their best values for each v, which leaves χ² = vᵀ·C·v.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.signals import ResidueBasis
from labcal.adc.terms import entries_where, evaluate, terms_of
from labcal.adc.terms.kind import Term
from labcal.analysis.sine import Tones, fit_sine
from labcal.arrays import Floats, Ints, Mask
from labcal.hec import screening
from labcal.hec.chip_model import ChipModel
from labcal.hec.coverage import SCORED_SPAN, covered_range
from labcal.hec.group import (
    CLIP_DEVIATIONS,
    GLITCH_DEVIATIONS,
    HEAD,
    LEAST_NOISE_LSB,
    SETTLED_NOISE,
    GroupFit,
    Residuals,
    Source,
)
from labcal.hec.pattern import pattern, pattern_bins
from labcal.hec.records import Pairs, PairStream, Progress, RecordGroup, Samples, hashed_uniform
from labcal.hec.screening import check_comparators
from labcal.hec.solver import Likelihood, Model, Posterior
from labcal.hec.sums import Sums, TermValues, batches, pair_starts, repeated_quantisation

_SLOPE_BINS = 32  # of the input, between which the correction's local slope is taken
_CELLS = 960  # over the range of the inputs
_CROWDED = 1.5  # times the usual number of pairs in a cell, plus two standard deviations
_SMOOTH_CELLS = 31
_CLUMP_REACH_LSB = 8.0  # with this much noise every clump of inputs straddles a threshold that matters
_SETTLED_ALPHA_LSB = 1e-2  # a step of α, at full scale
_HOLD_PROVEN = 20.0  # χ² by which the order of a sample-and-hold must fit better; it has one unknown more
_STEADY, _STEADY_LSB = 0.002, 4.0  # a median step between samples that leaves the residues much as they were
_SOURCE_ORDERS = 25
_PATCHING_ORDERS = (3, 3, 5, 5)  # few, or they would follow the flat top of a clipped crest
_HARMONIC_DOUBT_LSB = 0.08  # how far off one harmonic of a well corrected record may be


@dataclass(frozen=True)
class SampleOrder:
    """Which sample was converted before each. A sample-and-hold converts x and then αx; two records stand alone."""

    sample_and_hold: bool

    def values(self, pairs: Pairs, vector: Floats) -> tuple[Floats, Floats]:
        """The corrected direct and scaled samples."""
        adc = pairs.adc
        if not self.sample_and_hold:
            return evaluate(adc, vector, pairs.direct.codes), evaluate(adc, vector, pairs.scaled.codes)
        in_time = evaluate(adc, vector, _in_time(pairs))
        return in_time[0::2], in_time[1::2]

    def nuisance(self, pairs: Pairs, rows: Ints) -> Floats:
        """The regressors of b and η, a row each."""
        if self.sample_and_hold:
            return np.vstack([np.ones(len(rows)), pairs.direct.y.take(rows - 1)])
        return np.ones((1, len(rows)))


def _in_time(pairs: Pairs) -> np.ndarray:
    return np.hstack([pairs.direct.codes, pairs.scaled.codes]).reshape(-1, len(pairs.adc.stages))


class PairSums:
    """The sums of some pairs, for the given `terms`. `vector` is a rough correction, which the signals read."""

    def __init__(self, adc: Adc, order: SampleOrder, terms: Sequence[Term], vector: Floats) -> None:
        self.adc, self.order, self._size = adc, order, len(vector)
        self._terms = TermValues(ResidueBasis.of(adc, vector), terms)
        self._with_memory = entries_where(adc, [term.has_memory for term in terms_of(adc)])
        self._columns = 2 * len(terms) + 1 + order.sample_and_hold
        self.sums = Sums(pair_starts(adc.starts), self._columns, _SLOPE_BINS)
        # Where the sums' columns lie in the direct sample's a, then the scaled one's, and then the nuisance regressors.
        table, own = np.arange(len(adc.table)), entries_where(adc, [term in terms for term in terms_of(adc)])
        nuisance = 2 * self._size + np.arange(1 + order.sample_and_hold)
        self._places = np.concatenate([table, self._size + table, own, self._size + own, nuisance])

    def add(self, pairs: Pairs, rows: Ints, position: Floats) -> None:
        """Add those rows. `position` is each pair's input, from 0 to 1."""
        count, both = len(self._terms), np.hstack([pairs.direct.codes, pairs.scaled.codes])
        for batch in batches(rows):
            dense = np.empty((self._columns, len(batch)))
            for path, samples in enumerate((pairs.direct, pairs.scaled)):
                if self.order.sample_and_hold:
                    self._terms.fill(both.reshape(2 * len(both), -1), 2 * batch + path, dense[path * count :])
                else:
                    self._terms.fill(samples.codes, batch, dense[path * count :])
            dense[2 * count :] = self.order.nuisance(pairs, batch)
            bins = np.clip((position.take(batch) * _SLOPE_BINS).astype(np.int64), 0, _SLOPE_BINS - 1)
            self.sums.add(both.take(batch, axis=0), bins, dense)

    @cached_property
    def _gram(self) -> Floats:
        gram = np.zeros((self._places[-1] + 1,) * 2)
        gram[np.ix_(self._places, self._places)] = self.sums.gram
        return gram

    def profile(self, alpha: float, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """Eliminate the nuisance parameters, with the residual linearised in α about `alpha` and `vector`.

        Returns
        -------
        cost : numpy.ndarray
            vᵀ·cost·v is the sum of the squared residuals.
        to_nuisance : numpy.ndarray
            Applied to v, it gives the change of α, then b, and η.
        covariance : numpy.ndarray
            Of those, for unit noise and a known v.
        """
        size, gram = self._size, self._gram
        # α's regressor is the input as both samples see it: the direct one alone would bias α by its noise.
        regressors = np.zeros((len(gram), 1 + len(gram) - 2 * size))
        regressors[: 2 * size, 0] = np.concatenate([vector, alpha * vector]) / (1 + alpha**2)
        regressors[2 * size :, 1:] = np.eye(len(gram) - 2 * size)
        differences = gram[size : 2 * size] - alpha * gram[:size]
        cross = (differences @ regressors).T
        covariance = np.asarray(np.linalg.pinv(regressors.T @ gram @ regressors, hermitian=True), dtype=np.float64)
        to_nuisance = covariance @ cross
        squares = differences[:, size : 2 * size] - alpha * differences[:, :size]
        return squares - cross.T @ to_nuisance, to_nuisance, covariance

    def noise_gains(self, alpha: float, vector: Floats) -> tuple[Floats, Floats]:
        """Two vectors g for which gᵀv is the gain that v gives to noise. The fit must keep that gain fixed.

        The first suits noise at the ADC's input: it is the local slope, averaged over the samples of both paths. The
        second suits jitter, which is strongest in mid-range. The difference between their fits bounds the bias.
        """
        hits, size = self.sums.hits, self._size
        filled = hits > 2
        means = np.zeros((np.count_nonzero(filled), len(self._gram)))
        means[:, self._places] = self.sums.binned[filled] / hits[filled, None]
        x = means[:, :size] @ vector
        if len(x) < 4 or not np.gradient(x).all():
            raise screening.SparseSignalError.visiting("a few")
        slopes = np.gradient(means, axis=0) / np.gradient(x)[:, None]
        direct, scaled = slopes[:, :size], slopes[:, size : 2 * size] / alpha
        direct[:, self._with_memory] = scaled[:, self._with_memory] = 0  # earlier samples pass on none of this noise
        weight = hits[filled] / hits[filled].sum()
        mid_range = weight * (x - x[0]) * (x[-1] - x)
        at_the_input = weight @ (alpha**2 * direct + scaled) / (1 + alpha**2)
        return at_the_input, mid_range @ (direct + scaled) / (2 * mid_range.sum())


class InputEstimate:
    """Each pair's input, read through a rough table. Without one, noise that tips a decision would move a pair."""

    def __init__(self, pairs: Pairs, use: Mask, vector: Floats) -> None:
        self._adc, self._table = pairs.adc, vector[: len(pairs.adc.table)]
        direct, scaled = (values[use] for values in self._values(pairs))
        self.line = screening.fit_line(direct, scaled)
        self.low, self.high = covered_range(direct)

    def _values(self, pairs: Pairs) -> list[Floats]:
        return [self._adc.lookup_checked(self._table, samples.codes) for samples in (pairs.direct, pairs.scaled)]

    def inputs(self, pairs: Pairs) -> Floats:
        """From both samples, in the mix whose noise the residual does not share."""
        (direct, scaled), alpha = self._values(pairs), self.line.alpha
        return (direct + alpha * (scaled - self.line.offset)) / (1 + alpha**2)

    def position(self, inputs: Floats) -> Floats:
        """The inputs on a scale on which the covered range is 0 to 1."""
        return (inputs - self.low) / (self.high - self.low)

    def evened(self, inputs: Floats) -> Mask:
        """Thin out the pairs where the signal dwells, as at a sine's crests, and drop those that nearly clip.

        The fit would flatten the few codes that a crowd of pairs uses, to shrink its noise. Next to the end of the
        range, only pairs whose noise pointed inwards have survived.
        """
        cell = np.clip(self.position(inputs) * _CELLS + _SMOOTH_CELLS, 0, _CELLS + 2 * _SMOOTH_CELLS).astype(np.int64)
        crowd = np.bincount(cell)
        ranked = np.sort(crowd)
        usual = ranked[np.searchsorted(np.cumsum(ranked), len(inputs) / 2)]
        kept = hashed_uniform(np.arange(len(inputs))) * crowd[cell] <= _CROWDED * usual + 2 * np.sqrt(usual)
        by_stage = np.split(self._table, self._adc.starts[1:-1])
        lowest, highest = sum(map(np.min, by_stage)), sum(map(np.max, by_stage))
        margin = CLIP_DEVIATIONS * self.line.scatter
        return np.asarray(kept & (inputs > lowest + margin) & (inputs < highest - margin))

    def clumping(self, inputs: Floats) -> float:
        """How many other pairs share a pair's input, beyond those that a smooth spread of inputs would put there."""
        cell = 2 * max(self.line.scatter, self._adc.lsb)
        crowd = np.bincount(((inputs - inputs.min(initial=1)) / cell).astype(np.int64), minlength=_SMOOTH_CELLS + 1)
        padded = np.pad(crowd, _SMOOTH_CELLS // 2, "reflect")
        smooth = np.convolve(padded, np.ones(_SMOOTH_CELLS) / _SMOOTH_CELLS, "valid")
        return max(float(np.sum((crowd - smooth) ** 2 - smooth)) / max(len(inputs), 1), 0.0)


class AlignedFit(GroupFit):
    """The fit of one group of aligned pairs, about the vector `centre`. The fit of `similar` pairs saves time."""

    def __init__(self, adc: Adc, group: RecordGroup, centre: Floats, similar: GroupFit | None = None) -> None:
        self.adc, self._group, self._similar = adc, group, similar
        self._learnt: dict[str, Floats] = {}
        self._stream = PairStream(adc, group)
        screening.check_count(len(self._stream))
        self._pairs = pairs = self._stream.sample
        line = screening.check_pairs(pairs)
        screening.check_overdrive(pairs.direct)
        check_comparators(pairs.direct)
        self.residuals = [Residuals([pairs.direct, pairs.scaled], line.residual(pairs.direct.y, pairs.scaled.y))]
        self.vector, self.noise, self._ratio = centre, adc.lsb, line.alpha
        self.order = SampleOrder(sample_and_hold=False)
        self._repeats = self._clumping = 0.0
        # With an input as steady as DC steps, the residue before is the present one, and memory acts as a gain.
        self._steady = bool(np.median(np.abs(np.diff(pairs.direct.y))) < max(_STEADY, _STEADY_LSB * adc.lsb))

    def shows(self, term: Term) -> bool:
        """The samples of a pair have no slope of their own."""
        return not (term.needs_later_samples or (term.has_memory and self._steady))

    def rough_fit(self, chip: ChipModel, rows: Sequence[Ints]) -> dict[str, Floats]:
        """Nothing says whether the pairs come from a sample-and-hold, so both orders are tried."""
        pairs, use = self._pairs, self.residuals[0].use
        screening.check_spread(pairs.direct.y[use], self.adc, 0.0)
        if isinstance(similar := self._similar, AlignedFit):
            self.order, self.vector, self.noise = similar.order, similar.vector, similar.noise
            direct, scaled = self.order.values(pairs, self.vector)
            self.residuals[0].values = screening.fit_line(direct[use], scaled[use]).residual(direct, scaled)
            self._learnt, self._similar = similar._learnt, None
            return self._learnt
        self._locate()
        self._learnt = super().rough_fit(chip, rows)
        if not self._steady:
            apart, self.order = (self.order, self.vector, self.noise, self.residuals[0].values), SampleOrder(True)
            super().rough_fit(chip, rows)
            if len(rows[0]) * (1 - (self.noise / apart[2]) ** 2) < _HOLD_PROVEN:
                self.order, self.vector, self.noise, self.residuals[0].values = apart
        return self._learnt

    def _locate(self) -> None:
        self._estimate = InputEstimate(self._pairs, self.residuals[0].use, self.vector)
        self._inputs, self._ratio = self._estimate.inputs(self._pairs), self._estimate.line.alpha

    def prepare(self) -> None:
        use = self.residuals[0].use
        screening.check_count(int(use.sum()))
        self._locate()
        self._even = self._estimate.evened(self._inputs)
        screening.check_count(int(np.count_nonzero(use & self._even)), screening.MIN_PAIRS // 2)
        self._repeats = repeated_quantisation(self._pairs.direct, use & self._even)
        self._clumping = self._estimate.clumping(self._inputs[use & self._even])

    def _new_sums(self, chip: ChipModel) -> PairSums:
        given = self.vector[len(self.adc.table) :] != 0
        terms = [term for term, used in zip(terms_of(self.adc), given, strict=True) if used or term in chip.terms]
        return PairSums(self.adc, self.order, [term for term in terms if not term.needs_later_samples], self.vector)

    def accumulate(self, chip: ChipModel, rows: Sequence[Ints], rough: bool) -> None:
        self._sums = self._new_sums(chip)
        even_rows = rows[0] if rough else rows[0][self._even[rows[0]]]
        self._sums.add(self._pairs, even_rows, self._estimate.position(self._inputs))

    def accumulate_rest(self, chip: ChipModel, progress: Progress | None) -> bool:
        if len(self._pairs) >= len(self._stream):
            return False
        sums = self._new_sums(chip)
        for chunk in self._stream.passes(1, progress)():
            residuals, inputs = (
                Residuals([chunk.direct, chunk.scaled], self._residual(chunk)),
                self._estimate.inputs(chunk),
            )
            residuals.use = residuals.unclipped & (np.abs(residuals.values) < GLITCH_DEVIATIONS * self.noise)
            rows = residuals.rows()
            sums.add(chunk, rows[self._estimate.evened(inputs)[rows]], self._estimate.position(inputs))
        self._repeats *= sums.sums.count / self._sums.sums.count
        self._sums = sums
        return True

    def likelihood(self) -> Likelihood:
        """Noise about an input that many pairs share biases the codes that meet there, so such pairs count less."""
        straddling = min(self.noise / self.adc.lsb / _CLUMP_REACH_LSB, 1)
        self._variance = self.noise**2 * (1 + straddling * self._clumping) + self._repeats
        self._squares, self._to_nuisance, self._covariance = self._sums.profile(self._ratio, self.vector)
        gain, self._jitter_gain = self._sums.noise_gains(self._ratio, self.vector)
        return Likelihood(self._squares / self._variance, gain * self._sums.sums.count * self.noise**2 / self._variance)

    def update(self, posterior: Posterior) -> bool:
        """One Gauss-Newton step in α."""
        self.vector, sums, earlier_noise = posterior.parameters, self._sums.sums, self.noise
        step, *coefficients = (self._to_nuisance @ self.vector).tolist()
        self._ratio, self._coefficients = float(np.clip(self._ratio + step, 0.01, 0.99)), np.array(coefficients)
        self.alpha = self._ratio + self._to_divider_ratio[1:] @ self._coefficients
        self.code_counts = sums.code_counts.reshape(2, -1).sum(axis=0)
        freedom = max(sums.count - posterior.determined - len(self._to_nuisance), 1)
        variance = max(float(self.vector @ self._squares @ self.vector), 0) / freedom
        self.noise = max(float(np.sqrt(variance)), LEAST_NOISE_LSB * self.adc.lsb)
        return abs(step) < _SETTLED_ALPHA_LSB * self.adc.lsb and abs(self.noise / earlier_noise - 1) < SETTLED_NOISE

    @property
    def _to_divider_ratio(self) -> Floats:
        """The weights of α, b and η in the divider's own ratio.

        Behind a sample-and-hold, an echo e of each input in the next adds e to α, and shows as η = −e·α².
        """
        return np.array([1, 0, self._ratio**-2] if self.order.sample_and_hold else [1, 0])

    def _residual(self, pairs: Pairs) -> Floats:
        direct, scaled = self.order.values(pairs, self.vector)
        nuisance = self._coefficients @ self.order.nuisance(pairs, np.arange(len(pairs)))
        return np.asarray(scaled - self._ratio * direct - nuisance)

    def adopt(self) -> bool:
        self.residuals[0].values = self._residual(self._pairs)
        return False

    def alpha_uncertainty(self, posterior: Posterior) -> float:
        weights = self._to_divider_ratio
        through_the_fit = weights @ self._to_nuisance @ posterior.root()
        return float(np.sqrt(self._variance * weights @ self._covariance @ weights + through_the_fit @ through_the_fit))

    def alternatives(self, posterior: Posterior) -> list[Posterior]:
        """Jitter would bias the fit in another way than noise at the input does."""
        model = posterior.model
        for_jitter = Likelihood(model.likelihood.cost, self._jitter_gain)
        return [Model(for_jitter, model.centre, model.priors).posterior(posterior.widths)]

    def misfit(self, with_clipped: bool) -> float:
        residuals, estimate, lsb = self.residuals[0], self._estimate, self.adc.lsb
        counted = (~residuals.overdriven if with_clipped else residuals.unclipped) & (
            np.abs(self._inputs) < SCORED_SPAN
        )
        bins = pattern_bins(len(self._pairs), (estimate.high - estimate.low) / lsb)
        residual_lsb = np.clip(residuals.values[counted], -residuals.glitch_limit, residuals.glitch_limit) / lsb
        return pattern(estimate.position(self._inputs[counted]), residual_lsb, bins).peak_error_lsb * lsb / self._ratio

    @cached_property
    def _head(self) -> Pairs:
        head = self._group.head(HEAD)
        return Pairs(Samples.joined(self.adc, head.direct), Samples.joined(self.adc, head.scaled))

    def direct_values(self, vector: Floats) -> list[Floats]:
        values = self.order.values(self._head, vector)[0]
        return [values[rows] for rows in self._head.direct.records]

    def source(self, posterior: Posterior, vector: Floats) -> Source | None:
        """From the first record. Once it is well corrected, its harmonics are the source's."""
        head, values = self._head, self.direct_values(vector)[0]
        glitches = (np.abs(self._residual(head)) > GLITCH_DEVIATIONS * self.noise) & ~head.clipped
        foreign = (head.direct.overdriven | glitches)[: len(values)]
        sine, patched = fit_sine(values), values
        if not screening.is_a_tone(sine):
            return None
        if foreign.any():  # each round puts what the others predict in place of a glitch or a clipped crest
            for orders in _PATCHING_ORDERS:
                sine = fit_sine(patched, sine.frequency, harmonics=orders)
                patched = np.where(foreign, patched - sine.residual, values)
        sine = fit_sine(patched, sine.frequency, harmonics=_SOURCE_ORDERS)
        tone = Tones(np.array([sine.frequency]), len(values)).wave(np.array([sine.phasors[1]]))
        return Source(
            tone, patched - sine.residual - sine.offset, foreign, _HARMONIC_DOUBT_LSB * self.adc.lsb, slice(None)
        )

    def remarks(self, posterior: Posterior) -> list[str]:
        if not self._steady:
            return []
        return [
            "The input hardly changes from one sample to the next, so these records cannot show memory or kick-back. "
            "The remaining error holds for slow signals; calibrate with a sine for fast ones."
        ]
