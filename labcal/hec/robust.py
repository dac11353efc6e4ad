"""The `robust` estimator: α with θ, the gain held, offset and timing allowed for. See docs/method.md."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.ramp import ramp
from labcal.arrays import Codes, Floats, Mask
from labcal.errors import CalibrationError
from labcal.hec import screening
from labcal.hec.coverage import SCORED_SPAN, covered_range, scored_range, typical_codes
from labcal.hec.pairs import Pairs
from labcal.hec.posterior import WIDE, Posterior, Widths, solve
from labcal.hec.residual import dead_zone_error, pattern, smooth_error
from labcal.hec.sums import SMOOTH_TERMS, Evidence, Frame, Sums, evened, nuisance_terms

_GLITCH = 6.0  # standard deviations
_MOST_GLITCHES = 0.03
_SMOOTH_PROVEN = 25.0  # χ² of four terms: chance passes it once in 20,000 records
_NEGLIGIBLE_LSB = 0.015  # rms of held-out error that is not worth another stage


def with_margin(adc: Adc, peak: float) -> float:
    """Allow for what the posterior's Gaussian model leaves out, chiefly errors finer than the noise."""
    return float(np.hypot(peak, 0.25 * adc.lsb))


@dataclass(frozen=True, eq=False)
class Solution:
    """The fit of all stages to some sums."""

    sums: Sums
    alpha: float
    smooth: bool  # whether the smooth terms are in the model
    evidence: Evidence
    posterior: Posterior
    widths: Widths
    noise: float  # rms of one pair's residual
    variance: float  # noise², raised for pairs that are not independent

    @property
    def table(self) -> Floats:
        return self.posterior.table

    @property
    def fitted(self) -> Floats:
        return self.posterior.fitted

    @property
    def coefficients(self) -> Floats:
        """Of the nuisance terms."""
        return self.evidence.nuisance[1:] @ self.fitted

    @property
    def alpha_uncertainty(self) -> float:
        own = self.variance * self.evidence.nuisance_covariance[0, 0]
        return float(np.sqrt(own + self.posterior.variance_of(self.evidence.nuisance[0])))

    @cached_property
    def noise_gains(self) -> tuple[Floats, Floats]:
        return self.sums.noise_gains(self.alpha, self.table)

    def refit(self, stages: int, evidence: Evidence | None = None, noise_model: int = 0) -> Posterior:
        adc, cost = self.sums.adc, (evidence or self.evidence).cost / self.variance
        return solve(adc, cost, self.noise_gains[noise_model], adc.table, stages, self.widths)

    def comparable(self, table: Floats) -> Floats:
        """Another table, made fit to compare with `fitted` on this solution's pairs."""
        gain = self.noise_gains[0]
        return np.asarray(table * (gain @ self.table) / (gain @ table) + self.fitted - self.table)

    def residual(self, pairs: Pairs, terms: Floats) -> Floats:
        direct, scaled = (pairs.adc.lookup(self.fitted, side.codes) for side in (pairs.direct, pairs.scaled))
        return scaled - self.alpha * direct - self.coefficients @ terms[: len(self.coefficients)]

    def smooth_chi_square(self) -> float:
        rows = self.evidence.nuisance[-SMOOTH_TERMS:]
        along = rows @ self.posterior.basis
        own = self.variance * self.evidence.nuisance_covariance[-SMOOTH_TERMS:, -SMOOTH_TERMS:]
        coefficients = rows @ self.fitted
        return float(coefficients @ np.linalg.solve(own + along @ self.posterior.covariance @ along.T, coefficients))


@dataclass(frozen=True)
class _Dependence:
    """Why there are fewer independent pairs than pairs."""

    reuse: float  # scaled samples shared between pairs
    codes_seen: int  # a code's quantisation error does not average out by repeating it
    codes_in_range: float

    def variance(self, adc: Adc, noise: float, pairs: int) -> float:
        unseen = max(1 - self.codes_seen / self.codes_in_range, 0.1)
        return noise**2 * self.reuse + adc.lsb**2 / 12 * unseen * pairs / self.codes_seen


def _iterate(sums: Sums, dependence: _Dependence, smooth: bool, start: Solution | screening.Line) -> Solution:
    """Gauss-Newton in α, while the noise and the priors' widths settle."""
    adc, alpha = sums.adc, start.alpha
    table, widths, noise = (
        (start.fitted, start.widths, start.noise) if isinstance(start, Solution) else (adc.table, WIDE, adc.lsb)
    )
    for _ in range(20):
        noise_gain = sums.noise_gains(alpha, table)[0]
        evidence = sums.evidence(alpha, table, smooth)
        variance = dependence.variance(adc, noise, sums.count)
        posterior = solve(adc, evidence.cost / variance, noise_gain, adc.table, len(adc.stages) - 1, widths)
        table, step = posterior.fitted, float(evidence.nuisance[0] @ posterior.fitted)
        freedom = max(sums.count - len(table) - len(evidence.nuisance), 1)
        found = float(np.sqrt(max(evidence.total(table) / freedom, adc.lsb**2 / 48)))
        settled = abs(step) < 1e-3 * adc.lsb and np.allclose([found, *posterior.next_widths], [noise, *widths], 0.2, 0)
        if settled:
            break
        alpha, widths, noise = float(np.clip(alpha + step, 0.01, 0.99)), posterior.next_widths, found
    return Solution(sums, alpha + step, smooth, evidence, posterior, widths, found, variance)


def _solve(sums: Sums, dependence: _Dependence, start: Solution) -> Solution:
    """The smooth terms cost accuracy, so they stay in only where the pairs prove them."""
    wide = _iterate(sums, dependence, True, start)
    return wide if wide.smooth_chi_square() > _SMOOTH_PROVEN else _iterate(sums, dependence, False, wide)


@dataclass(frozen=True, eq=False)
class Study:
    """All that one set of pairs says. Errors are peaks, in fractions of full scale."""

    solution: Solution
    frame: Frame
    dependence: _Dependence
    covered: tuple[float, float]
    examples: Codes
    glitch_share: float
    misfit: float  # a pattern in the residual that the table does not remove
    dead_zones: float  # residues that clip in a stage with no redundancy

    @property
    def smooth_distortion(self) -> float:
        solution = self.solution
        if not solution.smooth:
            return 0.0
        return smooth_error(solution.coefficients[-SMOOTH_TERMS:], solution.alpha, self.frame)

    @property
    def uncorrectable(self) -> float:
        return self.smooth_distortion + self.misfit + self.dead_zones

    def statistical_error(self, table: Floats) -> float:
        """How far `table` may be from the best table: noise, bias from noise, and stages left out."""
        solution, adc = self.solution, self.solution.sums.adc
        line = ramp(adc, *np.round(scored_range(self.covered), 3))
        bend = line.bend_at(self.examples)
        other = line.held(solution.refit(len(adc.stages) - 1, noise_model=1).table, solution.table)
        bias = float(np.abs(bend @ (other - solution.table)).max())
        peak = solution.posterior.peak_error(line.held(table, solution.table), bend)
        return with_margin(adc, float(np.hypot(peak, bias)))

    def extended(self, chunks: Iterable[Pairs]) -> "Study":
        """The same study with its sums taken over a whole stream, of which its own pairs were a sample."""
        total = None
        for chunk in chunks:
            position = self.frame.position(chunk)
            terms = nuisance_terms(chunk, position)
            sound = np.abs(self.solution.residual(chunk, terms)) < _GLITCH * self.solution.noise
            sums = Sums.of(chunk, position, terms, chunk.unclipped & sound & evened(chunk, position))
            total = sums if total is None else total + sums
        assert total is not None
        return replace(self, solution=_solve(total, self.dependence, self.solution))


def _rough_fit(pairs: Pairs, frame: Frame, use: Mask, dependence: _Dependence) -> Solution:
    few = pairs.subset(np.flatnonzero(use & (pairs.lottery * len(pairs) < 8192)))
    position = frame.position(few)
    sums = Sums.of(few, position, nuisance_terms(few, position), np.ones(len(few), dtype=bool))
    return _iterate(sums, dependence, False, frame.line)


def study(pairs: Pairs, similar: Solution | None = None) -> Study:
    """Screen the pairs and fit every stage, leaving out clipped samples and glitches.

    The solution of a `similar` record saves the first rough fit.
    """
    adc = pairs.adc
    screening.check_count(len(pairs))
    line = screening.check_pairs(pairs)
    screening.check_overdrive(pairs.direct)
    screening.check_comparators(pairs.direct)
    off_line = pairs.scaled.y - line.alpha * pairs.direct.y - line.offset
    use: Mask = pairs.unclipped & (np.abs(off_line) < 12 * line.scatter + 0.02)
    screening.check_count(int(use.sum()), screening.MIN_PAIRS // 2)
    screening.check_spread(pairs.direct.y[use], adc, 0.0)
    frame = Frame(line, *covered_range(pairs.direct.y[use]), adc.table)
    distinct = np.count_nonzero(np.diff(np.sort(pairs.direct.y[use]))) + 1
    dependence = _Dependence(pairs.reuse, int(distinct), (frame.high - frame.low) / adc.lsb + 1)

    solution = similar or _rough_fit(pairs, frame, use, dependence)
    direct, scaled = (adc.lookup(solution.table, side.codes)[use] for side in (pairs.direct, pairs.scaled))
    frame = Frame(screening.fit_line(direct, scaled), *covered_range(direct), solution.table)
    solution = replace(solution, alpha=frame.line.alpha)
    position = frame.position(pairs)
    terms, even = nuisance_terms(pairs, position), evened(pairs, position)
    for _ in range(6):
        solution = _solve(Sums.of(pairs, position, terms, use & even), dependence, solution)
        residual = solution.residual(pairs, terms)
        limit = _GLITCH * max(screening.robust_rms(residual[pairs.unclipped]), adc.lsb / 2)
        wild = np.abs(residual) > limit
        # Leaving out a few more is not worth another pass unless they weigh on the fit.
        if np.sum(residual[use & even & wild] ** 2) < 0.02 * solution.noise**2 * solution.sums.count:
            break
        use = pairs.unclipped & ~wild

    use &= ~wild
    dead_zones = dead_zone_error(pairs.direct, solution.table)
    screening.check_spread(pairs.direct.y[use], adc, solution.noise)
    glitch_share = float(wild[pairs.unclipped].mean())
    if glitch_share > _MOST_GLITCHES:
        raise CalibrationError(
            f"{glitch_share:.0%} of the pairs are glitches, far from all the others. Check the data lines and "
            "the capture's timing, and that the relay and the generator had settled before each record."
        )
    # Glitches count here at their limit: scattered ones average out, and those tied to one input do not.
    kept = pairs.unclipped & (np.abs(frame.input_at(position)) < SCORED_SPAN)
    left = pattern(pairs, position, np.clip(residual, -limit, limit) / adc.lsb, kept)
    misfit = max(3 * left.proven_rms, 1.5 * left.proven_peak) * adc.lsb / solution.alpha
    covered = covered_range(pairs.direct.y[use])
    examples = typical_codes(pairs, use, scored_range((frame.low, frame.high)), frame.table)
    return Study(solution, frame, dependence, covered, examples, glitch_share, misfit, dead_zones)


def choose_stages(solution: Solution) -> int:
    """The fewest stages whose error on held-out pairs is as good as the best."""
    adc = solution.sums.adc
    folds = [solution.sums.evidence(solution.alpha, solution.fitted, solution.smooth, fold) for fold in (0, 1)]
    most = len(adc.stages) - 1
    errors = np.zeros(most)
    for fitted_on, held_out in zip(folds, folds[::-1], strict=True):
        fits = [solution.refit(stages, fitted_on) for stages in range(1, most + 1)]
        tables = np.array([fit.table for fit in fits]) + (fits[-1].fitted - fits[-1].table)
        errors += np.sum(tables @ held_out.cost * tables, axis=1)
    excess = (errors - errors.min()) / solution.sums.count
    return 1 + int(np.argmax(excess <= (_NEGLIGIBLE_LSB * adc.lsb) ** 2))
