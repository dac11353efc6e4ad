"""The post correction y + hᵀθ.

The selection vector h is a sum of one row per stage, chosen by that stage's active level. So hᵀθ is a sum
of table look-ups, and `selection_matrix` is all that tells the paper's two selection vectors apart.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from labcal.adc.description import Adc
from labcal.arrays import Floats
from labcal.errors import InputError

Selection = Literal["z", "one-hot"]


def check_stages(adc: Adc, stages: int) -> int:
    if not 1 <= stages < len(adc.stages):
        raise InputError(f"stages must be 1 to {len(adc.stages) - 1} for {adc.name} (all but the last), not {stages}.")
    return stages


def theta_entries(adc: Adc, stages: int) -> list[tuple[int, int]]:
    """(stage, level) of each parameter. All calibrated stages but the last drop their lowest level."""
    check_stages(adc, stages)
    return [(j, level) for j in range(stages) for level in range(j < stages - 1, adc.stages[j].levels)]


def theta_labels(adc: Adc, stages: int, selection: Selection) -> list[str]:
    """`s2_l3` is level 3 of stage 2; `s2_z` is the entry that holds z_2."""
    return [
        f"s{j + 1}_z" if selection == "z" and level == adc.stages[j].levels - 1 else f"s{j + 1}_l{level}"
        for j, level in theta_entries(adc, stages)
    ]


@lru_cache(maxsize=32)
def selection_matrix(adc: Adc, stages: int, selection: Selection) -> Floats:
    """One row per level of every stage, one column per parameter: h is the sum of the active levels' rows.

    With `z`, each stage's top entry holds z_j = G_{j−1} z_{j−1} + x_s,j, where z_1 = x_s,1.
    """
    entries = theta_entries(adc, stages)
    matrix = np.zeros((adc.starts[-1], len(entries)))
    for column, (j, level) in enumerate(entries):
        if selection == "z" and level == adc.stages[j].levels - 1:
            matrix[:, column] = np.where(adc.stage_of <= j, adc.table / adc.scales[j], 0)
        else:
            matrix[adc.starts[j] + level, column] = 1
    matrix.flags.writeable = False
    return matrix


@dataclass(frozen=True, eq=False)
class Correction:
    """corrected = gain · (y + hᵀθ), in fractions of full scale. The published methods leave gain at 1."""

    adc: Adc
    stages: int
    theta: Floats
    selection: Selection = "z"
    gain: float = 1.0

    @classmethod
    def zero(cls, adc: Adc, stages: int, selection: Selection = "z") -> "Correction":
        return cls(adc, stages, np.zeros(len(theta_entries(adc, stages))), selection)

    @classmethod
    def from_table(cls, adc: Adc, stages: int, table: Floats, selection: Selection = "z") -> "Correction":
        """The correction that gives the same outputs as a flat table, or the nearest with these stages."""
        solution = table_inverse(adc, stages, selection) @ table
        return cls(adc, stages, solution[1:] / solution[0], selection, float(solution[0]))

    @property
    def labels(self) -> list[str]:
        return theta_labels(self.adc, self.stages, self.selection)

    @cached_property
    def table(self) -> Floats:
        """What each level of each stage adds to the corrected output; split it at `adc.starts`."""
        return self.gain * (self.adc.table + selection_matrix(self.adc, self.stages, self.selection) @ self.theta)

    def apply(self, codes: object) -> Floats:
        return self.adc.lookup(self.table, codes)


def table_model(adc: Adc, stages: int, selection: Selection) -> Floats:
    """Maps gain · [1, θ] to a flat table."""
    return np.column_stack([adc.table, selection_matrix(adc, stages, selection)])


@lru_cache(maxsize=32)
def table_inverse(adc: Adc, stages: int, selection: Selection) -> Floats:
    """Maps a flat table to gain · [1, θ], allowing for constants moved between the stages' tables."""
    model = table_model(adc, stages, selection)
    moves = [(adc.stage_of == j) * 1.0 - (adc.stage_of == 0) for j in range(1, len(adc.stages))]
    basis = np.column_stack([model, *moves])
    norms = np.linalg.norm(basis, axis=0)
    inverse: Floats = np.linalg.pinv(basis / norms, rcond=1e-14) / norms[:, None]
    return inverse[: model.shape[1]]
