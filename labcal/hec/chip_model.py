"""The priors on a chip's errors, and the way from a fitted vector to a correction.

A fit moves one channel's vector v away from a centre v₀:

    v = v₀ + Σ_j ζ_j·(the table behind stage j) + Σ e_jk·(code k of stage j) + Σ a_i·(term i) + quantisation

Each stage has a gain error ζ_j, and a DAC error e_jk for each code. A code that is never seen therefore gets its
stage's gain correction and no DAC error, and the posterior says how wrong that may be. The quantisation unknowns take
up the last stage's mean quantisation error. It is no mismatch, so they are fitted and then thrown away.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from labcal.adc.correction import Correction, Selection
from labcal.adc.description import Adc
from labcal.adc.ramp import ideal_codes
from labcal.adc.terms import KINDS, Kind, design_rows, entries_of, terms_of, vector_of_table, vector_size
from labcal.adc.terms.kind import Term, TermPrior, residues
from labcal.arrays import Floats
from labcal.hec.coverage import scored_range
from labcal.hec.priors import Candidate, PooledPrior, Prior, PriorSet
from labcal.hec.solver import Posterior

GAINS, DACS, GROWTH = "gain errors", "DAC errors", "growth of compression"
CUT_CODES, CUT_SLOPE, CUT_CURVES, LAST_BITS = "cut codes", "cut codes as a slope", "cut codes as curves", "last bits"
#: The priors for the last stage's quantisation error, and those of them that move only the table.
QUANTISATION_IN_TABLE = (CUT_CODES, CUT_SLOPE, LAST_BITS)
QUANTISATION = (*QUANTISATION_IN_TABLE, CUT_CURVES)

_WIDE_MISMATCH = 0.05  # where the search for the mismatches' widths starts: wider than any chip's
_CUT_CODE_LSB = 0.4  # the mean quantisation error of a code that a threshold cuts short
_CUT_CODE_SLOPE = 2.0  # two such codes flatten a stretch of W codes by 1/W² on average, and by up to twice that
_CUT_CODE_CURVE = 10.0  # over a short residue's weight in LSB squared: the coefficient by which they bend it
_USUAL_GROWTH = 0.1  # of the compression that the centre has
_RAMP_POINTS = 4093  # a prime, so that the ramp does not beat with the stages' codes
_GAIN_FREEDOM = 300.0  # how much more freely a stage's gain may move than one of its codes


class ChipModel:
    """The unknowns of one channel.

    Parameters
    ----------
    adc : Adc
        The channel's design.
    terms : sequence of Term
        The terms to look for.
    centre : numpy.ndarray, optional
        The vector about which the priors lie; by default an ideal converter's.
    """

    def __init__(self, adc: Adc, terms: Sequence[Term], centre: Floats | None = None) -> None:
        self.adc, self.terms = adc, terms
        self.centre = vector_of_table(adc, adc.table) if centre is None else centre
        corrected = [*self._mismatch_priors(), *self._term_priors(), *self._growth_priors()]
        self.priors = [*self._quantisation_priors(), *corrected]
        #: The names of the priors that make up a correction.
        self.corrected = [prior.name for prior in corrected]

    @cached_property
    def prior_set(self) -> PriorSet:
        return PriorSet(self.priors, len(self.centre))

    def names_of(self, kinds: Collection[Kind]) -> list[str]:
        """The names of the priors of these kinds of term."""
        return [prior.name for prior in self.priors if isinstance(prior, Candidate) and prior.kind in kinds]

    def vector(self, posterior: Posterior, names: Collection[str] | None = None) -> Floats:
        """The correction that a posterior gives, from the priors with these names; by default from `corrected`."""
        return self.centre + posterior.change(names or self.corrected)[: len(self.centre)]

    def draws(self, posterior: Posterior, names: Collection[str] | None = None) -> Floats:
        """Samples of `vector` from the posterior, a column each."""
        return self.centre[:, None] + posterior.draws(names or self.corrected)[: len(self.centre)]

    def with_stages(self, posterior: Posterior, stages: int) -> Posterior:
        """The same fit with no mismatch after the first `stages`."""
        widths, places = posterior.widths.copy(), posterior.model.priors.places
        widths[places[GAINS]][stages:] = 0
        widths[places[DACS]][self.adc.starts[stages] :] = 0
        return posterior.model.posterior(widths)

    def _mismatch_priors(self) -> list[Prior]:
        adc = self.adc
        calibrated, table = len(adc.stages) - 1, self.centre[: len(adc.table)]
        gains = (adc.stage_of[:, None] > np.arange(calibrated)) * table[:, None]
        if not adc.weights:  # no amplifier stands between the bits of a SAR, so a pooled gain error is far too wide
            gains[:, [stage for block in adc.blocks for stage in block[:-1]]] = 0
        dacs = np.diag(np.abs(adc.scales[adc.stage_of]))[:, : adc.starts[calibrated]]
        limits = 0.0, 2 * _WIDE_MISMATCH
        return [PooledPrior(GAINS, gains, _WIDE_MISMATCH, *limits), PooledPrior(DACS, dacs, _WIDE_MISMATCH, *limits)]

    def _term_priors(self) -> list[Candidate]:
        columns = dict(zip(terms_of(self.adc), np.eye(vector_size(self.adc))[len(self.adc.table) :], strict=True))
        candidates = []
        members: dict[tuple[TermPrior, Kind], list[Floats]] = {}
        for term in self.terms:
            if term.prior:
                members.setdefault((term.prior, term.kind), []).append(columns[term])
        for (prior, kind), own in members.items():
            basis = np.transpose(own)
            candidate = Candidate(
                prior.name, basis, prior.typical, kind, ordinary=True, common=prior.common, separate=prior.separate
            )
            if KINDS[kind].dynamic:
                # Such a kind has many chances to fit the noise, and is allowed for only once the records show it.
                chances = sum(term.kind == kind for term in self.terms)
                candidate = replace(candidate, ordinary=False, rarity=math.log(chances), unproven_scale=0.0)
            candidates.append(candidate)
        return sorted(candidates, key=lambda candidate: (candidate.ordinary, candidate.common))

    def _growth_priors(self) -> list[Prior]:
        """The compression that the centre has may grow as a whole. It is no candidate, so it is followed smoothly."""
        entries = entries_of(self.adc, "compression")
        basis = np.zeros((len(self.centre), 1))
        basis[entries, 0] = self.centre[entries]
        return [Prior(GROWTH, basis, _USUAL_GROWTH)] if basis.any() else []

    def _quantisation_priors(self) -> list[Prior]:
        """How far from zero the last stage's quantisation error may average, by code and along each residue.

        Each stretch of input that a code covers ends in two output codes that are cut short, so narrow stretches are
        biased. Unless that has unknowns of its own, the fit would bend the last stages' gains to explain it.
        """
        adc, width = self.adc, _CUT_CODE_LSB * self.adc.lsb
        stretch_lsb = np.maximum(np.abs(adc.steps) / adc.lsb, 1)
        last = adc.stage_of == adc.order[-1]
        by_code = np.diag(np.where(last, 1, 1 / (2 * stretch_lsb[adc.stage_of])))
        flattening = adc.table * last / stretch_lsb[adc.order[-2]] ** 2
        bending = np.array(
            [(adc.lsb / residues(adc)[t.amplifier].unit) ** 2 if t.kind == "compression" else 0 for t in terms_of(adc)]
        )
        beyond_a_table = np.vstack([-table_shares(adc, len(adc.stages) - 1), np.eye(len(bending))])
        priors = [
            PooledPrior(CUT_CODES, by_code, width, width / 4, 5 * width),
            Prior(CUT_SLOPE, flattening[:, None], _CUT_CODE_SLOPE),
            Prior(CUT_CURVES, (beyond_a_table * bending)[:, np.flatnonzero(bending)], _CUT_CODE_CURVE),
        ]
        codes = int(adc.levels[-1])
        if codes > 2 and codes.bit_count() == 1:  # the last stage may really be a SAR, with a weight for each bit
            bits = np.zeros((len(adc.table), codes.bit_length() - 1))
            bits[-codes:] = (np.arange(codes)[:, None] >> np.arange(bits.shape[1]) & 1) - 0.5
            priors.append(Candidate(LAST_BITS, bits, width, "flash"))
        return priors


def table_shares(adc: Adc, stages: int, covered: tuple[float, float] = (-1, 1)) -> Floats:
    """For each term, a column with the table of `stages` that is nearest to it over the covered inputs."""
    low, high = scored_range(covered)
    return _table_shares(adc, stages, round(low, 2), round(high, 2))


@lru_cache(maxsize=16)
def _table_shares(adc: Adc, stages: int, low: float, high: float) -> Floats:
    entries = len(adc.table)
    rows = design_rows(adc, adc.table, ideal_codes(adc, np.linspace(low, high, _RAMP_POINTS)))
    gains = (adc.stage_of[:, None] >= np.arange(stages + 1)) * adc.table[:, None]
    freedoms = np.hstack([_GAIN_FREEDOM * gains, np.eye(entries, adc.starts[stages])])
    design = rows[:, :entries] @ freedoms
    # With the ridge, a code that the ramp never reaches gets its stage's gain and nothing of its own.
    normal = design.T @ design + np.eye(design.shape[1]) / 10
    return np.asarray(freedoms @ np.linalg.solve(normal, design.T @ rows[:, entries:]))


def without_kinds(adc: Adc, vector: Floats, kinds: Collection[Kind], covered: tuple[float, float] = (-1, 1)) -> Floats:
    """The vector without those kinds of term, and with as much of them in its table as a table can hold."""
    table, coefficients = np.split(vector, [len(adc.table)])
    dropped = coefficients * [term.kind in kinds for term in terms_of(adc)]
    if not dropped.any():
        return vector
    return np.concatenate([table + table_shares(adc, len(adc.stages) - 1, covered) @ dropped, coefficients - dropped])


def correction_of(
    adc: Adc, vector: Floats, last_weights: Floats, stages: int, selection: Selection, covered: tuple[float, float]
) -> Correction:
    """The correction that is `vector` plus the last stage's own weights, with θ the best table for `vector`."""
    table, coefficients = np.split(vector, [len(adc.table)])
    if not (coefficients.any() or last_weights.any()):
        return Correction.from_table(adc, stages, table, selection)
    best = table + table_shares(adc, stages, covered) @ coefficients
    return Correction.from_table(adc, stages, best, selection).completed(vector + last_weights)
