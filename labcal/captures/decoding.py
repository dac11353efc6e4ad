"""The last step of reading: from a table's columns to stage codes, or to plain output values."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from labcal.adc import wiring
from labcal.adc.description import Adc, Stage
from labcal.analysis.ends import usable_span
from labcal.analysis.layout import Reading
from labcal.analysis.stage_fit import middle_rows
from labcal.arrays import Codes, Floats, Ints
from labcal.captures.columns import is_clearly_smoother, prediction_error, reverse_advice
from labcal.captures.options import WORD_BITS, CaptureOptions
from labcal.captures.table import JUDGED_ROWS, Table
from labcal.errors import InputError

NEEDS_STAGES = (
    "HEC needs the raw stage decisions, which a chip gives in a test mode; final output codes no longer hold them."
)
_FRACTIONS = 0.2  # with more than this share of fractions, a column holds values and not damaged words
_FEW_WORDS = 16  # fewer may all end in 0 by chance
_CONTAINERS = (8, 16, 24, 32, 64)  # bits of the words in which codes may be left-justified


class OutputCodes(InputError):
    """The capture is one column of output values, where stage codes were wanted."""


class WrongLayout(InputError):
    """A code is impossible because the ADC file lacks some keys. The message gives them."""


class ImpossibleCode(InputError):
    """A number that its stage cannot report. The reader replaces the advice if it finds the capture's layout."""

    def __init__(self, problem: InputError | str, advice: str = "") -> None:
        super().__init__(f"{problem} {advice}".rstrip())
        self.problem = str(problem)


def with_options(adc: Adc, options: CaptureOptions) -> Adc:
    """The ADC with the mask, coding and skew that the options give. A SAR within a pipeline counts as one stage."""
    if options.decoded:
        adc = wiring.unwired(adc)
    if (options.mask, options.coding, options.skew) == (None, None, None):
        return adc

    def changed(index: int, stage: Stage) -> Stage:
        sar = adc.sar_at(index)
        if options.coding and (adc.weights or sar is None or sar.column):
            stage = replace(stage, coding=options.coding, codes=None)
        if options.skew is not None:
            place = index if adc.weights else next(k for k, block in enumerate(adc.blocks) if index in block)
            stage = replace(stage, delay=options.skew * place)
        return stage

    columns = [changed(index, stage) for index, stage in enumerate(adc.columns)]
    return replace(wiring.with_columns(adc, columns), mask=options.mask or adc.mask)


# Stage codes


@dataclass(frozen=True, eq=False)
class _TableReading(Reading):
    places: tuple[int, ...] = ()  # the table's column that each stage came from


def stage_codes(table: Table, columns: list[int], adc: Adc, options: CaptureOptions) -> Codes:
    """Checked and aligned stage codes.

    Parameters
    ----------
    table : Table
        With one row for each sample.
    columns : list of int
        Those that hold the samples, most significant first.
    adc : Adc
        The description, after `with_options`.
    options : CaptureOptions
        Of these, only `lsb_first` is still to be applied.
    """
    reading = split_stages(table, columns, adc, options)
    is_whole_matrix = table.matrix is not None and list(reading.places) == list(table.names)
    if is_whole_matrix and not reading.packed and not wiring.needs_decoding(adc):
        with suppress(InputError):  # the slower way below names the line
            return adc.checked(table.matrix)
    _check_codes(table, reading)
    return wiring.decode(reading.adc, reading.columns)


def split_stages(table: Table, columns: list[int], adc: Adc, options: CaptureOptions) -> _TableReading:
    """The numbers that each stage reports, from any shape of capture. The parameters are those of `stage_codes`."""
    table.notes.used.update(("coding", "skew"))
    count = len(adc.columns)
    if len(columns) == 1 or len(columns) not in (count, len(adc.stages), len(adc.blocks)):
        words = _packed_words(table, columns, adc, options)
        return _TableReading(adc, wiring.unpack(adc, words), packed=True, places=(columns[0],) * count)
    table.notes.remark(f"{len(columns)} stage columns")
    if len(columns) == count:
        return _TableReading(adc, [table.whole(column) for column in columns], places=tuple(columns))
    if len(columns) == len(adc.stages):  # a wide back end with a column for each bit
        reported = [*map(table.whole, columns[: count - 1]), _joined_bits(table, columns[count - 1 :])]
        return _TableReading(adc, reported, places=tuple(columns[:count]))
    reported, places = [], []
    for block, column in zip(adc.blocks, columns, strict=True):  # each SAR as one number
        numbers = table.whole(column).astype(np.int64)
        bits = min(block.stop, count) - block.start
        # The first bit keeps whatever is too much, so that the check of the codes finds it.
        reported += [numbers >> bits - 1, *(wiring.bit_field(numbers, bit, 1) for bit in reversed(range(bits - 1)))]
        places += [column] * bits
    return _TableReading(adc, reported, packed=True, places=tuple(places))


def _check_codes(table: Table, reading: _TableReading) -> None:
    """Refuse the first impossible code, with the likeliest cause."""
    stages = reading.adc.columns
    first_wrong = []
    for j, (stage, numbers) in enumerate(zip(stages, reading.columns, strict=True)):
        if (wrong := _impossible(stage, numbers)).any():
            first_wrong.append((int(np.argmax(wrong)), j))
    if first_wrong:
        row, j = min(first_wrong)
        problem = f"{reading.columns[j][row]} is no code of stage {j + 1}, which has {stages[j].levels} codes."
        raise ImpossibleCode(table.error(row, reading.places[j], problem), _general_advice(reading))


def _impossible(stage: Stage, numbers: np.ndarray) -> np.ndarray:
    levels = wiring.decode_stage(stage, numbers)
    return (levels < 0) | (levels >= stage.levels)


def _general_advice(reading: _TableReading) -> str:
    if reading.packed:
        return f"Check --radix, --mask and the ADC file. If these are output codes: {NEEDS_STAGES}"
    backwards = zip(reading.adc.columns, reversed(reading.columns), strict=True)
    if not any(_impossible(stage, numbers).any() for stage, numbers in backwards):
        return reverse_advice(list(reversed(reading.places)))
    return "Check the order of the columns (most significant first) and the stages in the ADC file."


def _packed_words(table: Table, columns: list[int], adc: Adc, options: CaptureOptions) -> Ints:
    """One word for each sample, without its flags and with its bits in order."""
    bits = wiring.packed_bits(adc)
    words = _words(table, columns[0], adc) if len(columns) == 1 else _joined_bits(table, columns)
    table.notes.remark(f"packed words of {bits} bits")
    if len(columns) > 1:
        return words
    has_fields = adc.columns[0].field is not None
    if adc.mask and not has_fields:
        if adc.mask.bit_count() != bits:
            raise InputError(f"The mask {adc.mask:#x} keeps {adc.mask.bit_count()} bits, but {adc.name} packs {bits}.")
        table.notes.used.add("mask")
        table.notes.remark(f"under the mask {adc.mask:#x}")
        words = wiring.gather(words, adc.mask)
    if is_mirrored := options.lsb_first or adc.lsb_first:
        table.notes.used.add("lsb_first")
        words = wiring.mirrored(words, bits)
    if not has_fields:
        _check_flags(table, columns[0], words, adc)
        _check_bit_order(table, words, bits, is_mirrored=is_mirrored)
    return words


def _words(table: Table, column: int, adc: Adc) -> Ints:
    bits = wiring.packed_bits(adc)
    outputs = OutputCodes(f"{table.source} has one column, of output values and not of packed words. {NEEDS_STAGES}")
    values = table.finite(column)
    if bits > WORD_BITS or (values.dtype.kind == "f" and np.mean(values != np.floor(values)) > _FRACTIONS):
        raise outputs
    words = table.whole(column).astype(np.int64)
    _check_all_digits(table, words)
    if (width := table.bus_bits(column)) and width >= bits:
        words = wiring.bit_field(words, 0, width)  # a signed type shows the top bit as a minus sign
    resolution = math.ceil(round(adc.bits, 9))
    are_small = bits > resolution + 1 and words.max() < 2**resolution
    if words.min() < 0 or (are_small and _holds_a_signal(words[middle_rows(len(words), JUDGED_ROWS)])):
        raise outputs
    return words


def _holds_a_signal(words: Ints) -> bool:
    """Packed words can be as small as output codes for a negative DC input. Then they are few, and only noise."""
    return len(np.unique(words)) > 2 * _FEW_WORDS and prediction_error(words) < 1 / 2


def _joined_bits(table: Table, columns: list[int]) -> Ints:
    """One word from a column for each bit, most significant first."""
    words = np.zeros(table.rows, dtype=np.int64)
    for column in columns:
        bit = table.whole(column)
        if (bad := (bit != 0) & (bit != 1)).any():
            row = int(np.argmax(bad))
            problem = table.error(row, column, f"{bit[row]} is not a bit.")
            raise ImpossibleCode(problem, "For bits that are voltages, give --threshold.")
        words = words << 1 | bit.astype(np.int64)
    table.notes.remark(f"{len(columns)} columns of bits")
    return words


def _check_bit_order(table: Table, words: Ints, bits: int, *, is_mirrored: bool) -> None:
    """Every word is a possible one for a SAR, so only the signal shows that its bits are in reverse order."""
    judged = wiring.bit_field(words[middle_rows(len(words), JUDGED_ROWS)], 0, bits)
    if is_clearly_smoother(wiring.mirrored(judged, bits).astype(np.float64), than=judged.astype(np.float64)):
        cure = "remove --lsb-first, or `lsb_first`" if is_mirrored else "say --lsb-first, or `lsb_first: true`"
        raise InputError(
            f"{table.source}: the words make a smooth signal only with their bits in reverse order. If that is how "
            f"they are, {cure} in the ADC file."
        )


def _check_all_digits(table: Table, words: Ints) -> None:
    digits = len(str(words.max()))
    longest = words[words >= 10 ** (digits - 1)]
    if not (longest % 10).any() and len(np.unique(longest)) >= _FEW_WORDS:
        raise InputError(
            f"{table.source}: the largest words all end in 0, so they were saved with too few digits, as MATLAB's "
            "csvwrite does. Save them again as whole numbers."
        )


def _check_flags(table: Table, column: int, words: Ints, adc: Adc) -> None:
    """Bits above the stages are ignored only if they never change."""
    bits = wiring.packed_bits(adc)
    flags = words >> bits
    if (flags != flags[0]).any():
        row = int(np.argmax(flags != 0))
        raise table.error(
            row,
            column,
            f"{words[row]:#x} has more than the {bits} bits of {adc.name}. If the rest are flags, give the stages' "
            f"bits, as in --mask {(1 << bits) - 1:#x}. If a word holds several samples, say so, as in --lanes "
            f"2x{8 * math.ceil(bits / 8)}le. Otherwise check --radix. If these are output codes: {NEEDS_STAGES}",
        )
    if flags[0]:
        table.notes.remark(f"constant flag bits {int(flags[0]) << bits:#x} ignored")


# Output values


def output_values(table: Table, columns: list[int], options: CaptureOptions) -> tuple[Floats, int | None]:
    """The values of a capture that is read without an ADC file, and the bits of their range if that is known."""
    table.notes.used.update(("bits", "coding"))
    if len(columns) > 1:
        words = _joined_bits(table, columns)
        if not options.bits and not words.max() >> len(columns) - 1:
            table.notes.warnings.append(
                f"Column {table.label(columns[0])} is never 1, but counts as the top bit. If it is an unused channel, "
                "give the codes' width with --bits"
            )
        if table.blank and options.columns is None:
            table.notes.warnings.append(f"Column {table.blank[0]} is empty. If it is one of the bits, export it again")
        return _decoded_words(table, words, options, bits=options.bits or len(columns))
    column = columns[0]
    if options.mask or options.lsb_first or options.coding not in (None, "index"):
        words = table.whole(column).astype(np.int64)
        return _decoded_words(table, words, options, bits=options.bits, bus_bits=table.bus_bits(column))
    table.notes.remark("output values")
    values = table.finite(column).astype(np.float64)
    if options.bits and np.all(values == np.rint(values)) and np.abs(values).max() < 2**WORD_BITS:
        return values, _justified_bits(table, values.astype(np.int64), options.bits)
    return values, options.bits


def _decoded_words(
    table: Table, words: Ints, options: CaptureOptions, *, bits: int | None, bus_bits: int | None = None
) -> tuple[Floats, int | None]:
    """Apply the mask, the bit order and the coding. `bits` is the width of a code, and `bus_bits` that of its word."""
    table.notes.used.update(("mask", "lsb_first"))
    if options.mask:
        words = wiring.gather(words, options.mask)
        bits = options.bits or options.mask.bit_count()
    if options.coding == "thermometer":
        table.notes.remark("thermometer codes")
        return np.bitwise_count(words).astype(np.float64), options.bits
    width = _justified_bits(table, words, bits) if bits else bus_bits
    if options.lsb_first or options.coding == "signed":
        if width is None:
            raise InputError(f"{table.source}: codes that are signed or reversed need their width. Give --bits.")
        if options.lsb_first:
            words = wiring.mirrored(words, width)
        if options.coding == "signed":
            words = wiring.signed(words, width)
            table.notes.remark(f"signed codes of {width} bits")
    if options.coding == "gray":
        words = wiring.from_gray(words)
        table.notes.remark("Gray codes")
    return words.astype(np.float64), width if bits else None


def _needed_bits(words: Ints) -> int:
    low, high = int(words.min()), int(words.max())
    if low >= 0:
        return high.bit_length()
    return 1 + max(high, -low - 1).bit_length()


def _justified_bits(table: Table, words: Ints, bits: int) -> int:
    """`bits`, plus the bits by which the codes were shifted left. Codes that are wider than that are refused."""
    if _needed_bits(words) > bits:  # bad samples at the ends may be anything, and will be left out
        words = words[usable_span(words.astype(np.float64))]
    needed = _needed_bits(words)
    if needed <= bits:
        return bits
    varying = int(np.bitwise_or.reduce(words ^ words[0]))
    unused = (varying & -varying).bit_length() - 1  # low bits that never change
    container = next(width for width in _CONTAINERS if width >= needed)
    shift = min(unused, container - bits)
    if needed > bits + shift:
        raise InputError(
            f"{table.source}: the codes exceed {bits} bits: they run from {words.min():,} to {words.max():,}. Check "
            "--bits and --radix. If some bits are flags, give the others as --mask; for two's complement say "
            "--coding signed."
        )
    table.notes.remark(f"codes of {bits} bits, left-justified in {bits + shift}")
    return bits + shift
