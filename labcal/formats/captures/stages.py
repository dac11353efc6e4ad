"""From a table's columns to stage decisions, or to plain output values."""

import math
import re

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.wiring import align, decode_stage, field_width
from labcal.arrays import Codes, Floats, Ints
from labcal.errors import InputError
from labcal.formats.captures.options import CaptureOptions
from labcal.formats.captures.table import Table

NEEDS_STAGES = (
    "HEC needs the raw stage decisions, which a chip gives in a test mode; final output codes no longer hold them."
)


class OutputCodes(InputError):
    """One column of output values, where stage decisions were wanted."""


def packed_bits(adc: Adc) -> int:
    if adc.stages[0].field:
        return 1 + max(stage.field[0] for stage in adc.stages if stage.field)
    return sum(map(field_width, adc.stages))


def _whole(table: Table, column: int) -> Ints:
    values = table.finite(column)
    if values.dtype.kind == "f" and (bad := (values != np.floor(values)) | (np.abs(values) > np.float64(2**53))).any():
        row = int(np.argmax(bad))
        raise table.error(row, column, f"{values[row]} is not a whole code. Check --columns and --decimal.")
    return values.astype(np.int64)


def _bus_width(table: Table, column: int) -> int | None:
    """From a name such as data[17:0], or from the array's own type."""
    if match := re.search(r"\[(\d{1,2})(?::|\.\.)(\d{1,2})\]$", table.names[column]):
        return min(abs(int(match[1]) - int(match[2])) + 1, 62)
    dtype = table.read(column, np.arange(1)).dtype
    return 8 * dtype.itemsize if dtype.kind in "iu" and dtype.itemsize < 8 else None


def _joined_bits(table: Table, columns: list[int]) -> Ints | None:
    """One column per bit, most significant first, if that is what they are."""
    words = np.zeros(table.rows, dtype=np.int64)
    for column in columns:
        bit = table.finite(column)
        if len(columns) > 62 or ((bit != 0) & (bit != 1)).any():
            return None
        words = words << 1 | bit.astype(np.int64)
    table.remarks.append(f"{len(columns)} columns of bits, most significant first")
    return words


def _gather(words: Ints, mask: int) -> Ints:
    """The bits under a mask, moved together."""
    gathered = np.zeros_like(words)
    for run in re.finditer("1+", binary := f"{mask:b}"):
        gathered = gathered << len(run[0]) | words >> len(binary) - run.end() & (1 << len(run[0])) - 1
    return gathered


def stage_codes(table: Table, columns: list[int], adc: Adc) -> Codes:
    stages = len(adc.stages)
    if len(columns) == stages:
        table.remarks.append(f"{stages} stage columns")
        if table.matrix is not None and columns == list(table.names) and {s.coding for s in adc.stages} == {"index"}:
            try:
                return align(adc, adc.checked(table.matrix))
            except InputError:
                pass  # the slower way below finds the line
        reported, places = [_whole(table, column) for column in columns], columns
        hint = "Check the order of the columns (most significant first), --coding, and the ADC description."
    else:
        reported, places = _unpack(table, columns, adc), [columns[0]] * stages
        hint = f"Check --radix, --mask and the ADC description. If these are output codes: {NEEDS_STAGES}"
    codes = np.column_stack([decode_stage(stage, values) for stage, values in zip(adc.stages, reported, strict=True)])
    if (bad := (codes < 0) | (codes >= adc.levels)).any():
        row, j = map(int, np.argwhere(bad)[0])
        if len(columns) == stages and np.all((codes[:, ::-1] >= 0) & (codes[:, ::-1] < adc.levels)):
            order = ",".join(str(column + 1) for column in reversed(columns))
            hint = f"The columns would fit in reverse order; if that is how they are, say --columns {order}."
        raise table.error(
            row, places[j], f"{reported[j][row]} is no code of stage {j + 1}, which has {adc.levels[j]} levels. {hint}"
        )
    return align(adc, codes.astype(np.uint8))


def _words(table: Table, columns: list[int], adc: Adc) -> Ints:
    bits = packed_bits(adc)
    if len(columns) == bits and (joined := _joined_bits(table, columns)) is not None:
        return joined
    if len(columns) != 1:
        raise InputError(
            f"{table.source}, {table.line(0)}: {len(columns)} columns ({', '.join(map(table.label, columns[:24]))}), "
            f"but {adc.name} needs {len(adc.stages)}, one per stage, or one of packed words. Choose with --columns, "
            "and name a flag's column with --valid or --strobe."
        )
    values = table.finite(columns[0])
    outputs = OutputCodes(f"{table.source} has one column, of output values and not of packed words. {NEEDS_STAGES}")
    if np.mean(values != np.floor(values)) > 0.2 or bits > 62:
        raise outputs
    words = _whole(table, columns[0])
    large = np.unique(words[words >= 10 ** (len(str(words.max())) - 1)])
    if len(large) > 12 and not (large % 10).any():
        raise InputError(
            f"{table.source}: the largest words all end in 0, so they were saved with too few digits, as MATLAB's "
            "csvwrite does. Save them again as whole numbers."
        )
    if (width := _bus_width(table, columns[0])) and width >= bits:
        words &= (1 << width) - 1  # a signed type shows the top bit as a minus
    resolution = math.ceil(adc.bits - 1e-9)
    if words.min() < 0 or (bits > resolution + 1 and len(words) > 16 and 0 < words.max() < 2**resolution):
        raise outputs
    return words


def _unpack(table: Table, columns: list[int], adc: Adc) -> list[Ints]:
    words, bits = _words(table, columns, adc), packed_bits(adc)
    table.remarks.append(f"packed words of {bits} bits" + (f" under the mask {adc.mask:#x}" if adc.mask else ""))
    if adc.stages[0].field:
        return [words >> stage.field[1] & (1 << field_width(stage)) - 1 for stage in adc.stages if stage.field]
    if adc.mask:
        if adc.mask.bit_count() != bits:
            raise InputError(f"The mask {adc.mask:#x} keeps {adc.mask.bit_count()} bits, but {adc.name} packs {bits}.")
        words = _gather(words, adc.mask)
    if (flags := words >> bits).any():
        if (flags != flags[0]).any():
            row = int(np.argmax(flags != 0))
            raise table.error(
                row,
                columns[0],
                f"{words[row]:#x} has more than the {bits} bits of {adc.name}. If the rest are flags, give the "
                f"stages' bits as --mask, such as {(1 << bits) - 1:#x}; else check --radix. If these are output "
                f"codes: {NEEDS_STAGES}",
            )
        table.remarks.append(f"constant flag bits {int(flags[0]) << bits:#x} ignored")
    lowest = bits - np.cumsum([field_width(stage) for stage in adc.stages])
    return [words >> int(low) & (1 << field_width(stage)) - 1 for stage, low in zip(adc.stages, lowest, strict=True)]


def plain_values(table: Table, columns: list[int], options: CaptureOptions) -> tuple[Floats, int | None]:
    """Output values with no ADC description, and their number of bits where that is known."""
    bits = options.bits
    if len(columns) != 1:
        if (words := _joined_bits(table, columns) if len(columns) > 3 else None) is None:
            raise InputError(
                f"{table.source}, {table.line(0)}: {len(columns)} columns ({', '.join(map(table.label, columns[:24]))})"
                ". For stage decisions give --adc; for output codes choose one with --columns."
            )
        bits = len(columns)
    elif options.mask or options.coding == "signed":
        words = _whole(table, columns[0])
    else:
        table.remarks.append("output values")
        return table.finite(columns[0]).astype(np.float64), bits
    if options.mask:
        words, bits = _gather(words, options.mask), bits or options.mask.bit_count()
    if options.coding == "signed":
        if (width := bits or _bus_width(table, columns[0])) is None:
            raise InputError(f"{table.source}: signed codes need their width. Give it with --bits.")
        words = np.where(words >> (width - 1) == 1, words - (1 << width), words)
        table.remarks.append(f"signed codes of {width} bits")
    return words.astype(np.float64), bits
