"""What an ideal converter of this design does. The input range is ±1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from labcal.arrays import Codes, Floats, Ints
from labcal.errors import InputError

MAX_STAGES = 32
MAX_TOTAL_LEVELS = 512

Coding = Literal["index", "signed", "thermometer"]


@dataclass(frozen=True)
class Stage:
    """One stage: its output levels x_s, its residue gain G, and how the chip reports its decision."""

    values: tuple[float, ...]
    gain: float
    coding: Coding = "index"
    delay: int = 0  # clocks by which the decision arrives late
    field: tuple[int, int] | None = None  # (highest, lowest) bit in a packed word

    @classmethod
    def of_bits(cls, bits: float) -> "Stage":
        """`b.5` bits: G = 2^b and 2G−1 levels k/G. `b` whole bits: G = 2^b and G levels (2k+1−G)/G."""
        gain = 2 ** int(bits)
        if bits % 1:
            return cls(tuple(k / gain for k in range(1 - gain, gain)), gain)
        return cls(tuple((2 * k + 1 - gain) / gain for k in range(gain)), gain)

    @property
    def levels(self) -> int:
        return len(self.values)

    @property
    def redundant(self) -> bool:
        """Whether a comparator may err without pushing the residue out of the next stage's range."""
        return self.gain * (self.values[1] - self.values[0]) < 1.9


def sar_stages(weights: Sequence[float]) -> tuple[Stage, ...]:
    """A SAR is a pipeline of two-level stages whose gains are the ratios of successive weights."""
    value = weights[0] / (sum(weights) + min(weights))
    following = [*weights[1:], weights[-1] / 2]
    return tuple(Stage((-value, value), w / after) for w, after in zip(weights, following, strict=True))


@dataclass(frozen=True)
class Adc:
    """A converter's design. Stages are most significant first; the last is the flash."""

    name: str
    stages: tuple[Stage, ...]
    sample_rate: float  # Hz
    full_scale: float  # V, peak
    weights: tuple[float, ...] | None = None  # a SAR's, as described
    mask: int | None = None  # the bits of a packed word that are not flags

    @cached_property
    def levels(self) -> Ints:
        return np.array([stage.levels for stage in self.stages], dtype=np.int64)

    @cached_property
    def starts(self) -> Ints:
        """Where each stage begins in a flat table of all stages' levels; the last entry is its length."""
        return np.concatenate([[0], np.cumsum(self.levels)]).astype(np.int64)

    @cached_property
    def scales(self) -> Floats:
        """Each stage's weight in the output, 1/(G_1 … G_{i−1})."""
        return 1 / np.cumprod([1.0, *(stage.gain for stage in self.stages[:-1])])

    @cached_property
    def table(self) -> Floats:
        """What each level of each stage adds to the uncorrected output y."""
        return np.concatenate([np.array(s.values) * w for s, w in zip(self.stages, self.scales, strict=True)])

    @cached_property
    def stage_of(self) -> Ints:
        """The stage that each entry of a flat table belongs to."""
        return np.repeat(np.arange(len(self.stages)), self.levels)

    @cached_property
    def lsb(self) -> float:
        """The smallest step of the output, as a fraction of full scale."""
        return float(np.min(self.table[self.starts[:-1] + 1] - self.table[self.starts[:-1]]))

    @property
    def bits(self) -> float:
        return math.log2(2 / self.lsb)

    def same_design(self, other: "Adc") -> bool:
        """Whether a correction for one means the same on the other."""
        return [(s.values, s.gain) for s in self.stages] == [(s.values, s.gain) for s in other.stages]

    def checked(self, codes: object, source: str = "the record", first_row: int = 0) -> Codes:
        """`codes` as contiguous bytes, once each is known to name a level. Kernels rely on this."""
        array = np.asarray(codes)
        if array.ndim != 2 or array.shape[1] != len(self.stages) or array.dtype.kind not in "buif":
            raise InputError(
                f"{source} has shape {array.shape}, but {self.name} needs one row of numbers per sample "
                f"and {len(self.stages)} columns, one per stage."
            )
        if array.size and not self._in_range(array):
            row, column = np.argwhere(~((array >= 0) & (array < self.levels) & (array == np.floor(array))))[0]
            raise InputError(
                f"{source}, row {first_row + row + 1}, column {column + 1}: {array[row, column]} is no level "
                f"of stage {column + 1}, which has 0 to {self.levels[column] - 1}. Check the order of the "
                "columns and the ADC description."
            )
        return np.ascontiguousarray(array, dtype=np.uint8)

    def _in_range(self, array: np.ndarray) -> bool:
        if array.dtype.kind in "if" and not array.min() >= 0:
            return False
        if array.dtype.kind == "f" and (array != np.floor(array)).any():
            return False
        # NumPy reduces a long axis over a few columns slowly; folding rows together makes the rows wide.
        whole = len(array) // 256 * 256
        folded = array[:whole].reshape(-1, 256 * array.shape[1]).max(axis=0, initial=0)
        highest = np.vstack([folded.reshape(256, -1), array[whole:]]).max(axis=0)
        return bool((highest < self.levels).all())

    def lookup(self, table: Floats, codes: object) -> Floats:
        """The sum over stages of a flat table's entry for each stage's active level."""
        return self.lookup_checked(table, self.checked(codes))

    def lookup_checked(self, table: Floats, checked: Codes) -> Floats:
        """The same for codes that came from `checked`; others would read outside the table."""
        from labcal.adc.kernels import sum_tables

        values = np.empty(len(checked))
        sum_tables(checked, tuple(self.starts[:-1].tolist()), np.ascontiguousarray(table, dtype=np.float64), values)
        return values

    def output(self, codes: object) -> Floats:
        """The uncorrected output y = x_s,1 + x_s,2/G_1 + …, as a fraction of full scale."""
        return self.lookup(self.table, codes)
