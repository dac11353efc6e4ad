"""Rows that hold several samples ("lanes"): side by side in one wide cell, as an FPGA gives them, or in columns.

A row is split only if the option `lanes` says so, if its lanes make one tone when they are read in turn, or if its
cells are too wide to be single samples.
"""

from dataclasses import dataclass, replace

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.wiring import packed_bits
from labcal.analysis.sine import fit_sine
from labcal.arrays import Ints
from labcal.captures.options import LANES, WORD_BITS, CaptureOptions
from labcal.captures.table import Table, check_size

_USUAL_WIDTHS = (8, 10, 12, 14, 16, 18, 20, 24, 32)
_NARROWEST_CELL = 24  # bits: a narrower cell of unknown width is a single sample
_FEWEST_SAMPLES = 64  # fewer fit a sine by chance
_CLEAN_SINE = 0.3  # impurity: a wrong split or order gives about 1, and packed redundant stages up to 0.2
_FEWEST_COLUMNS = 4  # fewer are the channels of an instrument


@dataclass(frozen=True)
class _Split:
    """One way to cut a cell into samples."""

    lanes: int
    lane_bits: int
    low_first: bool

    def samples(self, cells: np.ndarray) -> Ints:
        """One row for each cell, and one column for each lane."""
        cell_bits = self.lanes * self.lane_bits
        if cells.dtype.kind != "O":
            cells = cells.astype(object if cell_bits > 64 else np.int64)
        lowest_bits = range(0, cell_bits, self.lane_bits)
        lanes = [(cells >> lowest & (1 << self.lane_bits) - 1).astype(np.int64) for lowest in lowest_bits]
        return np.column_stack(lanes if self.low_first else lanes[::-1])


def split_wide_cells(table: Table, column: int, adc: Adc | None, options: CaptureOptions) -> Table | None:
    """A table with one row for each sample; None if each cell is one sample already."""
    split = _stated_split(table, column, options.lanes) if options.lanes else _found_split(table, column, adc, options)
    if split is None:
        return None
    check_size(table.source, table.rows * split.lanes, 1)
    first = "lowest" if split.low_first else "highest"
    table.notes.remark(f"{split.lanes} samples of {split.lane_bits} bits in each cell, the {first} first")
    samples = split.samples(_cells(table, column)).ravel()
    return _one_column(table, samples, split.lanes, f"[{split.lane_bits - 1}:0]")


def _cells(table: Table, column: int) -> np.ndarray:
    cells = table.read(column, None)
    return table.whole(column) if cells.dtype.kind == "f" else cells


def _stated_split(table: Table, column: int, lanes: str) -> _Split:
    stated = LANES.fullmatch(lanes)
    assert stated is not None
    split = _Split(int(stated["count"]), int(stated["bits"]), low_first=stated["order"] == "le")
    cells, bits = _cells(table, column), split.lanes * split.lane_bits
    if int(cells.max()).bit_length() > bits:
        row = int(np.argmax(cells))
        raise table.error(row, column, f"{cells[row]:#x} has more than {bits} bits. Check --lanes and --radix.")
    table.notes.used.add("lanes")
    return split


def _found_split(table: Table, column: int, adc: Adc | None, options: CaptureOptions) -> _Split | None:
    cells = table.middle(256).read(column, None)
    if cells.dtype.kind not in "iuO":
        return None
    used_bits = int(np.abs(cells).max()).bit_length()
    splits = _possible_splits(table.named_bits(column) or table.cell_bits(column), used_bits, adc, options)
    if not splits:
        return None
    mask = (adc.mask or (1 << packed_bits(adc)) - 1) if adc else options.mask
    impurities = {split: _impurity_of_words(split.samples(cells), mask) for split in splits}
    if clean := [split for split in splits if impurities[split] < _CLEAN_SINE]:
        # Two lanes taken as one also make a tone: that of the higher lane.
        split = min(clean, key=lambda split: (split.lane_bits, impurities[split]))
    elif not _are_too_wide(cells):
        return None
    elif adc or options.bits or options.mask:
        split = splits[0]
        table.notes.warnings.append(
            "The signal is not a tone, so it does not confirm how the wide cells were split. State it with --lanes"
        )
    else:
        width = splits[0].lanes * splits[0].lane_bits
        raise table.error(0, column, f"cells of {width} bits hold several samples. Give --lanes, --bits or --adc.")
    table.notes.used.add("lsb_first")
    return split


def join_columns(table: Table, columns: list[int]) -> Table | None:
    """A table with one row for each sample; None unless the columns, read from left to right, make one tone."""
    if len(columns) < _FEWEST_COLUMNS:
        return None
    lanes = table.middle().side_by_side(columns)
    impurity = _impurity(lanes)
    if not impurity < _CLEAN_SINE or impurity > 2 * fit_sine(lanes[:, 0]).impurity:
        return None
    check_size(table.source, table.rows * len(columns), 1)
    table.notes.remark(f"{len(columns)} samples in each row")
    full_rows = table.only(np.arange(table.rows - 1))
    samples = np.column_stack([full_rows.finite(column) for column in columns]).ravel()
    return _one_column(table, np.concatenate([samples, *_last_row(table, columns)]), len(columns), "")


def _are_too_wide(cells: np.ndarray) -> bool:
    """Whether the cells cannot be single samples. One such cell alone is a damaged one."""
    return cells.dtype.kind == "O" and int(np.count_nonzero(np.abs(cells) >> WORD_BITS)) > 1


def _last_row(table: Table, columns: list[int]) -> list[np.ndarray]:
    """A list that was wrapped into rows may end in the middle of its last row."""
    row = table.only(np.array([table.rows - 1]))
    filled = [column for column in columns if not row.is_text(column)]
    return [row.finite(column) for column in columns[: len(filled)]]


def _possible_splits(stated_bits: int | None, used_bits: int, adc: Adc | None, options: CaptureOptions) -> list[_Split]:
    """The likeliest come first: lanes of whole bytes, with the earliest sample in the lowest bits."""
    mask = adc.mask if adc else options.mask
    sample_bits = max(packed_bits(adc) if adc else options.bits or 0, (mask or 0).bit_length())
    widths = {width for width in (*_USUAL_WIDTHS, sample_bits) if width >= max(sample_bits, min(_USUAL_WIDTHS))}
    orders = (True,) if options.lsb_first else (True, False)
    splits = []
    for width in sorted(widths, key=lambda width: (width % 8 > 0, width)):
        if stated_bits and stated_bits % width < 4:  # the top hexadecimal digit may be partly empty
            lanes = stated_bits // width
        elif used_bits >= _NARROWEST_CELL and not stated_bits:
            lanes = -(-used_bits // width)
        else:
            continue
        if lanes > 1 and width < used_bits <= lanes * width:
            splits += [_Split(lanes, width, low_first) for low_first in orders]
    return splits


def _impurity_of_words(lanes: Ints, mask: int | None) -> float:
    """The same as `_impurity`, for words that may be in two's complement."""
    if mask:
        lanes = lanes & mask
    sign_bit = 1 << max(int(lanes.max()).bit_length() - 1, 0)
    return min(_impurity(words.astype(np.float64)) for words in (lanes, lanes ^ sign_bit))


def _impurity(lanes: np.ndarray) -> float:
    """How far the lanes, read in turn, are from one sine. Infinite if a lane does not carry the signal.

    A header, a counter or a reference voltage beside the samples would otherwise pass for a tone at half the rate.
    """
    if lanes.size < _FEWEST_SAMPLES or lanes.std(axis=0).min() < lanes.std() / 2:
        return float("inf")
    return fit_sine(lanes.ravel()[:4096]).impurity


def _one_column(table: Table, samples: np.ndarray, lanes: int, name: str) -> Table:
    joined = Table.of_columns(table.source, [(name, samples)], table.notes)
    return replace(joined, line=lambda row: f"{table.line(row // lanes)}, sample {row % lanes + 1}")
