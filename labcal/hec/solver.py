"""The solver: linear least squares for a chip's parameters, under priors whose widths come from the data.

Each group of records gives a `Likelihood` in the parameters p, with its own nuisance parameters integrated out:

    χ²(p) = pᵀ·C·p        where the gain gᵀp is fixed

Homogeneity cannot show the overall gain, and shrinking the output would shrink the noise; hence the constraint. The
likelihoods are summed. With p = p₀ + B·u, where the priors' basis B is projected so that it keeps the gain, and with
u ~ N(0, W²), the posterior of u is Gaussian:

    precision = W⁻² + A        mean = precision⁻¹·b        A = BᵀCB        b = −BᵀC·p₀

`solve` alternates between this posterior and the widths W, and lets `Selector` choose among the candidates.
"""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce, wraps
from typing import ParamSpec, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from labcal.arrays import Floats
from labcal.errors import CalibrationError
from labcal.hec.priors import PriorSet, Selector

_ROUNDING = 1e-13  # of the diagonal: what rounding in the sums can take from a direction that no data excite
_MOST_ITERATIONS = 8
_DRAWS = 128

_P = ParamSpec("_P")
_R = TypeVar("_R")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def on_one_thread(work: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `work` with one BLAS thread. The matrices are small, so more threads only slow a busy computer down."""

    @wraps(work)
    def limited(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        with _blas().limit(limits=1, user_api="blas"):
            return work(*arguments, **keywords)

    return limited


def _inverse_root(precision: Floats, widths: Floats) -> Floats:
    """R, where RᵀR is the posterior covariance of the unknowns in units of their widths. A width may be 0."""
    active = np.flatnonzero(widths)
    whitened = precision.take(active, axis=0).take(active, axis=1) * np.outer(widths[active], widths[active])
    whitened.flat[:: len(active) + 1] = whitened.diagonal() * (1 + _ROUNDING) + 1
    root = np.zeros((len(active), len(widths)))
    if len(active):
        factor, failed = lapack.dpotrf(whitened, lower=True, overwrite_a=True)
        if failed:
            raise CalibrationError("The records do not determine the correction. Check that they hold a clean signal.")
        root[:, active] = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root


class Marginal:
    """A Gaussian log-likelihood −½·xᵀAx + bᵀx in x = (u, v), with the nuisance parameters u ~ N(0, W²) integrated out.

    Parameters
    ----------
    precision, information : numpy.ndarray
        A and b.
    widths : numpy.ndarray
        The diagonal of W. Its length tells u from v.

    Attributes
    ----------
    precision, information : numpy.ndarray
        The same for v alone: the Schur complement.
    """

    def __init__(self, precision: Floats, information: Floats, widths: Floats) -> None:
        count = len(widths)
        self._root = _inverse_root(precision[:count, :count], widths)
        self._coupling = self._root * widths @ precision[:count, count:]
        self._whitened = self._root @ (widths * information[:count])
        self.precision = precision[count:, count:] - self._coupling.T @ self._coupling
        self.information = information[count:] - self._whitened @ self._coupling

    def means(self, v: Floats) -> Floats:
        """The posterior mean of u for a given v, in units of the widths."""
        return (self._whitened - self._coupling @ v) @ self._root

    def variances(self, root_of_v: Floats) -> Floats:
        """The posterior variance of u in the same units, where v has the covariance `root_of_v` times its transpose."""
        through_v = self._root.T @ self._coupling @ root_of_v
        return np.asarray(np.einsum("ij,ij->j", self._root, self._root) + np.einsum("ij,ij->i", through_v, through_v))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What some records say of the parameters p: χ² = pᵀ·cost·p up to a constant, among p with the same gainᵀp."""

    cost: Floats
    gain: Floats  # its length is the records' weight, so that a sum holds the weighted mean of their gains

    @classmethod
    def about(cls, point: Floats, precision: Floats, information: Floats, gain: Floats) -> "Likelihood":
        """From χ² = δᵀ·precision·δ − 2·informationᵀδ, where δ is the step from `point` to p at the gain of `point`."""
        unit_gain = gain / (gain @ point)
        to_step = np.eye(len(point)) - np.outer(point, unit_gain)
        linear = np.outer(unit_gain, information @ to_step)
        return cls(to_step.T @ precision @ to_step - linear - linear.T, gain)

    def __add__(self, other: "Likelihood") -> "Likelihood":
        return Likelihood(self.cost + other.cost, self.gain + other.gain)

    def __mul__(self, weight: float) -> "Likelihood":
        return Likelihood(weight * self.cost, weight * self.gain)

    def chi_square(self, parameters: Floats) -> float:
        return float(parameters @ self.cost @ parameters)

    def without_last(self, widths: Floats) -> "Likelihood":
        """With the last parameters, which have these prior widths and no part in the gain, integrated out."""
        order = np.roll(np.arange(len(self.gain)), len(widths))
        marginal = Marginal(self.cost[np.ix_(order, order)], np.zeros(len(order)), widths)
        return Likelihood(marginal.precision, self.gain[order[len(widths) :]])

    def likelihood(self) -> "Likelihood":
        """A likelihood is a `Group` with nothing left to estimate."""
        return self

    def update(self, posterior: "Posterior") -> bool:
        return True


class Model:
    """A likelihood in terms of the priors' unknowns u, about the parameters `centre`: A, b and B of the equation."""

    def __init__(self, likelihood: Likelihood, centre: Floats, priors: PriorSet) -> None:
        self.likelihood, self.priors = likelihood, priors
        self.centre = np.concatenate([centre, np.zeros(len(priors.basis) - len(centre))])
        rescaling = self.centre / (likelihood.gain @ self.centre)
        self.basis = priors.basis - np.outer(rescaling, likelihood.gain @ priors.basis)
        weighted = self.basis.T @ likelihood.cost
        self.precision = weighted @ self.basis
        self.information = -weighted @ self.centre

    def posterior(self, widths: Floats) -> "Posterior":
        """The fit under priors of these widths."""
        return Posterior(self, widths, _inverse_root(self.precision, widths))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Gaussian posterior of a model's unknowns."""

    model: Model
    widths: Floats
    inverse_root: Floats  # R, where RᵀR is the covariance of the unknowns in units of their widths

    @cached_property
    def _whitened(self) -> Floats:
        return np.asarray(self.inverse_root @ (self.widths * self.model.information))

    @cached_property
    def means(self) -> Floats:
        """Of the unknowns, in units of their widths."""
        return self._whitened @ self.inverse_root

    @cached_property
    def variances(self) -> Floats:
        """Of the unknowns, in units of their squared widths."""
        return np.asarray(np.einsum("ij,ij->j", self.inverse_root, self.inverse_root))

    @cached_property
    def parameters(self) -> Floats:
        """The posterior mean of p."""
        return np.asarray(self.model.centre + self.model.basis @ (self.widths * self.means))

    @property
    def evidence(self) -> float:
        """The logarithm of the likelihood averaged over the priors, less that of the likelihood at the centre."""
        diagonal = self.inverse_root[:, self.widths > 0].diagonal()
        return float(self._whitened @ self._whitened / 2 + np.log(diagonal).sum())

    @property
    def determined(self) -> float:
        """The effective number of unknowns: the degrees of freedom that the fit has taken from the data."""
        return float((1 - self.variances[self.widths > 0]).sum())

    def has(self, name: str) -> bool:
        """Whether the prior of this name is in the fit."""
        return bool(self.widths[self.model.priors.mask([name])].any())

    def of(self, name: str) -> tuple[Floats, Floats]:
        """The means and the standard deviations of one prior's unknowns."""
        place = self.model.priors.places[name]
        return self.widths[place] * self.means[place], self.widths[place] * np.sqrt(self.variances[place])

    def change(self, names: Collection[str]) -> Floats:
        """What the priors with these names add to the parameters."""
        return np.asarray(self.model.basis @ (self.widths * self.means * self.model.priors.mask(names)))

    def root(self, names: Collection[str] | None = None) -> Floats:
        """L, where LLᵀ is the covariance of `change`, or without `names`, of `parameters`."""
        widths = self.widths if names is None else self.widths * self.model.priors.mask(names)
        return np.asarray(self.model.basis * widths @ self.inverse_root.T)

    def draws(self, names: Collection[str]) -> Floats:
        """Samples of `change` from the posterior, a column each. The same records always get the same ones."""
        normal = np.random.default_rng(0).standard_normal((len(self.inverse_root), _DRAWS))
        return self.change(names)[:, None] + self.root(names) @ normal

    def without(self, names: Collection[str]) -> "Posterior":
        """The fit without the priors of these names."""
        return self.model.posterior(self.widths * ~self.model.priors.mask(names))

    @cached_property
    def widened(self) -> "Posterior":
        """The fit with room for the candidates that the data neither prove nor rule out."""
        return self._with_scales(self._selector.credible(self._scales))

    @cached_property
    def alternatives(self) -> list["Posterior"]:
        """The fits with other candidates that explain the data nearly as well."""
        return [self._with_scales(scales) for scales in self._selector.alternatives(self._scales)]

    def instead_of(self, kind: str) -> "Posterior":
        """The best fit in which other candidates take the place of one kind."""
        return self._with_scales(self._selector.instead_of(kind, self._scales))

    def selected_widths(self) -> Floats:
        """These widths, with only the candidates that the data prove."""
        return self._widths_for(self._selector.choose())

    @cached_property
    def _is_candidate(self) -> np.ndarray:
        return self.model.priors.mask([candidate.name for candidate in self.model.priors.candidates])

    @cached_property
    def _selector(self) -> Selector:
        model, own = self.model, self._is_candidate
        order = np.argsort(own, kind="stable")
        marginal = Marginal(model.precision[np.ix_(order, order)], model.information[order], self.widths[~own])
        typical = model.priors.usual_widths[own]
        precision = marginal.precision * np.outer(typical, typical)
        return Selector(model.priors.candidates, precision, marginal.information * typical)

    @property
    def _scales(self) -> Floats:
        priors = self.model.priors
        return np.array([self.widths[priors.places[each.name].start] / each.width for each in priors.candidates])

    def _widths_for(self, scales: Floats) -> Floats:
        widths, own = self.widths.copy(), self._is_candidate
        widths[own] = self.model.priors.usual_widths[own] * np.repeat(scales, self._selector.sizes)
        return widths

    def _with_scales(self, scales: Floats) -> "Posterior":
        return self.model.posterior(self._widths_for(scales))


class Group(Protocol):
    """Records that share their nuisance parameters."""

    def likelihood(self) -> Likelihood:
        """With the nuisance parameters integrated out, at their present estimates and widths."""

    def update(self, posterior: Posterior) -> bool:
        """Estimate the nuisance parameters and the noise again. Returns whether they have converged."""


def solve(
    groups: Sequence[Group], centre: Floats, priors: PriorSet, learnt: Mapping[str, Floats], select: bool = True
) -> Posterior:
    """Fit one chip to any number of groups.

    Parameters
    ----------
    groups : sequence of Group
        Their likelihoods are summed. Each is left with its estimates for the posterior that is returned.
    centre : numpy.ndarray
        p₀, about which the priors lie.
    priors : PriorSet
        The unknowns.
    learnt : mapping
        Widths to start from, as `PriorSet.learnt` gives them.
    select : bool, default True
        Whether to keep only the candidates that the data prove. Otherwise all are in, at their typical widths.
    """

    def iterate(widths: Floats) -> Posterior:
        for _ in range(_MOST_ITERATIONS):
            total = reduce(operator.add, (group.likelihood() for group in groups))
            posterior = Model(total, centre, priors).posterior(widths)
            widths, converged = priors.next_widths(widths, posterior.means, posterior.variances)
            if all([converged, *(group.update(posterior) for group in groups)]):
                break
        return posterior

    posterior = iterate(priors.initial_widths(learnt))
    return iterate(posterior.selected_widths()) if select and priors.candidates else posterior
