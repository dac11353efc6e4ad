"""The solver, the evidence and the likelihoods, against plain dense algebra on small cases."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from support import captured, pipeline

from labcal.adc.signals import Isolated, ResidueBasis
from labcal.adc.terms import design_rows, features, terms_of, vector_of_table
from labcal.hec.aligned import PairSums, SampleOrder
from labcal.hec.chip_model import ChipModel
from labcal.hec.priors import SCALES, Candidate, PooledPrior, Prior, PriorSet, Selector
from labcal.hec.records import Pairs, RecordGroup
from labcal.hec.solver import Likelihood, Marginal, Model, solve
from labcal.hec.sums import Sums, TermValues
from labcal.hec.waveform import WaveformFit
from labcal.sim.cases import REAL

SMALL = pipeline(2.5, 2.5, 2.5, 3)
STATIC = [term for term in terms_of(SMALL) if not term.follows_waveform]


def linear_problem(rng, unknowns, rows=40):
    """y = design @ u + noise of variance 1."""
    design = rng.normal(size=(rows, unknowns))
    return design, design @ rng.normal(size=unknowns) + rng.normal(size=rows)


def as_likelihood(design, y):
    """With p = (1, u), the first parameter is the gain, and χ² = |design @ u − y|²."""
    rows = np.column_stack([-y, design])
    return Likelihood(rows.T @ rows, np.eye(rows.shape[1])[0])


def log_evidence(design, y, widths):
    """Against the model with no unknowns."""
    covariance = np.eye(len(y)) + (design * widths**2) @ design.T
    return multivariate_normal.logpdf(y, cov=covariance) - multivariate_normal.logpdf(y, cov=np.eye(len(y)))


def test_the_posterior_is_that_of_bayesian_linear_regression(rng):
    design, y = linear_problem(rng, 5)
    basis, widths = np.eye(6)[:, 1:], np.array([2, 2, 0.1, 0.1, 0.1])
    priors = PriorSet([Prior("a", basis[:, :2], 2.0), Prior("b", basis[:, 2:], 0.1)], 6)
    posterior = Model(as_likelihood(design, y), np.eye(6)[0], priors).posterior(priors.usual_widths)

    covariance = np.linalg.inv(design.T @ design + np.diag(widths**-2))
    assert posterior.parameters == pytest.approx([1, *(covariance @ design.T @ y)])
    assert (posterior.root() @ posterior.root().T)[1:, 1:] == pytest.approx(covariance)
    assert posterior.evidence == pytest.approx(log_evidence(design, y, widths))
    assert posterior.determined == pytest.approx(np.trace(design @ covariance @ design.T))
    assert posterior.without(["b"]).evidence == pytest.approx(log_evidence(design, y, widths * (widths > 1)))


def test_the_gain_stays_fixed_as_a_lagrange_multiplier_would_keep_it(rng):
    rows, gain, centre = rng.normal(size=(30, 4)), rng.uniform(1, 2, 4), rng.uniform(1, 2, 4)
    priors = PriorSet([Prior("free", np.eye(4)[:, :3], 1e3)], 4)
    found = solve([Likelihood(rows.T @ rows, gain)], centre, priors, {}).parameters
    direction = np.linalg.solve(rows.T @ rows, gain)
    assert found == pytest.approx(direction * (gain @ centre) / (gain @ direction), rel=1e-5)


def test_groups_add_up_as_if_their_rows_were_one_design(rng):
    design, y = linear_problem(rng, 4, rows=60)
    priors, centre = PriorSet([PooledPrior("u", np.eye(5)[:, 1:], 1.0, 1e-3, 1e3)], 5), np.eye(5)[0]
    parts = [as_likelihood(design[rows], y[rows]) for rows in np.split(np.arange(60), [7, 31])]
    whole = solve([as_likelihood(design, y)], centre, priors, {})
    assert solve(parts, centre, priors, {}).parameters == pytest.approx(whole.parameters)


def test_a_pooled_width_is_learnt_from_the_data(rng):
    design = rng.normal(size=(400, 60))
    y = design @ rng.normal(0, 3, 60) + rng.normal(size=400)
    priors = PriorSet([PooledPrior("u", np.eye(61)[:, 1:], 100.0, 1e-3, 1e3)], 61)
    best = max(np.linspace(1, 6, 26), key=lambda width: log_evidence(design, y, np.full(60, width)))
    assert solve([as_likelihood(design, y)], np.eye(61)[0], priors, {}).widths[0] == pytest.approx(best, rel=0.3)


def test_integrating_nuisance_parameters_out_leaves_the_same_posterior(rng):
    design, y = linear_problem(rng, 6)
    widths = np.array([0.5, 0.0, 3.0])
    marginal = Marginal(design.T @ design, design.T @ y, widths)

    used = design[:, [0, 2, 3, 4, 5]]
    covariance = np.linalg.inv(used.T @ used + np.diag([0.5**-2, 3.0**-2, 0, 0, 0]))
    mean = covariance @ used.T @ y
    assert np.linalg.inv(marginal.precision) == pytest.approx(covariance[2:, 2:])
    assert np.linalg.solve(marginal.precision, marginal.information) == pytest.approx(mean[2:])
    assert (widths * marginal.means(mean[2:]))[[0, 2]] == pytest.approx(mean[:2])
    variances = widths**2 * marginal.variances(np.linalg.cholesky(covariance[2:, 2:]))
    assert variances[[0, 2]] == pytest.approx(covariance.diagonal()[:2])


@pytest.mark.parametrize("present", [(), (0,), (0, 2), (0, 1, 2)])
def test_the_search_finds_the_candidates_with_the_best_evidence(rng, present):
    design, sizes = rng.normal(size=(50, 5)), [2, 1, 2]
    y = design @ np.repeat([index in present for index in range(3)], sizes) + rng.normal(size=50)
    candidates = [Candidate(kind, np.zeros((1, size)), 1.0, kind) for kind, size in zip("abc", sizes, strict=True)]
    selector = Selector(candidates, design.T @ design, design.T @ y)
    scales = selector.choose()
    assert tuple(np.flatnonzero(scales)) == present
    assert selector.evidence(scales) == pytest.approx(log_evidence(design, y, np.repeat(scales, sizes)), abs=1e-9)
    every_choice = product(*[SCALES[5:] if index in present else [0] for index in range(3)])
    assert selector.evidence(scales) == pytest.approx(max(selector.evidence(np.array(each)) for each in every_choice))


def test_the_sums_are_those_of_the_design_matrix(rng):
    codes = captured(SMALL, replace(REAL, samples=300))[1]
    rows, bins, basis = (
        np.flatnonzero(rng.random(298) < 0.7) + 2,
        rng.integers(0, 4, 300),
        ResidueBasis.of(SMALL, SMALL.table),
    )
    dense = np.empty((len(STATIC), len(rows)))
    TermValues(basis, STATIC).fill(codes, rows, dense)
    assert dense == pytest.approx(features(STATIC, Isolated(basis, codes[rows], codes[rows - 1], codes[rows - 2])))

    sums = Sums(SMALL.starts, len(STATIC), 4)
    sums.add(codes[rows], bins[rows], dense)
    design = np.column_stack([design_rows(SMALL, SMALL.table, codes[rows])[:, : len(SMALL.table)], dense.T])
    assert sums.gram == pytest.approx(design.T @ design)
    assert sums.binned == pytest.approx(np.eye(4)[bins[rows]].T @ design)


def static_vector(rng, size):
    """An ideal converter's vector, and the same with small random errors in the table and the static terms."""
    ideal = vector_of_table(SMALL, SMALL.table)
    allowed = np.r_[np.ones(len(SMALL.table)), [term in STATIC for term in terms_of(SMALL)]]
    return ideal, ideal + size * rng.normal(size=len(ideal)) * allowed


@pytest.mark.parametrize("sample_and_hold", [False, True])
def test_the_cost_of_aligned_pairs_is_their_residual_with_the_nuisance_parameters_fitted(rng, sample_and_hold):
    pairs = Pairs.aligned(SMALL, *captured(SMALL, replace(REAL, samples=400, aligned=True))[1:])
    (ideal, vector), rows, alpha = static_vector(rng, 1e-3), np.arange(2, 400), 0.5
    sums = PairSums(SMALL, SampleOrder(sample_and_hold), STATIC, ideal)
    sums.add(pairs, rows, np.linspace(0, 1, 400))
    cost, to_nuisance, _ = sums.profile(alpha, ideal)

    direct, scaled = pairs.direct.codes, pairs.scaled.codes
    if sample_and_hold:
        before = (scaled[1:-1], direct[1:-1]), (direct[2:], scaled[1:-1])
    else:
        before = (direct[1:-1], direct[:-2]), (scaled[1:-1], scaled[:-2])
    a, b = design_rows(SMALL, ideal, direct[2:], *before[0]), design_rows(SMALL, ideal, scaled[2:], *before[1])
    regressors = [(a + alpha * b) @ ideal / (1 + alpha**2), np.ones(398), pairs.direct.y[1:-1]][: 2 + sample_and_hold]
    nuisance, squares, *_ = np.linalg.lstsq(np.transpose(regressors), (b - alpha * a) @ vector)
    assert vector @ cost @ vector == pytest.approx(squares[0], rel=1e-6)
    assert to_nuisance @ vector == pytest.approx(nuisance, rel=1e-6)


def test_the_likelihood_of_a_waveform_is_that_of_one_fourier_series_at_two_scales(rng):
    records = captured(SMALL, replace(REAL, samples=3000, harmonics=()))[1:]
    ideal, vector = static_vector(rng, 2e-3)
    fit, rows = WaveformFit(SMALL, RecordGroup.single(*records), ideal, 1, None), np.arange(2, 3000)
    fit.accumulate(ChipModel(SMALL, STATIC), [rows, rows], rough=True)
    likelihood = fit.likelihood()
    vector *= (likelihood.gain @ ideal) / (likelihood.gain @ vector)

    def chi_square(vector):
        """With the source's harmonics, α, and each path's offset, phase and frequency as free parameters."""
        values, columns = [], []
        for index, (path, codes) in enumerate(zip(fit.paths, records, strict=True)):
            angles, own = 2 * np.pi * path.timing.cycles[rows], np.zeros((2, 4, len(rows)))
            harmonics = np.outer(np.arange(2, 26), angles)
            own[index] = [np.ones(len(rows)), np.cos(angles), np.sin(angles), np.sin(angles) * rows]
            columns.append(np.vstack([path.amplitude * np.cos(harmonics), path.amplitude * np.sin(harmonics), *own]))
            values.append(design_rows(SMALL, ideal, codes[2:], codes[1:-1], codes[:-2]) @ vector)
        return np.linalg.lstsq(np.hstack(columns).T, np.concatenate(values))[1][0] / SMALL.lsb**2

    change = likelihood.chi_square(vector) - likelihood.chi_square(ideal)
    assert change == pytest.approx(chi_square(vector) - chi_square(ideal), rel=0.01)  # the sums round each phase
