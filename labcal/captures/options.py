"""What a capture file cannot say about itself."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Literal, get_args

from labcal.adc.description import MAX_SKEW, Coding
from labcal.config.text import suggestion
from labcal.errors import InputError

Radix = Literal["dec", "hex", "bin"]
Delimiter = Literal["comma", "semicolon", "tab", "space"]
Decimal = Literal["point", "comma"]
RAW_WORD = re.compile(r"(?P<kind>[ui]|f(?=32|64))(?P<bits>8|16|24|32|40|48|56|64)(?P<order>le|be)?")
LANES = re.compile(r"(?P<count>[2-9]|[1-5][0-9]|6[0-4])x(?P<bits>[1-9]|[1-5][0-9])(?P<order>le|be)")
WORD_BITS = 62  # the widest sample: it must fit a signed 64-bit integer

_CHOICES = {"radix": Radix, "delimiter": Delimiter, "decimal": Decimal, "coding": Coding}
_RANGES = {
    "skip": (0, 10**9),
    "every": (1, 10**9),
    "bits": (1, WORD_BITS),
    "mask": (1, 2**63 - 1),
    "skew": (-MAX_SKEW, MAX_SKEW),
}


@dataclass(frozen=True, kw_only=True)
class CaptureOptions:
    """How to read a capture, where the file leaves it open.

    Each keyword is a flag of `labcal fit`, `apply`, `measure` and `identify`, and a key under a DUT's `capture`. By
    default everything is found from the file. A column is named by its number from 1, by its header, or by a part of
    its header that no other has. The options apply to arrays too. One that has no effect on a capture gives a
    `CaptureWarning`.

    Parameters
    ----------
    columns : sequence of str or int, optional
        The samples' columns, most significant first. `"2-7"` is a range.
    lsb_first : bool, default False
        The least significant column, bit of a word, or sample of a wide cell comes first.
    threshold : float, optional
        In V: bits are given as voltages, and one above this is a 1.
    valid : str or int, optional
        Keep the rows where this column is not 0.
    strobe : str or int, optional
        Keep the rows where this column rises.
    clock : str or int, optional
        Take the values just before each rise of this signal or column, as a flip-flop would.
    every : int, optional
        Keep one row in this many. 1 takes the rows as they are, whatever their times or repeats.
    skip : int, optional
        The lines above the first sample, header included. Where lines are not rows, the rows to leave out.
    skip_empty : bool, default False
        In a single column, empty lines are not missing samples.
    signal : str, optional
        The signals of a VCD file, most significant first, with commas between.
    sheet : str, optional
        The sheet of a workbook, or the variable, dataset, channel or group of another container.
    raw : str, optional
        The file is bare binary words: `u` or `i` with 8, 16, 24 … 64 bits, or `f32` or `f64`, and then `le` or
        `be`, such as `"u16le"`.
    lanes : str, optional
        Each word holds several samples. ``"2x16le"`` is two of 16 bits with the earlier one in the low bits, and
        ``"2x16be"`` has it in the high bits. A record of a sine does not need this option.
    radix : {"dec", "hex", "bin"}, optional
        Of words whose digits leave it open.
    delimiter : {"comma", "semicolon", "tab", "space"}, optional
        What stands between cells.
    decimal : {"point", "comma"}, optional
        The decimal sign.
    bits : int, optional
        The width of plain output codes.
    mask : int, optional
        The bits of a word that are not flags. Overrides the ADC file's.
    coding : {"index", "signed", "thermometer", "gray"}, optional
        How the stages report their decisions, or how output codes are written. Overrides the ADC file's.
    skew : int, optional
        The clocks by which each stage arrives after the one before. Overrides the ADC file's.
    decoded : bool, optional
        True if the capture holds stage codes that are already decoded and aligned, so that the ADC file's coding,
        delays and bit order are not applied. By default they are applied to a file, and to an array unless it came
        from `read_capture` or makes sense only without them.

    Raises
    ------
    InputError
        If a value is none of its choices or out of its range, or both `valid` and `strobe` are given.

    Examples
    --------
    >>> import labcal, pathlib
    >>> _ = pathlib.Path("ila.csv").write_text("ready,word\\n0,00000\\n1,2B6DC\\n0,00000\\n1,1B6DC\\n")
    >>> options = labcal.CaptureOptions(valid="ready", radix="hex")
    >>> labcal.read_capture("ila.csv", "paper-13b", options).tolist()
    [[5, 3, 3, 3, 3, 4], [3, 3, 3, 3, 3, 4]]
    """

    columns: Sequence[str | int] | None = None
    lsb_first: bool = False
    threshold: float | None = None
    valid: str | int | None = None
    strobe: str | int | None = None
    clock: str | int | None = None
    every: int | None = None
    skip: int | None = None
    skip_empty: bool = False
    signal: str | None = None
    sheet: str | None = None
    raw: str | None = None
    lanes: str | None = None
    radix: Radix | None = None
    delimiter: Delimiter | None = None
    decimal: Decimal | None = None
    bits: int | None = None
    mask: int | None = None
    coding: Coding | None = None
    skew: int | None = None
    decoded: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *get_args(choices)):
                raise InputError(f"Unknown {name} {value!r}; {suggestion(str(value), get_args(choices))}")
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and low <= int(value) <= high):
                raise InputError(f"{name} must be {low} to {high}, not {value!r}.")
        if self.threshold is not None and not (isinstance(self.threshold, Real) and math.isfinite(self.threshold)):
            raise InputError(f"threshold must be a number of volts, not {self.threshold!r}.")
        if self.raw is not None and not RAW_WORD.fullmatch(self.raw):
            raise InputError(
                f"Unknown raw word {self.raw!r}. Give its width in whole bytes, as in u8, u16le, i24be or f32le."
            )
        if self.lanes is not None and not LANES.fullmatch(self.lanes):
            raise InputError(
                f"Unknown lanes {self.lanes!r}. Write 2x16le for two samples of 16 bits in each word, with the earlier "
                "one in the low bits, or 2x16be if it is in the high bits."
            )
        if self.valid is not None and self.strobe is not None:
            raise InputError("Give a valid column or a strobe column, not both.")


def given(options: CaptureOptions) -> list[str]:
    """The names of the options that differ from their defaults."""
    return [option.name for option in fields(options) if getattr(options, option.name) is not option.default]


def gates(options: CaptureOptions) -> list[str | int]:
    """The columns that choose rows, and so hold no samples."""
    return [column for column in (options.clock, options.valid, options.strobe) if column is not None]


def samples_in_a_word(options: CaptureOptions) -> int:
    """The number of samples that `options.lanes` puts in each word."""
    return int(options.lanes.partition("x")[0]) if options.lanes else 1


def listed(names: Sequence[str | int] | int) -> list[str | int]:
    """Names or numbers, given as a sequence or as text with commas."""
    if isinstance(names, str):
        return list(names.split(","))
    if isinstance(names, int):
        return [names]
    return list(names)
