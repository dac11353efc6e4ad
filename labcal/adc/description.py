"""What an ideal converter of this design does. The input range is ±1."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from labcal.arrays import Codes, Floats, Ints
from labcal.errors import InputError

Coding = Literal["index", "signed", "thermometer", "gray"]

MAX_STAGES = 32
MAX_TOTAL_LEVELS = 512
MAX_CHANNELS = 16
MAX_SKEW = 64  # clocks from one stage to the next
_FOLD = 256  # rows laid side by side: NumPy reduces a long axis over a few columns slowly
_ROUNDING = 1e-9  # binary weights given as fractions sum to twice the largest only to this precision
# Without any redundancy, one step of a stage fills the next stage's range of 2 once it is amplified.
_REDUNDANT_BELOW = 1.9


class Record(Protocol):
    """Checked stage codes that can be read a slice at a time. An array is one."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Codes: ...


@dataclass(frozen=True)
class Stage:
    """One stage of a converter: its design, and how the chip reports its decision.

    Attributes
    ----------
    values : tuple of float
        What the stage's DAC subtracts for each decision, x_s, from the lowest to the highest.
    gain : float
        Of the residue amplifier, G.
    coding, codes
        The number that the chip reports for each decision: a named code, or else a list from the lowest decision.
    invert : bool
        The decisions are reported in reverse order, as after an inverting amplifier.
    lsb_first : bool
        The bits of the reported number are in reverse order.
    delay : int
        The clocks by which the decision arrives late.
    field : tuple of int or None
        The highest and the lowest bit of the stage in a packed word.
    """

    values: tuple[float, ...]
    gain: float
    coding: Coding = "index"
    delay: int = 0
    field: tuple[int, int] | None = None
    invert: bool = False
    codes: tuple[int, ...] | None = None
    lsb_first: bool = False

    @classmethod
    def of_bits(cls, bits: float) -> "Stage":
        """`b.5` bits: G = 2^b and 2G−1 levels k/G. `b` whole bits: G = 2^b and G levels (2k+1−G)/G."""
        gain = 2 ** int(bits)
        if bits % 1:
            return cls.of_levels(2 * gain - 1, gain)
        return cls(tuple((2 * k + 1 - gain) / gain for k in range(gain)), gain)

    @classmethod
    def of_levels(cls, levels: int, gain: float) -> "Stage":
        """Levels 1/G apart, centred on zero."""
        middle = (levels - 1) / 2
        return cls(tuple((k - middle) / gain for k in range(levels)), gain)

    @property
    def levels(self) -> int:
        return len(self.values)

    @property
    def residue_peak(self) -> float:
        """The largest amplified residue in mid-range, when the comparators are exact."""
        return abs(self.gain * (self.values[1] - self.values[0])) / 2

    @property
    def redundant(self) -> bool:
        """Whether a comparator may err without pushing the residue out of the next stage's range."""
        return 2 * self.residue_peak < _REDUNDANT_BELOW


@dataclass(frozen=True)
class Sar:
    """Successive stages that are the bits of one successive-approximation converter, with no amplifier between."""

    first: int  # the index of its first stage
    weights: tuple[float, ...]  # as described; a negative one belongs to a dither bit
    gain: float | None = None  # of the amplifier after it, as described
    column: Stage | None = None  # where the chip reports all the bits as one number

    @classmethod
    def of_back_end(cls, first: int, column: Stage) -> "Sar":
        """A back end with many codes, as a search that halves the remaining codes with each bit.

        The weights are binary if the number of codes is a power of two. For 1,027 codes they are 513, 257, 128, 64
        … 2, 1, 1.
        """
        weights, remaining = [], column.levels
        while remaining > 1:
            weights.append(float(remaining // 2))
            remaining -= remaining // 2
        return cls(first, tuple(weights), column=column)

    @cached_property
    def decisions(self) -> Codes:
        """The bits of each code of a back end from `of_back_end`, with one row per code."""
        remaining = 1 + int(sum(self.weights))
        rest = np.arange(remaining)
        bits = []
        for weight in map(int, self.weights):
            remaining -= weight
            bits.append(rest >= remaining)
            rest = rest - weight * bits[-1]
        return np.column_stack(bits).astype(np.uint8)

    @property
    def stages(self) -> range:
        return range(self.first, self.first + len(self.weights))

    @property
    def finest(self) -> float:
        return min(weight for weight in self.weights if weight > 0)

    @property
    def span(self) -> float:
        """The summed weight that its input range of ±1 stands for."""
        if self.column:
            return 2 / (self.column.values[1] - self.column.values[0])
        return sum(weight for weight in self.weights if weight > 0) + self.finest

    @property
    def order(self) -> list[int]:
        """Its stages in the order of their decisions. Dither bits decide nothing."""
        weight_of = dict(zip(self.stages, self.weights, strict=True))
        deciding = [stage for stage in self.stages if weight_of[stage] > 0]
        if weight_of[deciding[0]] == max(self.weights) and weight_of[deciding[-1]] == self.finest:
            return deciding
        return sorted(deciding, key=lambda stage: -weight_of[stage])

    @property
    def redundant(self) -> bool:
        """Whether the later bits can make up for a wrong first decision."""
        return self.column is None and self.span > 2 * max(self.weights) * (1 + _ROUNDING)

    def as_stages(self) -> tuple[Stage, ...]:
        """A SAR is a pipeline of one-bit stages whose gains are the ratios of successive weights."""
        value = self.weights[0] / self.span
        gain = self.gain or self.span / self.finest  # by default the residue just fills the next stage's range
        following = [*self.weights[1:], self.weights[0] / gain]
        return tuple(Stage((-value, value), own / after) for own, after in zip(self.weights, following, strict=True))


@dataclass(frozen=True, repr=False)
class Adc:
    """A converter's design, as `load_adc` reads it.

    Attributes
    ----------
    name : str
        What the ADC file calls it.
    sample_rate : float
        In Hz, of all channels together.
    full_scale : float
        The peak of the input range, in V.
    lsb : float
        The smallest step of the output, as a fraction of full scale.
    enob : float or None
        The effective bits that the chip is designed to reach, if the file says.
    channels : int
        How many time-interleaved channels take turns; 1 for none.

    Examples
    --------
    >>> import labcal
    >>> adc = labcal.load_adc("paper-13b")
    >>> adc.bits, adc.levels.tolist()
    (13.0, [7, 7, 7, 7, 7, 8])
    """

    name: str
    stages: tuple[Stage, ...]  # most significant first; each bit of a SAR is one
    sample_rate: float
    full_scale: float
    weights: tuple[float, ...] | None = None  # where the whole converter is one SAR, as described
    mask: int | None = None  # the bits of a packed word that are not flags
    enob: float | None = None
    channels: int = 1
    sars: tuple[Sar, ...] = ()
    lsb_first: bool = False  # the columns of a capture, or the bits of a packed word, are in reverse order

    def __hash__(self) -> int:
        """Designs are the keys of caches in hot loops, where hashing every stage would show."""
        return hash((self.name, len(self.stages), self.channels))

    def __repr__(self) -> str:
        return f"<Adc {self.name!r}: {self.bits:.3g} bits, {len(self.columns)} stages>"

    @cached_property
    def levels(self) -> Ints:
        """How many codes each stage has."""
        return np.array([stage.levels for stage in self.stages], dtype=np.int64)

    @cached_property
    def starts(self) -> Ints:
        """Where each stage begins in a flat table of all stages' codes; the last entry is its length."""
        return np.concatenate([[0], np.cumsum(self.levels)]).astype(np.int64)

    @cached_property
    def scales(self) -> Floats:
        """Each stage's weight in the output, 1/(G_1 … G_{i−1})."""
        return 1 / np.cumprod([1.0, *(stage.gain for stage in self.stages[:-1])])

    @cached_property
    def table(self) -> Floats:
        """What each code of each stage adds to the uncorrected output y."""
        return np.concatenate([np.array(s.values) * w for s, w in zip(self.stages, self.scales, strict=True)])

    @cached_property
    def stage_of(self) -> Ints:
        """The stage that each entry of a flat table belongs to."""
        return np.repeat(np.arange(len(self.stages)), self.levels)

    @cached_property
    def steps(self) -> Floats:
        """What a step of one code is worth for each stage in the output; negative for a dither bit."""
        return np.asarray(self.table[self.starts[:-1] + 1] - self.table[self.starts[:-1]])

    @cached_property
    def lsb(self) -> float:
        """The smallest step of the output, as a fraction of full scale."""
        return float(self.steps[self.steps > 0].min())

    @property
    def bits(self) -> float:
        """The resolution that `lsb` stands for."""
        return math.log2(2 / self.lsb)

    @cached_property
    def blocks(self) -> tuple[range, ...]:
        """The stages between one amplifier and the next: a single stage, or the bits of a SAR."""
        within_a_sar = {stage for sar in self.sars for stage in sar.stages[1:]}
        firsts = [stage for stage in range(len(self.stages)) if stage not in within_a_sar]
        return tuple(map(range, firsts, [*firsts[1:], len(self.stages)]))

    def sar_at(self, stage: int) -> Sar | None:
        """The SAR that this stage is a bit of."""
        return next((sar for sar in self.sars if stage in sar.stages), None)

    def deciding(self, block: range) -> list[int]:
        """A block's stages in the order of their decisions, without its dither bits."""
        sar = self.sar_at(block.start)
        return sar.order if sar else list(block)

    @cached_property
    def order(self) -> Ints:
        """The same for the whole converter."""
        return np.array([stage for block in self.blocks for stage in self.deciding(block)], dtype=np.int64)

    @cached_property
    def columns(self) -> tuple[Stage, ...]:
        """The stages as the chip reports them. They differ from `stages` only for a back end of over 8 bits."""
        back_end = self.sar_at(len(self.stages) - 1)
        if back_end is None or back_end.column is None:
            return self.stages
        return (*self.stages[: back_end.first], back_end.column)

    @cached_property
    def channel(self) -> "Adc":
        """One channel of an interleaved converter, as a converter of its own."""
        if self.channels == 1:
            return self
        return replace(self, channels=1, sample_rate=self.sample_rate / self.channels)

    def same_design(self, other: "Adc") -> bool:
        """Whether a correction for one means the same on the other."""
        same_levels = [stage.values for stage in self.stages] == [stage.values for stage in other.stages]
        return same_levels and self.channels == other.channels and np.array_equal(self.scales, other.scales)

    def checked(self, codes: object, source: str = "the record", first_row: int = 0) -> Codes:
        """`codes` as contiguous bytes, one per stage, once each is known to be possible. Kernels rely on this.

        A back end of over 8 bits may come as one column, or with a column for each bit.
        """
        array = np.asarray(codes)
        widths = len(self.columns), len(self.stages)
        if array.ndim != 2 or array.shape[1] not in widths or array.dtype.kind not in "buif":
            raise InputError(
                f"{source} has shape {array.shape}, but {self.name} needs one row of numbers per sample "
                f"and {len(self.columns)} columns, one per stage."
            )
        if array.shape[1] == len(self.stages):
            _check_levels(array, self.levels, source, first_row)
            return np.ascontiguousarray(array, dtype=np.uint8)
        _check_levels(array, np.array([column.levels for column in self.columns]), source, first_row)
        ahead = len(self.columns) - 1
        bits = self.sars[-1].decisions[array[:, ahead].astype(np.intp)]
        return np.hstack([array[:, :ahead].astype(np.uint8), bits])

    def lookup(self, table: Floats, codes: object) -> Floats:
        """The sum over stages of a flat table's entry for each stage's code."""
        return self.lookup_checked(table, self.checked(codes))

    def lookup_checked(self, table: Floats, checked: Codes) -> Floats:
        """The same for codes that came from `checked`; others would read outside the table."""
        from labcal.adc.kernels import sum_tables

        values = np.empty(len(checked))
        sum_tables(checked, tuple(self.starts[:-1].tolist()), np.ascontiguousarray(table, dtype=np.float64), values)
        return values

    def output(self, codes: object) -> Floats:
        """The uncorrected output y = x_s,1 + x_s,2/G_1 + …, as a fraction of full scale.

        Parameters
        ----------
        codes : array_like
            Stage codes from 0, with one row per sample and one column per stage.

        Returns
        -------
        numpy.ndarray
            One value per sample.

        Raises
        ------
        InputError
            If a stage has no such code.

        Examples
        --------
        >>> import labcal
        >>> labcal.load_adc("paper-13b").output([[5, 3, 3, 3, 3, 4]]).round(3).tolist()
        [0.5]
        """
        return self.lookup(self.table, codes)


def _check_levels(array: np.ndarray, levels: Ints, source: str, first_row: int) -> None:
    if not array.size or _in_range(array, levels):
        return
    valid = (array >= 0) & (array < levels) & (array == np.floor(array))
    row, column = np.argwhere(~valid)[0]
    raise InputError(
        f"{source}, row {first_row + row + 1}, column {column + 1}: {array[row, column]} is no code "
        f"of stage {column + 1}, which has 0 to {levels[column] - 1}. Check the order of the "
        "columns and the ADC description."
    )


def _in_range(array: np.ndarray, levels: Ints) -> bool:
    if array.dtype.kind in "if" and not array.min() >= 0:
        return False
    if array.dtype.kind == "f" and (array != np.floor(array)).any():
        return False
    whole = len(array) // _FOLD * _FOLD
    folded = array[:whole].reshape(-1, _FOLD * array.shape[1]).max(axis=0, initial=0)
    highest = np.vstack([folded.reshape(_FOLD, -1), array[whole:]]).max(axis=0)
    return bool((highest < levels).all())
