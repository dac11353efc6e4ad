"""What the fits of all groups of records share: which samples to trust, and the loop that leaves out the rest.

A glitch is a sample that is far from what all the others predict for it. The loop finds glitches in three steps:

1. Before any correction, it drops only the samples that are very far off.
2. A rough fit of a few samples on common codes shows which samples on rare codes are plausible.
3. It fits all groups together, and repeats that without the glitches until they no longer matter.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.terms.kind import Term
from labcal.arrays import Floats, Ints, Mask
from labcal.errors import CalibrationError
from labcal.hec.chip_model import DACS, ChipModel
from labcal.hec.priors import Prior, PriorSet
from labcal.hec.records import Progress, Samples, rows_of, subsample
from labcal.hec.screening import FlippingLine, check_count, flipping_line, robust_rms, thinned
from labcal.hec.solver import Likelihood, Posterior, solve

#: A residual of more standard deviations than this is a glitch.
GLITCH_DEVIATIONS = 6.0
#: Nearer the end of the range than this many, only samples whose noise pointed inwards have survived.
CLIP_DEVIATIONS = 4.0
#: Half of an ideal converter's noise, in LSB. A fit that leaves less has fitted its own noise.
LEAST_NOISE_LSB = 0.14
#: An estimate of the noise has converged when it changes by less than this share.
SETTLED_NOISE = 0.2
#: So many samples from the start of the direct path give the ADC's own figures; more would sharpen none of them.
HEAD = 2**17

_RAW_ALLOWANCE = 0.02  # of full scale: the mismatch of a rare code, before any correction
_RARE = 1e-3  # of the samples: a code that occurs less often could be bent to fit a few glitches
_CLUSTER, _GLITCHES_A_HIT = 3, 10  # glitches that can land on one code by chance, and one more for each ten in all
_ROWS_AN_ENTRY = 6  # for each entry of the table; with fewer, the fit takes up the noise and looks better than it is
_ROUGH_ROWS = 6000
_MOST_ROUNDS = 8
_WEIGHTY = 0.02  # glitches with this share of the squared residual are worth another round
_MOST_GLITCHES = 0.03  # beyond this share they are a fault of the bench, and the rest cannot be trusted either


class Residuals:
    """One series of residuals, and which of its rows to use. Each row is made of one row of each of `samples`."""

    def __init__(self, samples: Sequence[Samples], values: Floats) -> None:
        self.samples, self.values = samples, values
        self.adc = samples[0].adc
        self.unclipped = ~np.logical_or.reduce([each.clipped for each in samples])
        self.overdriven = np.logical_or.reduce([each.overdriven for each in samples])
        self.plausible = self.use = self.unclipped

    @property
    def glitch_limit(self) -> float:
        scatter = robust_rms(thinned(self.values)[thinned(self.unclipped)])
        return GLITCH_DEVIATIONS * max(scatter, self.adc.lsb / 2)

    @property
    def glitches(self) -> Mask:
        return np.asarray(self.unclipped & (np.abs(self.values) > self.glitch_limit))

    def rows(self) -> Ints:
        """The rows to use whose memory of the row before is known: that one was no glitch and not overdriven."""
        known = np.roll(self.use | ~(self.unclipped | self.overdriven), 1)
        known[self.samples[0].starts] = False
        return np.flatnonzero(self.use & known)

    def drop_far_off(self) -> None:
        """Step 1. The mismatches are still part of the scatter."""
        self.use = self.unclipped & (np.abs(self.values) < 2 * self.glitch_limit + _RAW_ALLOWANCE)

    def drop_glitches(self) -> bool:
        """Step 3. Returns whether the glitches that were in use have weighed on the fit."""
        glitches = self.glitches
        dropped = self.values[self.use & glitches]
        self.use = self.plausible & ~glitches
        variance = (self.glitch_limit / GLITCH_DEVIATIONS) ** 2
        return bool(dropped @ dropped > _WEIGHTY * variance * np.count_nonzero(self.use))

    def summed(self, by_code: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """For each row, the sum of a table's entries over all its codes."""
        return np.asarray(sum(self.adc.lookup_checked(by_code, each.codes[rows]) for each in self.samples))


@dataclass(frozen=True, eq=False)
class Source:
    """What a periodic source gave at the `HEAD` of the direct path, in the units of the fit."""

    tone: Floats  # the steady sine alone, about zero
    waveform: Floats  # all that the source gave, about zero
    foreign: Mask  # glitches and overdrive, which are no errors of the ADC
    doubt: float  # the most that one of its harmonics may be off by
    order: Ints | slice  # the samples in the order of `tone`; it makes one long record of many short ones

    def cleaned(self, values: Floats) -> Floats:
        """What these values would have been with the steady sine alone."""
        sound = ~self.foreign
        centred = (self.waveform - self.waveform[sound].mean()) * sound
        gain = float(centred @ values / (centred @ centred))
        errors = values - gain * self.waveform
        errors[self.foreign] = errors[sound].mean()
        return gain * self.tone + errors[self.order]


class GroupFit(ABC):
    """The fit of one group of records. It is a `solver.Group`.

    Attributes
    ----------
    residuals : list of Residuals
        The first includes the direct samples.
    vector : numpy.ndarray
        The fit that the residuals belong to. It includes the mean quantisation error of each code.
    alpha, noise : float
        The divider's ratio, and the rms of y_αx − α·y_x after correction.
    code_counts : numpy.ndarray
        How often each code occurs in the samples that were used.
    nuisance_parameters : float
        How many the data have determined.
    tone : float or None
        The input's frequency in cycles per sample of the whole converter. It is negative if its alias runs backwards.
    candidates : list of Prior
        Further unknowns for the solver, on parameters that follow the vector. Only a lone group may have any.
    """

    adc: Adc
    residuals: list[Residuals]
    vector: Floats
    alpha: float
    noise: float
    code_counts: Floats
    nuisance_parameters = 0.0
    tone: float | None = None
    channels = 1
    candidates: Sequence[Prior] = ()

    @abstractmethod
    def shows(self, term: Term) -> bool:
        """Whether records of this sort can show a term."""

    @abstractmethod
    def accumulate(self, chip: ChipModel, rows: Sequence[Ints], rough: bool) -> None:
        """Take the sums over these rows of each series of residuals. In a `rough` fit the noise is not known yet."""

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """Of the sums."""

    @abstractmethod
    def update(self, posterior: Posterior) -> bool:
        """Estimate the nuisance parameters and the noise again. Returns whether they have converged."""

    @abstractmethod
    def adopt(self) -> bool:
        """Compute the residuals of the last `update`. Returns whether it is too far from the point of the sums."""

    @abstractmethod
    def prepare(self) -> None:
        """Use the residuals of a fit to prepare the next sums."""

    @abstractmethod
    def alpha_uncertainty(self, posterior: Posterior) -> float:
        """One standard deviation."""

    @abstractmethod
    def misfit(self, with_clipped: bool) -> float:
        """The peak error that a pattern in the residuals shows. Glitches count at their limit."""

    @abstractmethod
    def direct_values(self, vector: Floats) -> list[Floats]:
        """Each record at the `HEAD` of the direct path, corrected by `vector`."""

    @abstractmethod
    def source(self, posterior: Posterior, vector: Floats) -> Source | None:
        """None unless the signal is a sine. `vector` is the best correction."""

    def is_outdated(self) -> bool:
        """Whether what the other groups have shown calls for new sums."""
        return False

    def alternatives(self, posterior: Posterior) -> list[Posterior]:
        """Other fits of the same candidates that may be the right one."""
        return []

    def hidden_distortion(self, posterior: Posterior) -> float:
        """The peak error if some of the chip's distortion was taken for the source's."""
        return 0.0

    def confirms_last_stage(self, posterior: Posterior) -> bool:
        """Whether the mean errors of the last stage's codes are the chip's own, and do not depend on the signal."""
        return True

    @property
    def wanders(self) -> bool:
        """Whether the source's phase wanders."""
        return False

    def remarks(self, posterior: Posterior) -> list[str]:
        """Warnings on what the records show, or cannot show."""
        return []

    def accumulate_rest(self, chip: ChipModel, progress: Progress | None) -> bool:
        """If the residuals cover only a sample of the records, take the sums over all of them, and return True."""
        return False

    def rough_fit(self, chip: ChipModel, rows: Sequence[Ints]) -> dict[str, Floats]:
        """Fit these few rows with every term. Returns the widths that the priors have learnt."""
        self.accumulate(chip, rows, rough=True)
        posterior = solve([self], chip.centre, chip.prior_set, {}, select=False)
        self.adopt()
        return chip.prior_set.learnt(posterior.widths)

    @property
    def direct(self) -> Samples:
        return self.residuals[0].samples[0]

    @property
    def glitch_share(self) -> float:
        """Of the pairs."""
        return float(sum(np.count_nonzero(each.glitches) / np.count_nonzero(each.unclipped) for each in self.residuals))

    @property
    def glitch_cause(self) -> str:
        """A sentence to add to a message on glitches, if they come from one data line."""
        line = self.flipping_line(self.residuals[0].unclipped)
        return f" {line}." if line else ""

    def check_data_lines(self) -> None:
        """Refuse too many glitches, and flips that are too small to be left out as glitches. They bias the fit."""
        if (share := self.glitch_share) > _MOST_GLITCHES:
            raise CalibrationError(
                f"{share:.0%} of the pairs are glitches, far from all the others.{self.glitch_cause} Check for a data "
                "line that is stuck or loose, the capture's timing, and that the relay and the generator had settled "
                "before each record."
            )
        if line := self.flipping_line(self.residuals[0].use):
            raise CalibrationError(f"{line}. Check its wiring and its level shifter, and the capture's timing.")

    def flipping_line(self, among: Mask, suspected: bool = False) -> FlippingLine | None:
        """`faults.flipping_line` on those rows. The fit's offset for each of the last stage's codes is undone first."""
        adc, residuals, rows = self.adc, self.residuals[0], rows_of(among, HEAD if suspected else HEAD // 4)
        codes, last = residuals.samples[-1].codes.take(rows, axis=0), slice(adc.starts[-2], adc.starts[-1])
        offsets = self.vector[last] - adc.table[last]
        return flipping_line(
            adc, codes, residuals.values[rows] - (offsets - offsets.mean()).take(codes[:, -1]), suspected
        )

    def usable_rows(self) -> list[Ints]:
        """The rows of each series of residuals that the sums may use. Refuses too few."""
        rows = [each.rows() for each in self.residuals]
        check_count(min(map(len, rows)), _ROWS_AN_ENTRY * len(self.adc.table) // len(rows))
        return rows


def fit_groups(
    chip: ChipModel, groups: Sequence[GroupFit], least_hits: int = 0, whole: Progress | bool = False
) -> Posterior:
    """Fit one chip to all groups, without their clipped samples and glitches.

    Parameters
    ----------
    chip : ChipModel
        The unknowns.
    groups : sequence of GroupFit
        Each is left with its residuals and its nuisance parameters.
    least_hits : int, default 0
        Samples on a code that occurs less often than this are ignored.
    whole : bool or callable, default False
        Whether to use all of a long aligned record, and not only a sample. A callable is told the progress.
    """
    learnt = [_screen(chip, group, least_hits) for group in groups][-1]
    for _ in range(_MOST_ROUNDS):
        for group in groups:
            group.prepare()
            group.accumulate(chip, group.usable_rows(), rough=False)
        extra = [prior for group in groups for prior in group.candidates]
        priors = PriorSet([*extra, *chip.priors], len(extra[0].basis)) if extra else chip.prior_set
        posterior = solve(groups, chip.centre, priors, learnt)
        learnt = priors.learnt(posterior.widths)
        moved = [group.adopt() for group in groups]
        weighty = [each.drop_glitches() for group in groups for each in group.residuals]
        if not any([*moved, *weighty, *(group.is_outdated() for group in groups)]):
            break
    if whole and any([group.accumulate_rest(chip, None if whole is True else whole) for group in groups]):  # noqa: C419
        posterior = solve(groups, chip.centre, priors, learnt)
    return posterior


def _screen(chip: ChipModel, group: GroupFit, least_hits: int) -> dict[str, Floats]:
    """Steps 1 and 2. A glitch that lands on a rare code, near the right value, would look like a DAC error."""
    adc, series = group.adc, group.residuals
    for each in series:
        each.drop_far_off()
    counts = sum(samples.code_counts(each.use) for each in series for samples in each.samples)
    far_off = int(sum(np.count_nonzero(each.unclipped & ~each.use) for each in series))
    if far_off >= _CLUSTER:
        least_hits = max(least_hits, _CLUSTER + far_off // _GLITCHES_A_HIT)
    only_glitches = np.less(counts, least_hits) * 1.0
    rare_weights = np.less(counts, _RARE * len(group.direct)) * np.abs(adc.scales[adc.stage_of])
    if only_glitches.any():
        for each in series:
            each.plausible = each.unclipped & (each.summed(only_glitches) == 0)
            each.use = each.use & each.plausible

    few = [subsample(rows, _ROUGH_ROWS) for rows in group.usable_rows()]
    common = [rows[each.summed(rare_weights, rows) == 0] for each, rows in zip(series, few, strict=True)]
    learnt = group.rough_fit(chip, common)

    # The rough fit has not seen the rare codes, so their DAC errors are still in the residuals.
    for each in series:
        allowed = each.summed(GLITCH_DEVIATIONS * learnt[DACS][0] * rare_weights)
        allowed += 2 * each.glitch_limit
        each.use = each.plausible = each.plausible & (np.abs(each.values) < allowed)
    return learnt
