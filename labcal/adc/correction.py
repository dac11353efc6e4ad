"""The correction gain · (y + hᵀθ) + terms.

The selection vector h is a sum of one row per stage, chosen by that stage's active code. So hᵀθ is a sum
of table look-ups, and `selection_matrix` is all that tells the paper's two selection vectors apart.

An interleaved converter's table, θ and terms are those of its channels, one after the other.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.signals import SLOPE_REACH, slope_taps
from labcal.adc.terms import HISTORY, corrector, entries_where, terms_of, vector_labels, vector_of_table
from labcal.arrays import Codes, Floats
from labcal.errors import InputError

Selection = Literal["z", "one-hot"]

_PIECE = 2**14  # samples of a channel whose slopes stay in the cache


def check_stages(adc: Adc, stages: int) -> int:
    if not 1 <= stages < len(adc.stages):
        raise InputError(f"stages must be 1 to {len(adc.stages) - 1} for {adc.name} (all but the last), not {stages}.")
    return stages


def theta_entries(adc: Adc, stages: int) -> list[tuple[int, int]]:
    """(stage, code) of each of a channel's parameters. All calibrated stages but the last drop their lowest code."""
    check_stages(adc, stages)
    entries = []
    for j in range(stages):
        lowest = 0 if j == stages - 1 else 1
        entries += [(j, level) for level in range(lowest, adc.stages[j].levels)]
    return entries


def _holds_z(adc: Adc, stage: int, level: int, selection: Selection) -> bool:
    return selection == "z" and level == adc.stages[stage].levels - 1


def theta_labels(adc: Adc, stages: int, selection: Selection) -> list[str]:
    """`s2_l3` is code 3 of stage 2, and `s2_z` the entry that holds z_2.

    With channels, `c2_s2_l3` is channel 2's, and `c2_y` multiplies y: that channel's gain against the first's.
    """
    labels = [
        f"s{j + 1}_z" if _holds_z(adc, j, level, selection) else f"s{j + 1}_l{level}"
        for j, level in theta_entries(adc, stages)
    ]
    if adc.channels == 1:
        return labels
    return [f"c{channel + 1}_{label}" for channel in range(adc.channels) for label in ["y", *labels]][1:]


def for_each_channel(adc: Adc, matrix: Floats) -> Floats:
    """One channel's matrix, repeated along the diagonal."""
    return np.asarray(np.kron(np.eye(adc.channels), matrix), dtype=np.float64)


@lru_cache(maxsize=32)
def selection_matrix(adc: Adc, stages: int, selection: Selection) -> Floats:
    """One row per code of every stage, one column per parameter: h is the sum of the active codes' rows.

    With `z`, each stage's top entry holds z_j = G_{j−1} z_{j−1} + x_s,j, where z_1 = x_s,1.
    """
    if adc.channels > 1:
        matrix = for_each_channel(adc, table_model(adc.channel, stages, selection))[:, 1:]
    else:
        entries = theta_entries(adc, stages)
        matrix = np.zeros((adc.starts[-1], len(entries)))
        for column, (j, level) in enumerate(entries):
            if _holds_z(adc, j, level, selection):
                matrix[:, column] = np.where(adc.stage_of <= j, adc.table / adc.scales[j], 0)
            else:
                matrix[adc.starts[j] + level, column] = 1
    matrix.flags.writeable = False
    return matrix


def table_model(adc: Adc, stages: int, selection: Selection) -> Floats:
    """Maps gain · [1, θ] to a flat table."""
    return np.column_stack([np.tile(adc.table, adc.channels), selection_matrix(adc, stages, selection)])


def vector_model(adc: Adc, stages: int, selection: Selection) -> Floats:
    """Maps gain · [1, θ] to a vector; adding the terms gives `Correction.vector`."""
    return vector_of_table(adc, table_model(adc, stages, selection))


@lru_cache(maxsize=32)
def table_inverse(adc: Adc, stages: int, selection: Selection) -> Floats:
    """Maps a flat table to gain · [1, θ], allowing for constants moved between the stages' tables."""
    if adc.channels > 1:
        own = table_inverse(adc.channel, stages, selection)
        joined = for_each_channel(adc, own)
        joined[len(own) :: len(own)] -= joined[0]  # each later channel's gain is given against the first's
        return joined
    model = table_model(adc, stages, selection)
    moves = [(adc.stage_of == j) * 1.0 - (adc.stage_of == 0) for j in range(1, len(adc.stages))]
    basis = np.column_stack([model, *moves])
    norms = np.linalg.norm(basis, axis=0)
    inverse: Floats = np.linalg.pinv(basis / norms, rcond=1e-14) / norms[:, None]
    return inverse[: model.shape[1]]


@dataclass(frozen=True, eq=False)
class Correction:
    """Turns codes into fractions of full scale. The published methods leave `gain` at 1 and have no terms."""

    adc: Adc
    stages: int
    theta: Floats
    selection: Selection = "z"
    gain: float = 1.0
    terms: Floats | None = None  # what `vector` has beyond θ's table
    nyquist_zone: int = 1  # of the input, which the slope filter must know

    @classmethod
    def zero(cls, adc: Adc, stages: int, selection: Selection = "z") -> "Correction":
        return cls(adc, stages, np.zeros(len(theta_labels(adc, stages, selection))), selection)

    @classmethod
    def from_table(cls, adc: Adc, stages: int, table: Floats, selection: Selection = "z") -> "Correction":
        """The correction that gives the same outputs as a flat table, or the nearest with these stages."""
        solution = table_inverse(adc, stages, selection) @ table
        return cls(adc, stages, solution[1:] / solution[0], selection, float(solution[0]))

    @classmethod
    def of_channels(cls, adc: Adc, channels: Sequence["Correction"]) -> "Correction":
        """The inverse of `channel`."""
        stages = max(channel.stages for channel in channels)
        table = np.concatenate([channel.table for channel in channels])
        joined = cls.from_table(adc, stages, table, channels[0].selection)
        joined = replace(joined, nyquist_zone=channels[0].nyquist_zone)
        if all(channel.terms is None for channel in channels):
            return joined
        return joined.completed(np.concatenate([channel.vector for channel in channels]))

    def completed(self, vector: Floats) -> "Correction":
        """This θ, with the terms that make the whole correction `vector`."""
        return replace(self, terms=vector - vector_of_table(self.adc, self.table))

    def channel(self, index: int) -> "Correction":
        """One channel's part, counted from 0, as the correction of `adc.channel`."""
        if self.adc.channels == 1:
            return self
        table = self.table.reshape(self.adc.channels, -1)[index]
        own = Correction.from_table(self.adc.channel, self.stages, table, self.selection)
        own = replace(own, nyquist_zone=self.nyquist_zone)
        if self.terms is None:
            return own
        return own.completed(self.vector.reshape(self.adc.channels, -1)[index])

    def rescaled(self, factor: float, offset: float = 0.0) -> "Correction":
        """The correction whose values are `factor` times these, plus `offset`."""
        scaled = replace(self, gain=self.gain * factor, terms=None if self.terms is None else self.terms * factor)
        if not offset:
            return scaled
        shift = offset * np.tile(self.adc.stage_of == 0, self.adc.channels)
        moved = Correction.from_table(self.adc, self.stages, scaled.table + shift, self.selection)
        moved = replace(moved, nyquist_zone=self.nyquist_zone)
        return moved if self.terms is None else moved.completed(scaled.vector + vector_of_table(self.adc, shift))

    @property
    def labels(self) -> list[str]:
        return theta_labels(self.adc, self.stages, self.selection)

    @property
    def coefficients(self) -> dict[str, Floats]:
        """The entries of `terms` that are not zero, by `vector_labels`. Each has one value for every channel."""
        if self.terms is None:
            return {}
        by_entry = self.terms.reshape(self.adc.channels, -1).T
        return {label: values for label, values in zip(vector_labels(self.adc), by_entry, strict=True) if values.any()}

    def with_coefficients(self, coefficients: Mapping[str, Floats | Sequence[float]]) -> "Correction":
        """This θ with other `coefficients`. Raises `InputError` for a label that this design does not have."""
        if not coefficients:
            return self.table_only
        entry_of = {label: entry for entry, label in enumerate(vector_labels(self.adc))}
        terms = np.zeros((self.adc.channels, len(entry_of)))
        for label, values in coefficients.items():
            if label not in entry_of:
                raise InputError(
                    f"The calibration has a term {label!r}, which this labcal does not know for {self.adc.name}. "
                    "If a newer labcal wrote it, upgrade."
                )
            terms[:, entry_of[label]] = values
        return replace(self, terms=terms.ravel())

    @cached_property
    def latency(self) -> int:
        """How many later samples the correction of a sample needs."""
        delayed = entries_where(self.adc, [term.needs_later_samples for term in terms_of(self.adc)])
        return SLOPE_REACH if self.vector.reshape(self.adc.channels, -1)[:, delayed].any() else 0

    @property
    def table_only(self) -> "Correction":
        return replace(self, terms=None)

    @cached_property
    def table(self) -> Floats:
        """θ alone: what each code of each stage adds to gain · (y + hᵀθ). It leaves the terms out."""
        ideal = np.tile(self.adc.table, self.adc.channels)
        return self.gain * (ideal + selection_matrix(self.adc, self.stages, self.selection) @ self.theta)

    @cached_property
    def vector(self) -> Floats:
        """The whole correction, laid out as `labcal.adc.terms` describes."""
        table = vector_of_table(self.adc, self.table)
        return table if self.terms is None else table + self.terms

    def apply(self, codes: object) -> Floats:
        """The corrected values of successive samples. The first row is channel 1's."""
        return self.apply_checked(self.adc.checked(codes))

    def apply_checked(self, codes: Codes, first_channel: int = 0) -> Floats:
        """The same for codes that came from `Adc.checked`, whose first row may be a later channel's."""
        vectors = np.roll(self.vector.reshape(self.adc.channels, -1), -first_channel, axis=0)
        whole = [corrector(self.adc, vector) for vector in vectors]
        if not self.latency:
            return _in_turn(whole, codes, None)
        from labcal.adc.program import antisymmetric_filter

        tables = [corrector(self.adc, vector[: len(self.adc.table)]) for vector in vectors]
        taps, values = tuple(slope_taps(self.nyquist_zone).tolist()), np.empty(len(codes))
        piece, history = _PIECE * len(vectors), HISTORY * len(vectors)
        for start in range(0, len(codes), piece):
            first = max(start - history, 0)
            around = codes[first : start + piece + SLOPE_REACH]
            padded = np.zeros(len(around) + 2 * SLOPE_REACH)
            padded[SLOPE_REACH:-SLOPE_REACH] = _in_turn(tables, around, None)
            corrected = _in_turn(whole, around, antisymmetric_filter(padded, taps))
            values[start : start + piece] = corrected[start - first :][:piece]
        return values


def _in_turn(
    correctors: Sequence[Callable[[Codes, Floats | None], Floats]], codes: Codes, slope: Floats | None
) -> Floats:
    """Apply each channel's `corrector` to its rows."""
    if len(correctors) == 1:
        return correctors[0](codes, slope)
    values = np.empty(len(codes))
    for index, correct in enumerate(correctors):
        rows = slice(index, None, len(correctors))
        values[rows] = correct(codes[rows].copy(), None if slope is None else slope[rows].copy())
    return values
