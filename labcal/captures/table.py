"""A capture as rows and columns of numbers. Every format makes a `Table`, and all later steps work on it."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from labcal.arrays import Floats, Ints
from labcal.captures.options import WORD_BITS
from labcal.errors import InputError

MAX_COLUMNS = 512
MAX_SAMPLES = 50_000_000  # held in memory at once

JUDGED_ROWS = 4096  # enough to learn what kind of signal a column holds

LARGEST_VALUE = np.float64(1e100)  # its square, summed over any record, is still finite
MOST_LISTED = 24  # names in a message

_LONGEST_NAME = 60  # characters of a column's name in a message
_FEW_ROWS = 8  # enough to tell text from numbers
_MOST_STAGE_ROWS = 64  # an array with no more rows than this, and more columns, has a row for each stage or bit
_BUS = re.compile(r"[\[<(](\d{1,3})(?::|\.\.| downto )(\d{1,3})[\]>)]$")


@dataclass
class Notes:
    """What is learnt while a capture is read.

    Attributes
    ----------
    remarks : list of str
        The parts of the line that says how the capture was read.
    warnings : list of str
        Sentences without their full stop.
    used : set of str
        The options that had an effect. The user is warned about any other that was given.
    has_hex_words : bool
        The samples are one column of text, whose digits showed it to be hexadecimal.
    """

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    has_hex_words: bool = False

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def copy(self) -> "Notes":
        return Notes([*self.remarks], [*self.warnings], {*self.used})


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers that are parsed only when they are asked for. They count from 0 here, and from 1 in messages.

    Attributes
    ----------
    source : str
        What messages call the capture.
    names : dict
        The header of each column that holds anything; an empty string where there is none.
    read : callable
        Gives a column's numbers, in all rows (None) or in the given rows, which are in rising order.
    line : callable
        Says where a row is in the file, such as "line 7".
    matrix : ndarray or None
        All columns at once, where the format has them so.
    blank : tuple of str
        The labels of columns that have a header and nothing below it.
    cell_bits : callable
        Gives a column's width in bits, where its digits show it.
    """

    source: str
    rows: int
    names: dict[int, str]
    read: Callable[[int, Ints | None], np.ndarray]
    line: Callable[[int], str]
    notes: Notes
    matrix: np.ndarray | None = None
    blank: tuple[str, ...] = ()
    cell_bits: Callable[[int], int | None] = lambda column: None

    @classmethod
    def of_array(cls, source: str, array: np.ndarray, notes: Notes, first_row: int = 0) -> "Table":
        """From a vector, a matrix with a row per sample, or records with named fields."""
        if array.dtype.names is not None:
            return cls.of_columns(source, [(name, array[name]) for name in array.dtype.names], notes, first_row)
        matrix = array[:, None] if array.ndim == 1 else array
        table = cls.of_columns(source, [("", column) for column in matrix.T], notes, first_row)
        return replace(table, matrix=matrix)

    @classmethod
    def of_columns(
        cls, source: str, columns: Sequence[tuple[str, np.ndarray]], notes: Notes, first_row: int = 0
    ) -> "Table":
        """From (name, values) of equally long columns."""
        return cls(
            source,
            rows=len(columns[0][1]),
            names={j: name for j, (name, _) in enumerate(columns)},
            read=lambda column, rows: some(columns[column][1], rows),
            line=lambda row: f"row {first_row + row + 1}",
            notes=notes,
        )

    def only(self, kept: Ints) -> "Table":
        """The table with only these rows, which may repeat."""
        return replace(
            self,
            rows=len(kept),
            read=lambda column, rows: self.read(column, some(kept, rows)),
            line=lambda row: self.line(int(kept[row])),
            matrix=None,
        )

    def with_columns(self, changed: Mapping[int, np.ndarray]) -> "Table":
        """The table with other values in some columns."""

        def read(column: int, rows: Ints | None) -> np.ndarray:
            if column in changed:
                return some(changed[column], rows)
            return self.read(column, rows)

        return replace(self, read=read, matrix=None)

    def with_notes(self, notes: Notes) -> "Table":
        return replace(self, notes=notes)

    def label(self, column: int) -> str:
        return column_label(column, self.names[column])

    def labels(self, columns: Sequence[int]) -> str:
        return ", ".join(map(self.label, columns[:MOST_LISTED]))

    def error(self, row: int, column: int, message: str) -> InputError:
        return InputError(f"{self.source}, {self.line(row)}, column {self.label(column)}: {message}")

    def head(self, column: int, rows: int) -> np.ndarray:
        return self.read(column, np.arange(min(self.rows, rows)))

    def middle(self, rows: int = JUDGED_ROWS) -> "Table":
        """Up to this many rows from the middle, away from whatever spoils a record's ends."""
        if self.rows > _FEW_ROWS:
            rows = min(rows, self.rows - 1)  # the last may be short
        first = max((self.rows - rows) // 2, 0)
        return self.only(np.arange(first, min(first + rows, self.rows)))

    def side_by_side(self, columns: Sequence[int]) -> Floats:
        """These columns as one matrix."""
        return np.column_stack([self.finite(column) for column in columns]).astype(np.float64)

    def named_bits(self, column: int) -> int | None:
        """A column's width from a name such as data[17:0]."""
        bus = _BUS.search(self.names[column])
        return abs(int(bus[1]) - int(bus[2])) + 1 if bus else None

    def bus_bits(self, column: int) -> int | None:
        """A column's width from its name or from the array's type; None if it is wider than any sample."""
        dtype = self.head(column, 1).dtype
        width = self.named_bits(column) or (8 * dtype.itemsize if dtype.kind in "iu" else None)
        return width if width and width <= WORD_BITS else None

    def is_text(self, column: int) -> bool:
        """Whether a column begins with no number at all, as dates and labels do."""
        for row in range(min(self.rows, _FEW_ROWS)):
            with suppress(InputError):
                self.read(column, np.array([row]))
                return False
        return True

    def finite(self, column: int) -> np.ndarray:
        """A column's numbers. NaN, infinity and cells that are too wide for a sample are refused."""
        values = self.read(column, None)
        if values.dtype.kind == "O":  # Python's integers, for cells of over 63 bits
            row = int(np.argmax(np.abs(values)))
            advice = about_a_bad_row(row, self.rows)
            raise self.error(row, column, f"{values[row]:#x} is too wide for one sample. {advice}")
        if values.dtype.kind == "f" and not (good := np.abs(values) < LARGEST_VALUE).all():
            row = int(np.argmin(good))
            raise self.error(row, column, f"{values[row]} is not a sample. {about_a_bad_row(row, self.rows)}")
        return values

    def whole(self, column: int) -> np.ndarray:
        """A column as integers, of its own type if it has one."""
        values = self.finite(column)
        if values.dtype.kind != "f":
            return values
        if (bad := (values != np.floor(values)) | (np.abs(values) > np.float64(2**53))).any():
            row = int(np.argmax(bad))
            advice = "Check --columns and --decimal; for bits that are voltages, give --threshold."
            raise self.error(row, column, f"{values[row]} is not a whole code. {advice}")
        return values.astype(np.int64)


def about_a_bad_row(row: int, rows: int) -> str:
    """Why a row that cannot be read is not simply dropped, and what to do."""
    if row == rows - 1:
        return "It is the last row, so the file may have been cut: copy it again, or delete that row."
    if row == 0:
        return "Correct it, or say --skip if the samples begin further down."
    return (
        "Dropping the row would shift every later sample: correct it, capture again, or use --valid or --columns if it "
        "is not meant to be read."
    )


def column_label(column: int, name: str) -> str:
    return f"{column + 1} ({name[:_LONGEST_NAME]})" if name else str(column + 1)


def some(values: np.ndarray, rows: Ints | None) -> np.ndarray:
    return values if rows is None else values[rows]


def table_shape(source: object, shape: tuple[int, ...]) -> tuple[int, int, bool]:
    """An array's samples and columns, and whether its samples run along its second axis."""
    if not 1 <= len(shape) <= 2:
        raise InputError(f"{source} has shape {shape}. A capture is one row per sample and one column per stage.")
    rows, columns = (*shape, 1)[:2]
    if rows <= _MOST_STAGE_ROWS < columns:
        return columns, rows, True
    return rows, columns, False


def check_size(source: str, rows: int, columns: int, most_rows: int = MAX_SAMPLES) -> None:
    """Refuse a table that is empty or past the limits, before it is loaded."""
    if not rows or not columns:
        raise InputError(f"{source} holds no samples.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, past the limit of {MAX_COLUMNS}.")
    if rows > most_rows:
        raise InputError(f"{source} has {rows:,} samples, past the limit of {most_rows:,}. Split it.")
