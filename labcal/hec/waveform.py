"""The likelihood of free-running records of one periodic source: one waveform at two scales.

With f the correction and φ each sample's phase,

    χ² = Σ (f(direct[n]) − s(φ_n) − b₀)² / σ₀²  +  Σ (f(scaled[m]) − α·s(φ_m) − b₁)² / σ₁²

The source's waveform s is a Fourier series. Its harmonics scale with α and the chip's errors do not, which tells them
apart. The series, α, and each path's offset b, phase and frequency are nuisance parameters.

A term that reads only the output is a known function of φ, so it needs no sums over the samples. It then carries no
noise either, so that no mixture of such terms can lower χ² by filtering the noise. The sums compare the rest of f with
each path's *own series*: the source's, less the Fourier series of those terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.signals import Periodic, ResidueBasis, unfolded
from labcal.adc.terms import dynamic_entries, entries_of, entries_where, evaluate, features, terms_of
from labcal.adc.terms.kind import Term
from labcal.adc.terms.static import FrontEnd
from labcal.analysis.sine import Tones
from labcal.arrays import Complex, Floats, Ints, Mask
from labcal.errors import CalibrationError
from labcal.hec import divider, screening
from labcal.hec.chip_model import QUANTISATION_IN_TABLE, ChipModel
from labcal.hec.coverage import SCORED_SPAN
from labcal.hec.group import HEAD, LEAST_NOISE_LSB, SETTLED_NOISE, GroupFit, Residuals, Source
from labcal.hec.pattern import amplifier_misfit, pattern, pattern_bins
from labcal.hec.priors import Prior, PriorSet, SparsePrior
from labcal.hec.records import RecordGroup, Samples, rows_of
from labcal.hec.screening import check_comparators
from labcal.hec.solver import Likelihood, Marginal, Posterior
from labcal.hec.sums import PathSums, TermValues, phase_bins
from labcal.hec.tone import TonePath, one_period, source_spurs

HARMONICS, ALPHA = "harmonics", "alpha"
#: How many orders the waveform has. A sine needs the first; the others are for sources as rough as a triangle.
ORDERS = (25, 100, 250)

_FREE = 0.05  # of full scale, or radians: the width of an unknown that needs no prior
_ABSENT_HARMONIC_LSB = 1e-4
_AGREEMENT = 0.6  # a correlation between the paths; chance gives 40 codes 0.16 rms, and 75 orders 0.08
_LEAST_SWEEP_LSB = 4.0  # that the waveform crosses in a bin of the pattern; at a crest quantisation does not average
_TELLING_ORDERS = slice(4, 10)  # any generator has a second and a third harmonic
_IN_PHASE = 0.85  # of their power; by chance a source with three such harmonics passes this once in twenty
_ERROR_PER_HARMONIC = 3.0  # the second and third harmonics of the same curve are larger, and hidden
_DOUBT_DEVIATIONS = 2.5  # a harmonic has two uncertain parts: nineteen in twenty stay below this


@dataclass(frozen=True, eq=False)
class _PathModel:
    """One path's squared residual as a quadratic in x = (nuisance parameters, step of the chip's parameters)."""

    sums: PathSums
    offset: Floats  # the step of the sums' own parameters at x = 0
    jacobian: Floats  # and how x moves them
    term_series: Complex  # of the terms that follow the waveform, a row each
    precision: Floats
    information: Floats

    @classmethod
    def of(cls, sums: PathSums, offset: Floats, jacobian: Floats, term_series: Complex) -> "_PathModel":
        gradient = sums.gradient - sums.noise_bias + sums.gram @ offset
        return cls(sums, offset, jacobian, term_series, jacobian.T @ sums.gram @ jacobian, -gradient @ jacobian)


class WaveformFit(GroupFit):
    """The fit of one group of records of a periodic source.

    Parameters
    ----------
    adc : Adc
        One channel's design.
    group : RecordGroup
        The records.
    centre : numpy.ndarray
        The vector to start from.
    nyquist_zone : int
        Of the tone, unless the group gives its frequency.
    response : DividerResponse, optional
        If the divider's flatness is known from elsewhere.
    """

    def __init__(
        self, adc: Adc, group: RecordGroup, centre: Floats, nyquist_zone: int, response: divider.DividerResponse | None
    ) -> None:
        group.check_length()
        self.adc, self.vector, self.channels, self._response = adc, centre, group.channels, response
        direct, scaled = Samples.joined(adc, group.direct), Samples.joined(adc, group.scaled)
        direct_sines, scaled_sines = screening.checked_sines(direct, scaled)
        screening.check_overdrive(direct)
        check_comparators(direct)
        self.paths = [TonePath.of(direct, direct_sines, ORDERS[0]), TonePath.of(scaled, scaled_sines, ORDERS[0])]
        del direct_sines, scaled_sines  # their residuals are as long as the records
        direct.release()
        scaled.release()

        seen = self.paths[0].timing.frequency
        true = float(unfolded(np.array(seen), nyquist_zone)) if group.tone is None else group.tone
        self.tone: float = min(true, -true, key=lambda tone: abs((tone * self.channels - seen + 0.5) % 1 - 0.5))
        self._by_phase = entries_where(adc, [term.follows_waveform for term in terms_of(adc)])
        self._learnt: dict[str, Floats] = {}
        self._pole = self._tilt_width = 0.0
        self.residuals = [Residuals([path.samples], self._residual(path)) for path in self.paths]
        for path, residuals in zip(self.paths, self.residuals, strict=True):
            residuals.drop_far_off()
            if path.follow_phase(residuals.values, residuals.use, corrected=False):
                residuals.values = self._residual(path)

    @property
    def _tone_hz(self) -> float:
        return abs(self.tone) * self.adc.sample_rate * self.channels

    @property
    def wanders(self) -> bool:
        return bool(len(self.paths[0].timing.wander))

    def shows(self, term: Term) -> bool:
        if term.mixes_samples:  # unless the first stage's code changes, a residue's last value only adds its own noise
            angle, path = np.pi * self.paths[0].timing.frequency, self.paths[0]
            return bool(2 * path.amplitude * min(abs(np.sin(angle)), abs(np.cos(angle))) > np.abs(self.adc.steps).max())
        return term.follows_waveform or not term.needs_later_samples

    def _per_sample(self, vector: Floats) -> Floats:
        """`vector` without the terms that follow the waveform."""
        part = vector.copy()
        part[self._by_phase] = 0
        return part

    def _residual(self, path: TonePath) -> Floats:
        return path.residual(evaluate(self.adc, self._per_sample(self.vector), path.samples.codes))

    def _term_series(self, path: TonePath, wanted: Mask) -> Complex:
        """The Fourier series of each term that follows the waveform. Those not `wanted` are left at zero."""
        orders, basis = len(path.shape), ResidueBasis.of(self.adc, self.vector)
        series = np.zeros((len(self._by_phase), orders), dtype=np.complex128)
        terms = [terms_of(self.adc)[entry - len(self.adc.table)] for entry in self._by_phase[wanted]]
        if terms:
            steps = 8 << orders.bit_length()
            harmonics = 2j * np.pi * np.arange(steps // 2 + 1)
            output = (one_period(path.shape, steps) - basis.offset) / basis.gain
            periodic = Periodic(output, np.exp(-harmonics * path.timing.frequency), harmonics * self.tone)
            series[wanted] = np.fft.rfft(features(terms, periodic))[:, :orders] * (2 / steps)
            series[:, 0] /= 2
        return series

    def rough_fit(self, chip: ChipModel, rows: Sequence[Ints]) -> dict[str, Floats]:
        learnt = super().rough_fit(chip, rows)
        while self._add_orders():
            learnt = super().rough_fit(chip, rows)
        return learnt

    def _add_orders(self) -> bool:
        """The source's higher harmonics show in both paths' residuals alike, which the ADC's errors do not."""
        orders = len(self.paths[0].shape) - 1
        if orders == ORDERS[-1]:
            return False
        more = ORDERS[ORDERS.index(orders) + 1]
        direct, scaled = (
            path.mean_series(residuals.values, residuals.use, phase_bins(more))[orders + 1 : more + 1]
            for path, residuals in zip(self.paths, self.residuals, strict=True)
        )
        if not np.vdot(direct, scaled).real > _AGREEMENT * np.linalg.norm(direct) * np.linalg.norm(scaled):
            return False
        for path in self.paths:
            path.shape = np.pad(path.shape, (0, more - orders))
        self._learnt = {}
        return True

    def prepare(self) -> None:
        """Take out the source's spurs and wander, and with them their share of the noise."""
        series = self.residuals
        spurs = source_spurs(self.paths, [each.values for each in series], [each.use for each in series])
        for path, residuals in zip(self.paths, series, strict=True):
            if spurs:
                path.add_spurs(residuals.values, residuals.use, spurs)
                residuals.values = self._residual(path)
            if path.follow_phase(residuals.values, residuals.use, corrected=True) or spurs:
                residuals.values = self._residual(path)
                path.noise = float(residuals.values[rows_of(residuals.use)].std())

    def accumulate(self, chip: ChipModel, rows: Sequence[Ints], rough: bool) -> None:
        adc, size, orders = self.adc, len(self.vector), np.arange(len(self.paths[0].shape))
        sought = set(chip.terms)
        in_use = np.array([term in sought for term in terms_of(adc)]) | (self.vector[len(adc.table) :] != 0)
        summed = [term for term, used in zip(terms_of(adc), in_use, strict=True) if used and not term.follows_waveform]
        term_series = [self._term_series(path, in_use[self._by_phase - len(adc.table)]) for path in self.paths]
        direct, scaled = (
            p.shape + self.vector[self._by_phase] @ s for p, s in zip(self.paths, term_series, strict=True)
        )

        # How each unknown moves the two paths' own series, a row each.
        none, parts = np.zeros((1, len(orders)), dtype=np.complex128), np.eye(2 * len(orders)).view(np.complex128)
        through_divider = abs(scaled[1] / direct[1]) * np.exp(1j * orders * np.angle(scaled[1] / direct[1]))
        if self._response and not rough:
            self._pole, self._tilt_width = self._response.pole(self._tone_hz)
        through_divider[2:] *= divider.harmonic_gains(self._pole, len(orders), self.tone)[2:]
        own = [np.vstack([parts[:2], 1j * orders * source]) for source in (direct, scaled)]  # offset, frequency, phase
        tone = parts[2:3] * direct[1] / abs(direct[1])
        nuisance: list[Prior] = [
            SparsePrior(
                HARMONICS, _moving(parts[4:], parts[4:] * through_divider), _FREE, _ABSENT_HARMONIC_LSB * adc.lsb
            ),
            Prior(ALPHA, _moving(none, (scaled * (orders > 0))[None] / abs(through_divider[0])), _FREE),
            Prior("amplitude", _moving(tone, tone * through_divider), _FREE),
            Prior("timing", _moving(np.vstack([own[0], 0 * own[1]]), np.vstack([0 * own[0], own[1]])), _FREE),
        ]
        shared = np.zeros((4 * len(orders), size))
        shared[:, self._by_phase] = -_moving(*term_series)
        self.candidates = []
        if self._response and not rough:
            tilts = divider.tilt_changes(scaled, adc.lsb, off_the_law=1)
            nuisance.append(Prior(divider.TILT, _moving(0 * tilts, tilts), self._tilt_width))
        elif not rough:
            tilts = divider.tilt_changes(scaled, adc.lsb)
            changes = np.vstack([tilts, divider.uneven_changes(scaled)])
            shared = np.hstack([shared, _moving(0 * changes, changes)])
            self.candidates = divider.divider_candidates(size, len(tilts))
        self._nuisance = PriorSet(nuisance, len(shared))
        self._widths = self._nuisance.initial_widths(self._learnt)
        self._point = np.concatenate([self.vector, np.zeros(shared.shape[1] - size)])

        self._models, values = [], TermValues(ResidueBasis.of(adc, self.vector), summed)
        moves = np.split(np.hstack([self._nuisance.basis, shared]), 2)
        for index, (path, source) in enumerate(zip(self.paths, (direct, scaled), strict=True)):
            sums = PathSums(path, values, self.vector, self.residuals[index], rows[index], rough)
            to_entries = np.eye(moves[index].shape[1])[len(self._widths) + sums.entries]
            # The priors of the source's harmonics lie about zero.
            offset = np.concatenate([np.zeros(len(sums.entries)), -(source * (orders > 1)).view(np.float64)])
            self._models.append(_PathModel.of(sums, offset, np.vstack([to_entries, moves[index]]), term_series[index]))
        self._gain = np.zeros(len(self._point))
        self._gain[sums.entries] = sum(model.sums.gain for model in self._models)
        self._noises = [path.noise for path in self.paths]
        self.code_counts = np.sum([model.sums.code_counts for model in self._models], axis=0)

    def likelihood(self) -> Likelihood:
        weights = [1 / (noise**2 + model.sums.repeats) for noise, model in zip(self._noises, self._models, strict=True)]
        precision = weights[0] * self._models[0].precision + weights[1] * self._models[1].precision
        information = weights[0] * self._models[0].information + weights[1] * self._models[1].information
        self._marginal = Marginal(precision, information, self._widths)
        self._used_widths = self._widths.copy()
        return Likelihood.about(self._point, self._marginal.precision, self._marginal.information, self._gain)

    def _step(self, posterior: Posterior) -> tuple[float, Floats]:
        """A fit's gain against that of the sums, and x for the fit at the gain of the sums."""
        gain = float(self._gain @ posterior.parameters / (self._gain @ self._point))
        step = posterior.parameters / gain - self._point
        return gain, np.concatenate([self._used_widths * self._marginal.means(step), step])

    def _deviations(self, posterior: Posterior, name: str) -> Floats:
        deviations = self._used_widths * np.sqrt(self._marginal.variances(posterior.root()))
        return deviations[self._nuisance.places[name]]

    def update(self, posterior: Posterior) -> bool:
        (gain, x), widths = self._step(posterior), self._used_widths
        variances = self._marginal.variances(posterior.root())
        means = self._marginal.means(x[len(widths) :])
        self._widths, converged = self._nuisance.next_widths(widths, means, variances)
        self._learnt = self._nuisance.learnt(self._widths)
        self.nuisance_parameters = float((1 - variances[widths > 0]).sum())
        self._fitted = posterior.parameters[: len(self.vector)]

        self._series, amplitudes = [], []
        for index, model in enumerate(self._models):
            step = model.offset + model.jacobian @ x
            freedom = max(model.sums.count - (posterior.determined + self.nuisance_parameters) / 2, 1)
            noise = max(np.sqrt(max(model.sums.squares(step), 0) / freedom), LEAST_NOISE_LSB * self.adc.lsb)
            converged &= bool(abs(noise / self._noises[index] - 1) < SETTLED_NOISE)
            self._noises[index] = float(noise)
            change = step[len(model.sums.entries) :].view(np.complex128)
            drift, change[0] = change[0].imag, change[0].real
            self._series.append((gain * (self.paths[index].shape + change), drift))
            amplitudes.append(abs(self._series[-1][0][1] + self._fitted[self._by_phase] @ model.term_series[:, 1]))
        self.alpha = float(amplitudes[1] / amplitudes[0])
        self.noise = float(np.hypot(self.alpha * self._noises[0], self._noises[1]))
        if self._response:
            deviation = (widths * np.sqrt(variances))[self._nuisance.places[ALPHA]][0]
            # The harmonics do not show what terms with two slopes do to the tone's gain. So they make α less certain.
            unsure = self._fitted[self._by_phase] * [t.has_two_slopes for t in terms_of(self.adc) if t.follows_waveform]
            gain_change = abs(unsure @ self._models[0].term_series[:, 1]) / amplitudes[0]
            self._response.observe(
                self, self._tone_hz, self.alpha, float(np.hypot(deviation, self.alpha * gain_change))
            )
        return converged

    def adopt(self) -> bool:
        self.vector, moved = self._fitted, False
        for path, residuals, (shape, drift), noise in zip(
            self.paths, self.residuals, self._series, self._noises, strict=True
        ):
            if not noise < abs(shape[1]):  # the fit has run away
                raise CalibrationError(screening.NOT_ONE_WAVEFORM)
            # The sums' usable phases depend on the noise, and their Fourier series is exact only for a small step.
            moved |= noise * (1 + SETTLED_NOISE) < path.noise or np.abs(shape - path.shape)[2:].max() > noise
            path.refit(shape, drift)
            path.noise = noise
            residuals.values = np.empty(0)  # frees them first, which matters for long records
            residuals.values = self._residual(path)
        return bool(moved)

    def is_outdated(self) -> bool:
        """The divider's pole, or what is known of it, has changed since the sums were taken."""
        if self._response is None:
            return False
        pole, width = self._response.pole(self._tone_hz)
        return not (width / 2 <= self._tilt_width <= 2 * width and 4 * abs(pole - self._pole) <= width)

    def alpha_uncertainty(self, posterior: Posterior) -> float:
        return float(self._deviations(posterior.widened, ALPHA)[0])

    def misfit(self, with_clipped: bool) -> float:
        lsb, total = self.adc.lsb, 0.0
        for path, residuals in zip(self.paths, self.residuals, strict=True):
            bins = pattern_bins(len(path.samples), 2 * path.amplitude / lsb)
            edges = one_period(path.shape, 2 * bins)[::2]
            sweeps = np.abs(edges - np.roll(edges, -1)) > _LEAST_SWEEP_LSB * lsb
            scored = np.maximum(np.abs(edges), np.abs(np.roll(edges, -1))) < SCORED_SPAN
            rows, limit = (
                rows_of(~residuals.overdriven if with_clipped else residuals.unclipped),
                residuals.glitch_limit,
            )
            residual_lsb = np.clip(residuals.values[rows], -limit, limit) / lsb
            total += pattern(path.timing.cycles[rows], residual_lsb, bins, sweeps & scored).peak_error_lsb * lsb
        if not self.vector[entries_of(self.adc, "compression")].any():
            return total
        direct = self.residuals[0]
        return max(total, amplifier_misfit(self.direct, self.vector, direct.values, direct.use, self.paths[0].noise))

    def alternatives(self, posterior: Posterior) -> list[Posterior]:
        """At one tone, errors that depend on the frequency can do whatever a tilt does, in a chip that has any."""
        if self.candidates and posterior.has(divider.TILT) and self.vector[dynamic_entries(self.adc)].any():
            return [posterior.instead_of(divider.TILT)]
        return []

    def hidden_distortion(self, posterior: Posterior) -> float:
        """Homogeneity hardly sees a curve such as |x|, so its harmonics can pass for the source's.

        But static distortion is in phase with the tone, and a front end that needs its highest powers may need more.
        """
        harmonics = self._source_series(self.vector)[_TELLING_ORDERS]
        in_phase = harmonics.real @ harmonics.real > _IN_PHASE * np.sum(np.abs(harmonics) ** 2)
        if not (in_phase and posterior.has(FrontEnd.HIGH_POWERS.name)):
            return 0.0
        return _ERROR_PER_HARMONIC * float(np.abs(harmonics.real).sum())

    def confirms_last_stage(self, posterior: Posterior) -> bool:
        """A tone that dwells on a few inputs gives each code a mean error that the other path does not share."""
        fitted = posterior.change(QUANTISATION_IN_TABLE)[self.adc.starts[-2] : self.adc.starts[-1]]
        hits, errors = [], []
        for residuals in self.residuals:
            rows = rows_of(residuals.use)
            codes = residuals.samples[0].codes[:, -1].take(rows)
            hits.append(np.bincount(codes, minlength=len(fitted)))
            errors.append(fitted - np.bincount(codes, residuals.values[rows], len(fitted)) / np.maximum(hits[-1], 1))
        weights = hits[0] * hits[1] / np.maximum(hits[0] + hits[1], 1)
        if np.count_nonzero(weights) < 2:
            return False
        (direct, shared), (_, scaled) = np.cov(errors, aweights=weights, ddof=0)
        return bool(shared > _AGREEMENT * np.sqrt(direct * scaled))

    def _waveform_terms(self, vector: Floats) -> Complex:
        """What `vector`'s terms that follow the waveform add to the direct path."""
        series = self._term_series(self.paths[0], vector[self._by_phase] != 0)
        # What a linear term does to the source's harmonics belongs to them, and not to the chip's own figures.
        series[[len(term.factors) == 1 for term in terms_of(self.adc) if term.follows_waveform], 2:] = 0
        return vector[self._by_phase] @ series

    def _source_series(self, vector: Floats) -> Complex:
        return self.paths[0].shape + self._waveform_terms(vector)

    def direct_values(self, vector: Floats) -> list[Floats]:
        values = evaluate(self.adc, self._per_sample(vector), self.direct.codes[:HEAD])
        if vector[self._by_phase].any():
            self.paths[0].subtract(-self._waveform_terms(vector), values)
        return [values[rows] for rows in self.direct.records if rows.stop <= HEAD or not rows.start]

    def source(self, posterior: Posterior, vector: Floats) -> Source:
        path, timing, series = self.paths[0], self.paths[0].timing, self._source_series(self.vector)
        # Each channel's short records would make a long record of a slightly different frequency.
        records = len(timing.records) if self.channels == 1 else 1
        count = min(timing.records[records - 1].stop, HEAD)
        count = max([rows.stop for rows in timing.records if rows.stop <= count], default=count)
        waveform = -path.residual(np.full(count, series[0].real))
        path.subtract(path.shape - series, waveform)
        start = series[1] * np.exp(2j * np.pi * timing.starts[0])
        tone = Tones(timing.frequencies[:1], count).wave(np.array([start]))
        order: Ints | slice = slice(None)
        if count > timing.lengths[0]:  # equivalent time: each sample of the long record takes the one of like phase
            order = np.empty(count, dtype=np.int64)
            phases = (timing.starts[0] + timing.frequencies[0] * np.arange(count)) % 1
            order[np.argsort(phases)] = np.argsort(timing.cycles[:count])

        harmonics = self._nuisance.places[HARMONICS]
        best = self._step(posterior)[1][harmonics].view(np.complex128)
        others = [self._step(other)[1][harmonics].view(np.complex128) for other in posterior.alternatives]
        doubt = _DOUBT_DEVIATIONS * self._deviations(posterior.widened, HARMONICS).max()
        doubt += max((np.abs(other - best).max() for other in others), default=0.0)
        foreign = self.residuals[0].overdriven | self.residuals[0].glitches
        return Source(tone, waveform, foreign[:count], float(doubt), order)

    def remarks(self, posterior: Posterior) -> list[str]:
        return [] if self._response else divider.divider_remarks(posterior)


def _moving(direct: Complex, scaled: Complex) -> Floats:
    """A basis for both paths' series, from their changes, which have a row for each unknown."""
    return np.hstack([direct.view(np.float64), scaled.view(np.float64)]).T
