"""Each stage's gain error, DAC errors and compression, read from a correction.

The entries of θ can move together without changing the output. These quantities cannot: each is a property of the
circuit. Stage j adds s_j · (x_j + e_j(x_j)) / (G_1 … G_j−1) to the output, where x_j is its ideal DAC value, and its
amplifier turns u into r = G_j (1 + ζ_j) · u − (κ_j / 3) · r³. So

- the slopes of two successive stages' tables give the gain error: ζ_j = s_j / s_j+1 − 1;
- what a straight line leaves of a stage's table gives its DAC errors e_j;
- a cubic fitted to the amplifier's terms gives its compression κ_j, the share of its gain that is lost at r = ±1.

A DAC error that is proportional to x_j has the same effect as a gain error, and is counted as one.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import Literal

import numpy as np

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.ramp import ideal_codes, indicators
from labcal.adc.terms import design_rows, entries_of, vector_of_table
from labcal.analysis.drift import stage_slope, stages_of_terms
from labcal.arrays import Floats, Ints

Kind = Literal["gain_error", "dac_error_lsb", "compression"]

_RAMP = np.linspace(-0.9, 0.9, 4093)  # a prime number of points, so that they do not beat with the codes
_RESOLUTION_LSB = 0.05  # quantisation biases a fit by about this much at the output, however long the records are
_COARSEST_GAIN = 0.01  # a gain error that is resolved no better than this says nothing about a stage
_TYPICAL_ALPHA = 0.5
_TYPICAL_COMPRESSION = 0.02  # one standard deviation of the prior
_UNCERTAINTY_SIGMAS = 2
_PEAK_SIGMAS = 2.5  # a remaining error is about this many standard deviations, at the worst input
_INVISIBLE = 1e-13  # of the largest precision: a constant that moves between two stages' tables


@dataclass(frozen=True, eq=False)
class Quantity:
    """One physical quantity of one stage."""

    kind: Kind
    stage: int  # from 1
    columns: slice  # of `MismatchMeter.signed`: one column, or for DAC errors one for each code that occurs
    resolution: float  # the least uncertainty that it can have

    @property
    def label(self) -> str:
        return f"s{self.stage}_{self.kind}"

    def value(self, signed: Floats) -> Floats:
        """Pick it out of `MismatchMeter.signed`. A stage's DAC error is that of its worst code."""
        own = signed[..., self.columns]
        return np.asarray(np.abs(own).max(axis=-1) if self.kind == "dac_error_lsb" else own[..., 0])


class MismatchMeter:
    """Reads the physical quantities from the vectors of one channel.

    Parameters
    ----------
    adc : Adc
        The design of one channel.
    unseen : collection of (int, int), optional
        (stage from 1, code from 0) of each code that the calibration never met, and that must not count.
    """

    def __init__(self, adc: Adc, unseen: Collection[tuple[int, int]] = ()) -> None:
        self.adc = adc
        codes = ideal_codes(adc, _RAMP)
        self._rows = design_rows(adc, adc.table, codes)
        self._occupancy = indicators(adc, codes).mean(axis=0)  # the spare outer codes never occur
        for stage, code in unseen:
            self._occupancy[adc.starts[stage - 1] + code] = 0
        slopes = [stage_slope(adc, stage, self._occupancy) for stage in range(len(adc.stages))]
        self._stages = next((stage for stage, slope in enumerate(slopes) if not slope.any()), len(slopes)) - 1
        self._slopes = vector_of_table(adc, np.transpose(slopes))
        self._dac_errors = [self._dac_error_map(stage) for stage in range(self._stages)]
        self._cubics = [self._cubic_map(stage) for stage in range(self._stages)]
        maps = [self._slopes, *self._dac_errors, *self._cubics]  # one product with them all is the quickest
        self._maps, self._map_ends = np.hstack(maps), np.cumsum([each.shape[1] for each in maps[:-1]])
        self.quantities: list[Quantity] = []
        for stage in range(self._stages):
            self._add_quantities(stage)

    @property
    def resolved_stages(self) -> int:
        """How many stages have a gain that a fit can measure. It leaves the later ones near zero, whatever they are."""
        gains = [quantity for quantity in self.quantities if quantity.kind == "gain_error"]
        return len(list(takewhile(lambda gain: gain.resolution < _COARSEST_GAIN, gains)))

    def _add_quantities(self, stage: int) -> None:
        linear, cubed = self._amplifier(stage)[1].T / self.adc.lsb
        curved = cubed - linear * (linear @ cubed) / (linear @ linear)
        # For each kind: its number of columns, and how many LSB one unit of it moves the output.
        kinds: dict[Kind, tuple[int, float]] = {
            "gain_error": (1, np.abs(linear).max()),
            "dac_error_lsb": (self._dac_errors[stage].shape[1], 1.0),
            "compression": (int(self._cubics[stage].any()), np.abs(curved).max() / 3),
        }
        for kind, (width, effect_lsb) in kinds.items():
            start = self.quantities[-1].columns.stop if self.quantities else 0
            if width:
                resolution = float(_RESOLUTION_LSB / effect_lsb)
                self.quantities.append(Quantity(kind, stage + 1, slice(start, start + width), resolution))

    def _dac_error_map(self, stage: int) -> Floats:
        """Gives each code's distance from the stage's straight line. A line through two codes leaves nothing."""
        adc = self.adc
        weights = self._occupancy * (adc.stage_of == stage)
        seen = np.flatnonzero(weights) if np.count_nonzero(weights) > 2 else np.empty(0, dtype=np.int64)
        centring = np.eye(len(weights))[:, seen] - (weights / weights.sum())[:, None]
        padded = np.pad(centring, [(0, len(self._slopes) - len(centring)), (0, 0)])
        return np.asarray(padded - np.outer(self._slopes[:, stage], adc.table @ centring))

    def _amplifier(self, stage: int) -> tuple[Ints, Floats]:
        """Where the amplifier's compression lies in a vector, and what r and r³ add to the output along the ramp."""
        adc, table_size = self.adc, len(self.adc.table)
        entries = entries_of(adc, "compression")
        weight = adc.scales[stage + 1]
        residue = self._rows[:, :table_size] @ (adc.table * (adc.stage_of > stage)) / weight
        own = entries[stages_of_terms(adc)[entries - table_size] == stage]
        return own, weight * np.column_stack([residue, residue**3])

    def _cubic_map(self, stage: int) -> Floats:
        """Gives a and b of the curve a·r + b·r³ that best fits the amplifier's terms."""
        entries, powers = self._amplifier(stage)
        cubic = np.zeros((self._rows.shape[1], 2))
        cubic[entries] = np.linalg.lstsq(powers, self._rows[:, entries])[0].T
        return cubic

    def signed(self, vectors: Floats) -> Floats:
        """For each row of `vectors`, a row with the `columns` of each quantity."""
        slopes, *mapped = np.hsplit(_by_columns(vectors, self._maps), self._map_ends)
        gain, parts = slopes[:, :1], []
        for stage, (dac_errors, cubic) in enumerate(zip(mapped[: self._stages], mapped[self._stages :], strict=True)):
            own, later = slopes[:, [stage]], slopes[:, [stage + 1]]
            linear, cubed = np.hsplit(cubic / gain, 2)
            parts.append(own / (later * (1 + linear)) - 1)
            parts.append(dac_errors / (own * self.adc.lsb))
            if self._cubics[stage].any():  # the terms read the residue through the later stages' table
                parts.append(3 * cubed * (later / gain) ** 2)
        return np.hstack(parts)

    def uncertainty(self, remaining_error_lsb: Floats) -> Floats:
        """The uncertainty of each column of `signed`, with a row for each calibration's remaining error."""
        sensitivities, prior_precisions = self._error_modes
        squared_error = np.square(remaining_error_lsb)[:, None]
        variances = squared_error / (1 + prior_precisions * squared_error)
        squares = _by_columns(variances, (_UNCERTAINTY_SIGMAS * sensitivities) ** 2)
        for quantity in self.quantities:
            squares[:, quantity.columns] += quantity.resolution**2
        return np.sqrt(squares)

    @cached_property
    def _error_modes(self) -> tuple[Floats, Floats]:
        """The independent ways in which a fit errs: the effect of each on `signed`, and the prior's precision for it.

        A least-squares fit of the pairs' residual y(αx) − α·y(x) has a covariance proportional to (DᵀD)⁻¹, where D
        depends only on the design. It is scaled here to a remaining error of 1 LSB. The fit is taken to include each
        amplifier's cubic, with a prior, since compression that goes unnoticed also biases the gain.
        """
        adc = self.adc
        ideal = vector_of_table(adc, adc.table)
        cubics = np.zeros((len(ideal), self._stages))
        for stage in range(self._stages):
            entries, powers = self._amplifier(stage)
            cubics[entries, stage] = np.linalg.lstsq(self._rows[:, entries], powers[:, 1])[0]
        parameters = np.hstack([cubics, np.eye(len(ideal))[:, np.flatnonzero(self._occupancy)]])
        scaled = design_rows(adc, adc.table, ideal_codes(adc, _TYPICAL_ALPHA * _RAMP))
        residuals = (scaled - _TYPICAL_ALPHA * self._rows) @ parameters
        output = self._rows @ parameters
        # Homogeneity cannot show the overall gain and offset, so more equations fix them.
        line = np.linalg.qr(np.column_stack([self._rows @ ideal, np.ones(len(_RAMP))]))[0]
        design = np.vstack([residuals - residuals.mean(axis=0), line.T @ output])
        precisions, directions = np.linalg.eigh(design.T @ design)
        visible = precisions > _INVISIBLE * precisions[-1]
        root = directions[:, visible] / np.sqrt(precisions[visible])
        inl = output @ root - line @ (line.T @ output @ root)
        root *= adc.lsb / (_PEAK_SIGMAS * np.linalg.norm(inl, axis=1).max())

        in_prior_units = root[: self._stages] / (_TYPICAL_COMPRESSION / 3)
        prior_precisions, rotation = np.linalg.eigh(in_prior_units.T @ in_prior_units)
        steps = (parameters @ root @ rotation).T
        return (self.signed(ideal + steps) - self.signed(ideal - steps)) / 2, prior_precisions.clip(min=0)


def _by_columns(rows: Floats, matrix: Floats) -> Floats:
    """`rows @ matrix`, stored column by column. Work on a few columns of many rows is then much quicker."""
    return np.asarray(matrix.T @ rows.T).T


@lru_cache(maxsize=8)
def mismatch_meter(adc: Adc) -> MismatchMeter:
    """The meter for one channel of a design."""
    return MismatchMeter(adc.channel)


def stage_errors(adc: Adc, stages: int, vectors: Floats, remaining_error_lsb: Floats) -> dict[str, Floats]:
    """The physical quantities of many corrections, as the columns of a table.

    Parameters
    ----------
    adc : Adc
        The design.
    stages : int
        How many stages are calibrated.
    vectors : ndarray
        A `Correction.vector` in each row.
    remaining_error_lsb : ndarray
        Of each correction. NaN gives an uncertainty of NaN.

    Returns
    -------
    dict of str to ndarray
        ``s1_gain_error``, ``s1_gain_error_uncertainty``, ``s1_dac_error_lsb`` and so on. The names of an interleaved
        converter begin with the channel, as in ``c2_s1_gain_error``.
    """
    meter, columns = mismatch_meter(adc), {}
    uncertainty = meter.uncertainty(remaining_error_lsb)
    for channel, own in enumerate(np.hsplit(vectors, adc.channels), 1):
        signed = meter.signed(own)
        prefix = f"c{channel}_" if adc.channels > 1 else ""
        for quantity in meter.quantities:
            if quantity.stage <= stages:
                name = prefix + quantity.label
                columns[name] = quantity.value(signed)
                columns[f"{name}_uncertainty"] = quantity.value(uncertainty)
    return columns


def stage_error_labels(adc: Adc, stages: int) -> list[str]:
    """The names of the columns that `stage_errors` gives."""
    return list(stage_errors(adc, stages, Correction.zero(adc, 1).vector[None], np.zeros(1)))


def stage_mismatches(correction: Correction, unseen: Collection[tuple[int, int]] = ()) -> dict[tuple[int, Kind], float]:
    """The quantities of one channel's correction that a fit can measure, by stage and kind.

    `unseen` lists (stage from 1, code from 0) of each code that the calibration never met.
    """
    meter = _meter_without(correction.adc, tuple((stage, code) for stage, code in unseen))
    signed = meter.signed(correction.vector[None])[0]
    return {
        (quantity.stage, quantity.kind): float(quantity.value(signed))
        for quantity in meter.quantities
        if quantity.stage <= min(correction.stages, meter.resolved_stages)
    }


_meter_without = lru_cache(maxsize=8)(MismatchMeter)
