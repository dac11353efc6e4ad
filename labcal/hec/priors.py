"""Gaussian priors on groups of unknowns, and how the data set their widths and choose among them.

The parameters are p = p₀ + Σ_g B_g·u_g, where each group g has a basis B_g and unknowns u_g ~ N(0, w_g²). A *width* w
is a standard deviation. The widths that are not fixed maximise the evidence (empirical Bayes).

A *candidate* is a group that may be absent. With every other unknown integrated out, the candidates' unknowns u have
the log-likelihood −½·uᵀAu + bᵀu, in units of their typical widths. A candidate's *scale* s is its width over its
typical width, and 0 if it is left out. With S = diag(s), the log evidence is

    E(s) = ½·(Sb)ᵀ(I + SAS)⁻¹(Sb) − ½·log det(I + SAS)

`Selector` maximises E(s), less a penalty for each kind of candidate that is in. It changes one candidate at a time
(Tipping and Faul, "Fast marginal likelihood maximisation for sparse Bayesian models", 2003).
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labcal.arrays import Floats, Ints, Mask
from labcal.jit import kernel

_PSEUDO_COUNT = 0.3  # of unknowns at the present width, which keeps a step finite when the data say nothing
_SIGNIFICANT_PAIR = 12.0  # χ² with two degrees of freedom: chance passes it once in 400
_SETTLED = 0.3  # the widths have converged when none changes by more than this share

#: The scales that a candidate may have.
SCALES: Floats = np.exp2(np.arange(-9.0, 5.0))

_KIND_PROVEN = 5.0  # evidence; a lone unknown needs 3.7 standard deviations for it, which chance gives once in 5,000
_PART_PROVEN = 1.5  # for each further candidate of a kind that is in: 2.4 standard deviations
_CREDIBLE = 0.8  # a candidate that is left out may be as large as this quantile of its scale's posterior
_COMMON_SCALE = 0.5  # what is allowed for a common error that is not proven, in a chip that has others
_RULED_OUT = 2.2  # an alternative with this much less evidence, odds of 1 to 9, is dismissed


@dataclass(frozen=True, eq=False)
class Prior:
    """A group of unknowns with one fixed width."""

    name: str
    basis: Floats  # a column for each unknown: how it moves the first parameters
    width: float

    def next_widths(self, widths: Floats, means: Floats, variances: Floats) -> Floats:
        """Better widths, from the unknowns' posterior means and variances in units of their present widths."""
        return widths


@dataclass(frozen=True, eq=False)
class PooledPrior(Prior):
    """Unknowns of one family, such as DAC errors. Those that the data determine set the width of the rest."""

    floor: float
    ceiling: float

    def next_widths(self, widths: Floats, means: Floats, variances: Floats) -> Floats:
        """MacKay's update: w² ← Σ u² / γ, where γ = Σ (1 − variance) unknowns are determined by the data."""
        determined = np.maximum(1 - variances, 0).sum()
        mean_square = (means @ means + _PSEUDO_COUNT) / (determined + _PSEUDO_COUNT)
        if determined < min(2, _PSEUDO_COUNT * len(means)):  # too few to tell a small width from zero
            mean_square = max(mean_square, 1)
        return np.asarray(np.clip(widths * np.sqrt(mean_square), self.floor, self.ceiling))


@dataclass(frozen=True, eq=False)
class SparsePrior(Prior):
    """Pairs of unknowns of which only a few may be large, such as the two parts of each of a source's harmonics.

    A pair that is significant gets a width of its own. The others share one, which is near zero if they are absent.
    """

    floor: float

    def next_widths(self, widths: Floats, means: Floats, variances: Floats) -> Floats:
        # The estimate of each unknown, and its variance, with the unknown's own prior taken away.
        determined = np.clip(1 - variances, 1e-12, 1 - 1e-15)
        squares = (widths * means / determined) ** 2
        noise = widths**2 * (1 - determined) / determined
        significant = np.repeat((squares / noise).reshape(-1, 2).sum(axis=1) > _SIGNIFICANT_PAIR, 2)
        own = np.repeat(squares.reshape(-1, 2).mean(axis=1), 2)
        weights = ~significant / (noise + np.sort(noise)[len(noise) // 2]) ** 2
        shared = weights @ (squares - noise) / weights.sum() if weights.any() else 0.0
        return np.asarray(np.sqrt(np.maximum(np.where(significant, own, shared), self.floor**2)))


@dataclass(frozen=True, eq=False)
class Candidate(Prior):
    """Unknowns that are zero unless the data prove them. `width` is what is typical where they are present."""

    kind: str  # candidates of one kind are proven together
    ordinary: bool = False  # a static error of the chip's amplifiers or input; such errors tend to come together
    common: bool = False  # a chip that has any ordinary error is as likely as not to have this one too
    separate: bool = False  # it needs as much proof as a kind does, even where its kind is in
    rarity: float = 0.0  # evidence that its kind needs beyond the usual, since it is rare
    unproven_scale: float = np.inf  # in typical widths: the most that is allowed for while the data show no sign of it


class PriorSet:
    """Several priors as one basis. Widths and unknowns are flat arrays, in the order of the priors."""

    def __init__(self, priors: Sequence[Prior], parameters: int) -> None:
        self.priors = list(priors)
        sizes = [prior.basis.shape[1] for prior in priors]
        ends = np.cumsum(sizes).tolist()
        self.places = {prior.name: slice(end - size, end) for prior, size, end in zip(priors, sizes, ends, strict=True)}
        self.usual_widths: Floats = np.repeat([prior.width for prior in priors], sizes)
        self.basis = np.zeros((parameters, ends[-1]))
        for prior in priors:
            self.basis[: len(prior.basis), self.places[prior.name]] = prior.basis
        self.candidates = [prior for prior in priors if isinstance(prior, Candidate)]
        self._adaptive = [prior for prior in priors if isinstance(prior, PooledPrior | SparsePrior)]

    def mask(self, names: Collection[str]) -> Mask:
        """The unknowns of the priors with these names."""
        chosen = np.zeros(len(self.usual_widths), dtype=bool)
        for name in self.places.keys() & names:
            chosen[self.places[name]] = True
        return chosen

    def learnt(self, widths: Floats) -> dict[str, Floats]:
        """The widths that the data have set, by name."""
        return {prior.name: widths[self.places[prior.name]] for prior in self._adaptive}

    def initial_widths(self, learnt: Mapping[str, Floats]) -> Floats:
        """The usual widths, but for those that a similar fit has `learnt`. Every candidate is in."""
        widths = self.usual_widths.copy()
        for name, found in learnt.items():
            if len(found) in (1, len(widths[self.places[name]])):
                widths[self.places[name]] = found
        return widths

    def next_widths(self, widths: Floats, means: Floats, variances: Floats) -> tuple[Floats, bool]:
        """Each prior's `next_widths`, and whether they have converged."""
        suggested = widths.copy()
        for prior in self._adaptive:
            place = self.places[prior.name]
            suggested[place] = prior.next_widths(widths[place], means[place], variances[place])
        return suggested, bool((np.abs(suggested - widths) <= _SETTLED * widths).all())


@kernel
def _integrate_out(system: Floats, scales: Floats) -> tuple[float, float]:
    """Integrate out the first unknowns of [[A, b], [bᵀ, 0]], which have these scales, by Gaussian elimination.

    The rest of the upper triangle is left with that matrix for the other unknowns. Returns the two terms of E.
    """
    corner, log_determinant = system[-1, -1], 0.0
    for i in range(len(scales)):
        pivot = max(system[i, i], 0.0) + scales[i] ** -2
        log_determinant += np.log(pivot * scales[i] ** 2)
        for j in range(i + 1, len(system)):
            row, source, factor = system[j, j:], system[i, j:], system[i, j] / pivot
            for k in range(len(row)):
                row[k] -= factor * source[k]
    return (corner - system[-1, -1]) / 2, log_determinant / 2


@kernel
def _evidences(system: Floats, owners: Ints, scales: Floats, index: int, trials: Floats) -> tuple[float, float, Floats]:
    """E's two terms without candidate `index`, and what that candidate adds at each of the scales `trials`.

    `owners` has the candidate of each unknown.
    """
    others = [i for i in range(len(owners)) if owners[i] != index and scales[owners[i]]]
    order = others + [i for i in range(len(system)) if i == len(owners) or owners[i] == index]
    part, widths = np.empty((len(order), len(order))), np.empty(len(others))
    for j in range(len(order)):
        for k in range(j, len(order)):
            part[j, k] = system[order[j], order[k]]
    for j in range(len(others)):
        widths[j] = scales[owners[others[j]]]
    best_fit, complexity = _integrate_out(part, widths)
    own, gains = part[len(others) :, len(others) :], np.empty(len(trials))
    for t in range(len(trials)):
        gain, cost = _integrate_out(own.copy(), np.full(len(own) - 1, trials[t]))
        gains[t] = gain - cost
    return best_fit, complexity, gains


@dataclass(frozen=True, eq=False)
class _Fit:
    """One choice of scales."""

    scales: Floats
    best_fit: float  # the log-likelihood's peak, which no narrower scales can pass
    evidence: float


class Selector:
    """Chooses among candidates.

    Parameters
    ----------
    candidates : sequence of Candidate
        In the order in which they are tried. Put rare ones first, so that common ones explain what they can.
    precision, information : numpy.ndarray
        A and b of the module's equation.
    """

    def __init__(self, candidates: Sequence[Candidate], precision: Floats, information: Floats) -> None:
        self.candidates = candidates
        self._system = np.block([[precision, information[:, None]], [information, 0]])
        self.sizes = [candidate.basis.shape[1] for candidate in candidates]
        self._owners = np.repeat(np.arange(len(candidates)), self.sizes)
        self._kinds = np.array([candidate.kind for candidate in candidates])
        self._ordinary = {candidate.kind for candidate in candidates if candidate.ordinary}
        self._proofs = {candidate.kind: _KIND_PROVEN + candidate.rarity for candidate in candidates}

    def evidence(self, scales: Floats) -> float:
        """E(s)."""
        return self._fit(scales).evidence

    def choose(self) -> Floats:
        """The scales. Search among all candidates, and then drop or exchange kinds while the merit does not fall."""
        barred: set[str] = set()
        fit = self._search(barred)
        while kinds := self._kinds_in(fit.scales):
            without = {kind: self._without(kind, fit, barred) for kind in kinds}
            weakest = max(kinds, key=lambda kind: self._merit(without[kind]))
            if self._merit(without[weakest]) < self._merit(fit):
                break
            fit = without[weakest]
            barred.add(weakest)
        return fit.scales

    def credible(self, scales: Floats) -> Floats:
        """The chosen scales, and for each candidate that was left out the largest scale that the data still allow."""
        credible = scales.copy()
        has_ordinary_errors = self._ordinary.intersection(self._kinds_in(scales))
        prior = np.concatenate([[len(SCALES)], np.ones(len(SCALES))])  # absent is as likely as present
        for index, candidate in enumerate(self.candidates):
            largest = np.inf if candidate.kind in self._kinds_in(scales) else candidate.unproven_scale
            if scales[index] or not largest:
                continue
            evidence = np.concatenate([[0.0], self._gains(scales, index)])
            shares = np.cumsum(prior * np.exp(evidence - evidence.max()))
            allowed = np.concatenate([[0.0], SCALES])[np.searchsorted(shares, _CREDIBLE * shares[-1])]
            if candidate.common and has_ordinary_errors:
                allowed = max(allowed, _COMMON_SCALE)
            credible[index] = min(allowed, largest)
        return credible

    def alternatives(self, scales: Floats) -> list[Floats]:
        """The scales of each explanation that does without one of the chosen kinds and is nearly as good."""
        fit = self._fit(scales)
        others = [self._without(kind, fit, set()) for kind in self._kinds_in(scales)]
        return [other.scales for other in others if self._merit(other) > self._merit(fit) - _RULED_OUT]

    def instead_of(self, kind: str, scales: Floats) -> Floats:
        """The scales of the best explanation that does without one kind, however much worse it is."""
        rest = self._fit(np.where(self._kinds == kind, 0, scales))
        return self._improved(rest, {kind}).scales

    def _fit(self, scales: Floats) -> _Fit:
        best_fit, complexity, _ = _evidences(self._system, self._owners, scales, -1, SCALES[:0])
        return _Fit(scales, best_fit, best_fit - complexity)

    def _gains(self, scales: Floats, index: int) -> Floats:
        """What one candidate adds to the evidence at each of `SCALES`, given the others."""
        return _evidences(self._system, self._owners, scales, index, SCALES)[2]

    def _merit(self, fit: _Fit) -> float:
        """The evidence, less the proof that its kinds need. After the first, an ordinary kind needs half as much."""
        kinds = self._kinds_in(fit.scales)
        further_ordinary = max(len(self._ordinary.intersection(kinds)) - 1, 0)
        return fit.evidence - sum(self._proofs[kind] for kind in kinds) + further_ordinary * _KIND_PROVEN / 2

    def _kinds_in(self, scales: Floats) -> list[str]:
        return sorted(set(self._kinds[scales > 0].tolist()))

    def _without(self, kind: str, fit: _Fit, barred: set[str]) -> _Fit:
        """The best that the other kinds can do in place of `kind`. There is no search if plainly they cannot."""
        barred = barred | {kind}
        rest = self._fit(np.where(self._kinds == kind, 0, fit.scales))
        everything_else = self._fit(np.array([0 if name in barred else SCALES[-1] for name in self._kinds.tolist()]))
        if everything_else.best_fit < fit.evidence - self._proofs[kind] - _RULED_OUT:
            return rest
        return self._improved(rest, barred)

    def _improved(self, fit: _Fit, barred: set[str]) -> _Fit:
        """The best of `fit`, a sweep from it, and a new search."""
        return max(fit, self._sweep(fit.scales, barred), self._search(barred), key=self._merit)

    def _search(self, barred: set[str]) -> _Fit:
        """The better of two searches: from all candidates that are not barred, and from none.

        The second sweep of each corrects for what later candidates have taken over.
        """
        every = np.array([float(kind not in barred) for kind in self._kinds.tolist()])
        fits = [self._sweep(self._sweep(start, barred).scales, barred) for start in (every, 0 * every)]
        return max(fits, key=self._merit)

    def _sweep(self, start: Floats, barred: set[str]) -> _Fit:
        """Give each candidate in turn its best scale, given the others."""
        scales = start.copy()
        for index, candidate in enumerate(self.candidates):
            if candidate.kind not in barred:
                gains = self._gains(scales, index)
                best = gains.argmax()
                proof = _KIND_PROVEN if candidate.separate else _PART_PROVEN
                scales[index] = SCALES[best] if gains[best] > proof else 0.0
        return self._fit(scales)
