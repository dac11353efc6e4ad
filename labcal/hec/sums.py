"""Sufficient statistics: the sums over samples from which every estimate follows.

A sample's corrected value is aᵀv, where v is the vector. The row a has a 1 for each of the sample's codes, and then the
value of each term. The likelihoods need only Σ a·aᵀ, and Σ a in some bins, so memory does not grow with the records.

For a periodic source, the bins are those of the phase φ. The residual of sample n is e_n = a_nᵀv − F(φ_n)ᵀc, where c
holds the real and the imaginary part of each order of a Fourier series. The offset has no imaginary part; an error of
the frequency takes its place. For a step z = (δv, δc), `PathSums` gives

    Σ e² = squares + 2·gradientᵀz + zᵀ·gram·z

Noise moves a sample's codes as well as its residual, so Σ a·e averages σ²·Σ da/dx and not zero. Least squares would
answer by flattening the correction where the signal dwells. That part of the gradient is `noise_bias`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from labcal.adc.program import Program
from labcal.adc.signals import ResidueBasis
from labcal.adc.terms import HISTORY, entries_where, terms_of
from labcal.adc.terms.kind import Term
from labcal.arrays import Codes, Floats, Ints, Mask
from labcal.errors import CalibrationError
from labcal.hec.group import CLIP_DEVIATIONS, Residuals
from labcal.hec.records import Samples, rows_of
from labcal.hec.screening import NOT_ONE_WAVEFORM
from labcal.hec.tone import TonePath, one_period
from labcal.jit import kernel

#: The variance of an ideal converter's quantisation error, in LSB².
QUANTISATION_VARIANCE = 1 / 12

_BATCH = 4000  # samples whose terms stay in the cache; with a power of two they would share its sets
_JOINT_CODES = 64  # with more, the sums of a joint code would not stay in the cache
_NEVER_AVERAGED = 0.1  # of the quantisation variance: codes cut short by a threshold, which no table describes

# The sums take each sample's phase to the middle of its bin, which makes a large step seem to cost more than it does.
_BINS_AN_ORDER, _MOST_BINS = 64, 4096
_WIDEST_MARGIN = 0.02  # of the amplitude, so that records with a gross fault reach the checks that name it


def batches(rows: Ints) -> Iterator[Ints]:
    """Rising rows in pieces that are quick to process: each has few rows, and they are not far apart."""
    start = 0
    while start < len(rows):
        stop = min(start + _BATCH, int(np.searchsorted(rows, rows[start] + 2 * _BATCH)))
        yield rows[start:stop]
        start = stop


@kernel
def _gather(registers: Floats, chosen: Ints, scales: Floats, places: Ints, features: Floats) -> None:
    for t in range(len(chosen)):
        register, row = registers[chosen[t]], features[t]
        for k in range(len(places)):
            row[k] = scales[t] * register[np.uint64(places[k])]


class TermValues:
    """Computes some terms at chosen rows of a record. The signals read the table of `basis`."""

    def __init__(self, basis: ResidueBasis, terms: Sequence[Term]) -> None:
        self.terms, self._program, chosen = terms, Program(basis), set(terms)
        #: Where their coefficients lie in a vector.
        self.entries = entries_where(basis.adc, [term in chosen for term in terms_of(basis.adc)])
        self._registers = np.array([self._program.register(term.signal) for term in terms], dtype=np.int64)
        self._scales = np.array([term.scale for term in terms], dtype=np.float64)

    def __len__(self) -> int:
        return len(self._scales)

    def fill(self, codes: Codes, rows: Ints, features: Floats) -> None:
        """Write each term's value for a coefficient of 1 into its row of `features`. `rows` must rise."""
        first = max(rows[0] - HISTORY, 0)
        _gather(
            self._program.registers(codes[first : rows[-1] + 1]), self._registers, self._scales, rows - first, features
        )


@dataclass(frozen=True, eq=False)
class _JointCodes:
    """Neighbouring stages taken as one, with a code for each combination of theirs. A sample then has fewer sums."""

    joint_of: Ints  # for each stage
    strides: Ints  # what a step of each stage's code adds to the joint code
    starts: Ints
    members: Floats  # a row for each joint code, which marks its stages' codes


@lru_cache(maxsize=16)
def _joint_codes(starts: tuple[int, ...]) -> _JointCodes:
    joint_of: list[int] = []
    strides: list[int] = []
    blocks = [np.zeros((1, 0))]  # each joint's part of `members`
    for codes in np.diff(starts).tolist():
        if strides and len(blocks[-1]) * codes > _JOINT_CODES:
            blocks.append(np.zeros((1, 0)))
        so_far = blocks[-1]
        joint_of.append(len(blocks) - 1)
        strides.append(len(so_far))
        blocks[-1] = np.hstack([np.tile(so_far, (codes, 1)), np.repeat(np.eye(codes), len(so_far), axis=0)])
    return _JointCodes(np.array(joint_of), np.array(strides), np.cumsum([0, *map(len, blocks)]), block_diag(*blocks))


@kernel
def _join_codes(codes: Codes, joint_of: Ints, strides: Ints, joint_starts: Ints, joints: Ints) -> None:
    for k in range(len(codes)):
        for a in range(joints.shape[1]):
            joints[k, a] = joint_starts[a]
        for j in range(codes.shape[1]):
            joints[k, np.uint64(joint_of[j])] += strides[j] * codes[k, j]


@kernel
def _add_products(joints: Ints, dense: Floats, counts: Floats, cross: Floats) -> None:
    """With u marking a sample's joint codes, add the upper half of u·uᵀ to `counts`, and u·denseᵀ to `cross`."""
    row = np.empty(len(dense))
    for k in range(len(joints)):
        for t in range(len(row)):
            row[t] = dense[t, k]
        for a in range(joints.shape[1]):
            own = np.uint64(joints[k, a])
            for b in range(a, joints.shape[1]):
                counts[own, np.uint64(joints[k, np.uint64(b)])] += 1.0
            for t in range(len(row)):
                cross[own, t] += row[t]


@kernel
def _add_to_bins(codes: Codes, starts: Ints, bins: Ints, dense: Floats, binned: Floats) -> None:
    entries = np.uint64(starts[-1])
    for k in range(len(codes)):
        own = np.uint64(bins[k])
        for j in range(codes.shape[1]):
            binned[own, np.uint64(starts[j] + codes[k, j])] += 1.0
        for t in range(len(dense)):
            binned[own, entries + np.uint64(t)] += dense[t, k]


class Sums:
    """Σ a·aᵀ, and Σ a in each bin, where a marks a sample's codes and then has some dense columns.

    Parameters
    ----------
    starts : numpy.ndarray
        Where each stage's codes begin in a, as in `Adc.starts`.
    columns, bins : int
        How many dense columns and bins there are.
    """

    def __init__(self, starts: Ints, columns: int, bins: int) -> None:
        self._starts, self._joints = starts, _joint_codes(tuple(starts.tolist()))
        joint_codes = len(self._joints.members)
        self._counts = np.zeros((joint_codes, joint_codes))
        self._cross = np.zeros((joint_codes, columns))
        self._dense = np.zeros((columns, columns))
        #: Σ a, a row for each bin.
        self.binned = np.zeros((bins, starts[-1] + columns))

    def add(self, codes: Codes, bins: Ints, dense: Floats) -> None:
        """Add samples; `dense` has a row for each dense column. All samples must be added before anything is read."""
        joints = self._joints
        active = np.empty((len(codes), len(joints.starts) - 1), dtype=np.int64)
        _join_codes(codes, joints.joint_of, joints.strides, joints.starts, active)
        _add_products(active, dense, self._counts, self._cross)
        _add_to_bins(codes, self._starts, bins, dense, self.binned)
        self._dense += dense @ dense.T

    @cached_property
    def gram(self) -> Floats:
        """Σ a·aᵀ."""
        members = self._joints.members
        upper = members.T @ self._counts @ members
        within_joints = members.T * self._counts.diagonal() @ members  # which both halves hold
        cross = members.T @ self._cross
        return np.block([[upper + upper.T - within_joints, cross], [cross.T, self._dense]])

    @cached_property
    def hits(self) -> Floats:
        """How many samples each bin has."""
        return np.asarray(self.binned[:, : self._starts[1]].sum(axis=1))

    @property
    def code_counts(self) -> Floats:
        """How often each code has occurred."""
        return self._counts.diagonal() @ self._joints.members

    @cached_property
    def count(self) -> int:
        """How many samples there are."""
        return round(float(self.hits.sum()))


def pair_starts(starts: Ints) -> Ints:
    """`Adc.starts` for a pair's codes side by side, the direct sample's first."""
    return np.concatenate([starts[:-1], starts[-1] + starts])


def repeated_quantisation(samples: Samples, use: Mask) -> float:
    """The variance that stands for quantisation errors which do not average out, since their output codes repeat."""
    adc = samples.adc
    y = adc.lookup_checked(adc.table, samples.codes.take(rows_of(use), axis=0))
    hits = np.bincount(((y - y.min()) / adc.lsb + 0.25).astype(np.int64))
    codes_seen = np.count_nonzero(hits)
    unseen_share = max(1 - codes_seen / len(hits), _NEVER_AVERAGED)
    return float(QUANTISATION_VARIANCE * adc.lsb**2 * unseen_share * np.count_nonzero(use) / codes_seen)


def phase_bins(orders: int) -> int:
    """How many bins of the phase a series of so many orders needs."""
    return min(1 << (_BINS_AN_ORDER * orders - 1).bit_length(), _MOST_BINS)


@lru_cache(maxsize=4)
def _fourier_rows(orders: int) -> Floats:
    """F in the middle of each bin."""
    bins = phase_bins(orders)
    angles = np.outer((np.arange(bins) + 0.5) * (2 * np.pi / bins), np.arange(orders + 1))
    return np.asarray(np.exp(-1j * angles).view(np.float64))


class PathSums:
    """The quadratic of the module's equation.

    Parameters
    ----------
    path : TonePath
        The samples, with their timing and their series.
    values : TermValues
        The terms that a has, after the codes. They read the correction that the residuals belong to.
    vector : numpy.ndarray
        That correction.
    residuals : Residuals
        The path's.
    rows : numpy.ndarray
        The samples to sum.
    rough : bool
        Whether the noise is still unknown, so that its bias stays in.

    Attributes
    ----------
    entries : numpy.ndarray
        Where the entries of δv lie in a vector.
    gain : numpy.ndarray
        gainᵀv is the tone's amplitude after correction, times a weight.
    repeats : float
        What repeated quantisation errors add to the variance of the noise.
    """

    def __init__(
        self, path: TonePath, values: TermValues, vector: Floats, residuals: Residuals, rows: Ints, rough: bool
    ) -> None:
        adc, orders, terms = path.samples.adc, len(path.shape) - 1, values.terms
        self.entries = np.r_[: len(adc.table), values.entries]
        usable = np.ones(phase_bins(orders), dtype=bool) if rough else _usable_bins(path, vector, phase_bins(orders))
        sums = _sums(path, values, residuals.values, rows, usable)
        self.count, self.code_counts = sums.count, sums.code_counts

        size, fourier = len(self.entries), _fourier_rows(orders)
        cross = sums.binned.T @ fourier  # each of the sums' columns against F
        weighted = np.sqrt(sums.hits)[:, None] * fourier
        among = weighted.T @ weighted
        among[1], among[:, 1] = cross[size], cross[size]  # the error of the frequency is one of the sums' own columns
        cross[:, 1] = sums.gram[:, size]
        among[1, 1] = cross[size, 1]
        self.gram = np.block([[sums.gram[:size, :size], -cross[:size]], [-cross[:size].T, among]])
        self.gradient = np.concatenate([sums.gram[-1, :size], -cross[-1]])
        self._squares = float(sums.gram[-1, -1])

        memoryless = np.array([True] * len(adc.table) + [not term.has_memory for term in terms])
        centred = cross[:size, 2] - cross[:size, 0] * among[0, 2] / among[0, 0]
        self.gain = path.amplitude * centred * memoryless
        self.noise_bias, self.repeats = np.zeros(len(self.gradient)), 0.0
        if not rough:  # earlier samples have none of this one's noise
            self.noise_bias[:size] = _noise_bias(path, usable, sums)[:size] * memoryless
            mixed = len(adc.table) + np.flatnonzero([term.mixes_samples for term in terms])
            self.noise_bias[mixed] = _covariance_within_bins(sums)[mixed]
            self.repeats = repeated_quantisation(path.samples, residuals.use)

    def squares(self, step: Floats) -> float:
        """Σ e² after the step z."""
        return float(self._squares + 2 * self.gradient @ step + step @ self.gram @ step)


def _sums(path: TonePath, terms: TermValues, residual: Floats, rows: Ints, usable: Mask) -> Sums:
    """After the terms, the dense columns are the waveform's slope times the time, e², and e."""
    codes, bins = path.samples.codes, len(usable)
    slopes = one_period(1j * np.arange(len(path.shape)) * path.shape, bins, shift=0.5)
    sums = Sums(path.samples.adc.starts, len(terms) + 3, bins)
    for offered in batches(rows):
        in_bin = path.timing.bins_of(offered, bins)
        wanted = usable.take(in_bin)
        if not wanted.any():
            continue
        batch, in_bin = offered[wanted], in_bin[wanted]
        dense = np.empty((len(terms) + 3, len(batch)))
        terms.fill(codes, batch, dense)
        dense[-1] = residual.take(batch)
        dense[-2] = dense[-1] ** 2
        dense[-3] = slopes.take(in_bin) * path.timing.times(batch)
        sums.add(codes.take(batch, axis=0), in_bin, dense)
    if not sums.count:
        raise CalibrationError(NOT_ONE_WAVEFORM)
    return sums


def _usable_bins(path: TonePath, vector: Floats, bins: int) -> Mask:
    """The bins of the phase in which the waveform neither nearly clips, nor turns, where da/dx cannot be read."""
    adc = path.samples.adc
    margin = min(CLIP_DEVIATIONS * path.noise + adc.lsb, _WIDEST_MARGIN * path.amplitude)
    edges = one_period(path.shape, bins)
    following = np.roll(edges, -1)
    slope = (following - edges) * bins / (2 * np.pi)
    by_stage = np.split(vector[: len(adc.table)], adc.starts[1:-1])
    above_the_bottom = np.minimum(edges, following) > sum(map(np.min, by_stage)) + margin
    below_the_top = np.maximum(edges, following) < sum(map(np.max, by_stage)) - margin
    return np.asarray((slope**2 > 2 * path.amplitude * margin) & above_the_bottom & below_the_top)


def _covariance_within_bins(sums: Sums) -> Floats:
    """The bias of a term that mixes this sample with earlier ones, so that its change along the phase is not da/dx.

    Within a bin the input hardly changes, so what such a term has in common with e there is noise.
    """
    within_bins = sums.gram[-1] - sums.binned[:, -1] / np.maximum(sums.hits, 1) @ sums.binned
    freedom = sums.count - np.count_nonzero(sums.hits)
    return np.asarray(within_bins * sums.count / max(freedom, sums.count / 4))


def _noise_bias(path: TonePath, usable: Mask, sums: Sums) -> Floats:
    """σ²·Σ da/dx, from the change of a's mean between neighbouring bins.

    σ² is a constant, and jitter times the square of the slope. It comes from the scatter within each bin, to which the
    errors of a rough correction add little. Quantisation moves no code, so it is no part of σ².
    """
    middles, hits = one_period(path.shape, len(usable), shift=0.5), sums.hits
    step = np.roll(middles, -1) - middles
    causes = np.vstack([np.ones(len(step)), step**2 / np.mean(step**2)])
    scatter = sums.binned[:, -2] - sums.binned[:, -1] ** 2 / np.maximum(hits, 1)
    sizes = np.linalg.lstsq(causes * np.maximum(hits - 1, 0) @ causes.T, causes @ scatter)[0]
    variance = np.maximum(sizes @ causes - QUANTISATION_VARIANCE * path.samples.adc.lsb**2, 0)

    filled = usable & (hits > 0)
    joined = filled & np.roll(filled, -1)  # each bin, to the next
    shared_hits = hits / np.maximum(joined * 1 + np.roll(joined, 1), 1)
    samples = shared_hits + np.roll(shared_hits, -1)
    weights = np.divide(variance * samples, step, out=np.zeros(len(step)), where=joined)
    return np.asarray((np.roll(weights, 1) - weights) / np.maximum(hits, 1) @ sums.binned)
