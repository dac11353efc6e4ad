"""What a capture file cannot say about itself."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

from labcal.adc.description import Adc, Coding
from labcal.config.model import suggestion
from labcal.errors import InputError

Radix = Literal["dec", "hex", "bin"]
Delimiter = Literal["comma", "semicolon", "tab", "space"]
Decimal = Literal["point", "comma"]
RAW_WORD = re.compile(r"([ui])(8|16|32|64)(le|be)?")


@dataclass(frozen=True, kw_only=True)
class CaptureOptions:
    """A column is named by its header or counted from 1. The last three override the ADC description's."""

    columns: Sequence[str | int] | None = None  # most significant stage first; `2-7` is a range
    valid: str | int | None = None  # keep the rows where this column is not 0
    strobe: str | int | None = None  # keep the rows where this column rises
    radix: Radix | None = None
    raw: str | None = None  # the file is bare binary words, such as u16le
    sheet: str | None = None  # of a workbook, or the variable of a .mat file
    skip: int | None = None  # the lines above the first sample, header included
    skip_empty: bool = False  # in a single column, empty lines are not missing samples
    delimiter: Delimiter | None = None
    decimal: Decimal | None = None
    bits: int | None = None  # of plain output codes
    mask: int | None = None
    coding: Coding | None = None
    skew: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("radix", Radix), ("delimiter", Delimiter), ("decimal", Decimal), ("coding", Coding)):
            if (value := getattr(self, name)) not in (None, *get_args(choices)):
                raise InputError(f"Unknown {name} {value!r}; {suggestion(str(value), get_args(choices))}")
        for name, low, high in (("skip", 0, 10**9), ("bits", 1, 62), ("mask", 1, 2**63 - 1), ("skew", 0, 64)):
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"{name} must be {low} to {high}, not {value}.")
        if self.raw is not None and not RAW_WORD.fullmatch(self.raw):
            raise InputError(f"Unknown raw word {self.raw!r}; write u8, u16le, u32be, i16le or the like.")
        if self.valid is not None and self.strobe is not None:
            raise InputError("Give a valid column or a strobe column, not both.")

    def wired(self, adc: Adc) -> Adc:
        stages = tuple(
            replace(
                stage, coding=self.coding or stage.coding, delay=stage.delay if self.skew is None else self.skew * j
            )
            for j, stage in enumerate(adc.stages)
        )
        return replace(adc, stages=stages, mask=self.mask or adc.mask)
