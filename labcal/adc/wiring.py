"""How a chip reports its decisions: each stage's code map, its delay, and its place in a packed word.

The rest of labcal works with decoded stage codes, which count from 0 for the lowest and are aligned in time. This
module converts between those and the numbers that the chip reports.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labcal.adc.description import Adc, Stage
from labcal.arrays import Codes, Ints

_BYTE = 8
_LONGEST_SHIFT = 63  # of a signed 64-bit number; a longer shift is undefined


def code_map(stage: Stage) -> tuple[int, ...]:
    """The number that the chip reports for each stage code from 0, unsigned in `field_width` bits."""
    width, levels = field_width(stage), range(stage.levels)
    if stage.codes:
        codes = list(stage.codes)
    elif stage.coding == "thermometer":
        codes = [(1 << level) - 1 for level in levels]
    elif stage.coding == "signed":
        codes = [(level - stage.levels // 2) % (1 << width) for level in levels]
    elif stage.coding == "gray":
        codes = [level ^ level >> 1 for level in levels]
    else:
        codes = list(levels)
    if stage.lsb_first:
        codes = mirrored(np.array(codes), width).tolist()
    return tuple(reversed(codes) if stage.invert else codes)


def decode_stage(stage: Stage, reported: np.ndarray) -> np.ndarray:
    """The inverse of `code_map`. Where a reported number is impossible, the result lies outside 0 … levels − 1."""
    if is_index_coded(stage):
        return reported
    numbers = reported.astype(np.int64)
    if stage.lsb_first:
        numbers = mirrored(numbers, field_width(stage))
    levels = _decode_numbers(stage, numbers)
    return stage.levels - 1 - levels if stage.invert else levels


def _decode_numbers(stage: Stage, numbers: Ints) -> Ints:
    if stage.codes:
        codes = np.array(stage.codes)
        order = np.argsort(codes)
        levels = order[np.searchsorted(codes, numbers, sorter=order).clip(max=len(codes) - 1)]
        return np.where(codes[levels] == numbers, levels, -1)
    if stage.coding == "thermometer":
        # Counting the ones tolerates a bubble, as a chip's own encoder does.
        ones = np.bitwise_count(numbers).astype(np.int64)
        return np.where(numbers >> min(stage.levels - 1, _LONGEST_SHIFT) == 0, ones, -1)
    if stage.coding == "signed":
        # Two's complement in the stage's own field or in whole bytes, or a number that already has its sign.
        container = _BYTE if stage.levels <= 2**_BYTE else 2 * _BYTE
        for width in sorted({field_width(stage), container}, reverse=True):
            numbers = signed(numbers, width)
        return numbers + stage.levels // 2
    if stage.coding == "gray":
        return np.where(numbers >= 0, from_gray(numbers), -1)
    return numbers


def is_index_coded(stage: Stage) -> bool:
    """Whether the chip reports the stage code itself."""
    return stage.coding == "index" and not (stage.codes or stage.invert or stage.lsb_first)


def needs_decoding(adc: Adc) -> bool:
    """Whether the chip's columns differ from decoded stage codes."""
    return adc.lsb_first or latency(adc) > 0 or not all(map(is_index_coded, adc.columns))


def with_columns(adc: Adc, columns: Sequence[Stage]) -> Adc:
    """The same converter with other wiring for each of `adc.columns`."""
    if len(adc.columns) == len(adc.stages):
        return replace(adc, stages=tuple(columns))
    *ahead, back_end = columns
    bits = [replace(bit, delay=back_end.delay) for bit in adc.stages[len(ahead) :]]
    sars = (*adc.sars[:-1], replace(adc.sars[-1], column=back_end))
    return replace(adc, stages=(*ahead, *bits), sars=sars)


def unwired(adc: Adc) -> Adc:
    """The same design, for a capture that holds decoded stage codes."""
    plain = with_columns(adc, [Stage(stage.values, stage.gain) for stage in adc.columns])
    return replace(plain, mask=None, lsb_first=False)


def latency(adc: Adc) -> int:
    """The rows that are lost when the stages arrive a few clocks apart."""
    delays = [stage.delay for stage in adc.stages]
    return max(delays) - min(delays)


def decode(adc: Adc, reported: Sequence[np.ndarray], source: str = "the record") -> Codes:
    """Checked and aligned stage codes, from the numbers reported for each of `adc.columns`.

    The result has `latency(adc)` fewer rows.
    """
    first = min(stage.delay for stage in adc.columns)
    rows = max(len(reported[0]) - latency(adc), 0)
    aligned = [
        decode_stage(stage, numbers[stage.delay - first :][:rows])
        for stage, numbers in zip(adc.columns, reported, strict=True)
    ]
    return adc.checked(np.column_stack(aligned), source)


def reported_columns(adc: Adc, codes: Codes) -> list[Ints]:
    """The inverse of `decode`. Late stages wrap around, so that the length is kept."""
    first = min(stage.delay for stage in adc.columns)
    return [
        np.roll(np.array(code_map(stage))[levels], stage.delay - first)
        for stage, levels in zip(adc.columns, as_columns(adc, codes).T, strict=True)
    ]


def as_columns(adc: Adc, codes: Codes) -> np.ndarray:
    """The inverse of `Adc.checked`: the bits of a wide back end are joined into one column."""
    ahead = len(adc.columns) - 1
    if ahead == len(adc.stages) - 1:
        return codes
    back_end = codes[:, ahead:] @ np.array(adc.sars[-1].weights, dtype=np.uint16)
    return np.column_stack([codes[:, :ahead], back_end])


def encode(adc: Adc, codes: Codes) -> Ints:
    """What a chip reports for these samples, with a column for each stage and for each bit of a wide back end."""
    columns = reported_columns(adc, codes)
    if len(columns) < len(adc.stages):
        back_end = columns.pop()
        columns += [bit_field(back_end, bit, 1) for bit in reversed(range(len(adc.blocks[-1])))]
    return np.column_stack(columns[::-1] if adc.lsb_first else columns)


# Packed words


def field_width(stage: Stage) -> int:
    """The bits that a stage takes in a packed word."""
    if stage.field:
        return stage.field[0] - stage.field[1] + 1
    if stage.codes:
        return max(stage.codes).bit_length()
    return stage.levels - 1 if stage.coding == "thermometer" else (stage.levels - 1).bit_length()


def packed_bits(adc: Adc) -> int:
    """The width of a packed word, without the flags that a mask removes."""
    return max(lowest + field_width(stage) for stage, lowest in zip(adc.columns, _lowest_bits(adc), strict=True))


def column_counts(adc: Adc) -> list[int]:
    """How many columns a capture may have, unless it holds packed words. The usual number comes first."""
    counts = [len(adc.columns), len(adc.stages), len(adc.blocks), packed_bits(adc)]
    return [count for count in dict.fromkeys(counts) if count > 1]


def _lowest_bits(adc: Adc) -> list[int]:
    """Where each stage begins in a packed word. By default the last stage is the lowest."""
    widths = [field_width(stage) for stage in adc.columns]
    return [stage.field[1] if stage.field else sum(widths[j + 1 :]) for j, stage in enumerate(adc.columns)]


def unpack(adc: Adc, words: Ints) -> list[Ints]:
    """The numbers reported for each of `adc.columns`, from words without flags and with their bits in order."""
    places = zip(adc.columns, _lowest_bits(adc), strict=True)
    return [bit_field(words, lowest, field_width(stage)) for stage, lowest in places]


def pack(adc: Adc, codes: Codes) -> Ints:
    """What a chip reports for these samples, as one packed word for each. Flag bits are 0."""
    fields = zip(reported_columns(adc, codes), _lowest_bits(adc), strict=True)
    words: Ints = np.sum([numbers << lowest for numbers, lowest in fields], axis=0)
    if adc.lsb_first:
        words = mirrored(words, packed_bits(adc))
    if adc.mask and not adc.columns[0].field:
        places = [bit for bit in range(adc.mask.bit_length()) if adc.mask >> bit & 1]
        words = np.sum([bit_field(words, bit, 1) << place for bit, place in enumerate(places)], axis=0)
    return words


def bit_field(words: Ints, lowest: int, width: int) -> Ints:
    """The `width` bits of each word that begin at bit `lowest`."""
    return (words >> lowest) & ((1 << width) - 1)


def gather(words: Ints, mask: int) -> Ints:
    """The bits under a mask, moved together."""
    binary = f"{mask:b}"
    gathered = np.zeros_like(words)
    for run in re.finditer("1+", binary):
        width = len(run[0])
        gathered = gathered << width | bit_field(words, len(binary) - run.end(), width)
    return gathered


def mirrored(words: Ints, width: int) -> Ints:
    """The words with their lowest `width` bits in reverse order."""
    result = words >> width
    for bit in range(width):
        result = result << 1 | bit_field(words, bit, 1)
    return result


def signed(words: Ints, width: int) -> Ints:
    """The words read as two's complement of `width` bits. Words that are wider or negative stay as they are."""
    return np.where(words >> (width - 1) == 1, words - (1 << width), words)


def from_gray(words: Ints) -> Ints:
    """Binary numbers from reflected Gray codes."""
    for shift in (1, 2, 4, 8, 16, 32):
        words = words ^ words >> shift
    return words
