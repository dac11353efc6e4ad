"""A capture's rows and columns, whatever held them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from labcal.arrays import Ints
from labcal.errors import InputError

MAX_COLUMNS = 512
MAX_SAMPLES = 50_000_000  # held in memory at once


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are counted from 0 here, and from 1 in messages."""

    source: str
    rows: int
    names: dict[int, str]  # of every column that holds anything; empty where there is no header
    read: Callable[[int, Ints | None], np.ndarray]  # a column's numbers, in all rows or in the given ones
    line: Callable[[int], str]  # where a row is in the file
    remarks: list[str] = field(default_factory=list)  # how it was read
    matrix: np.ndarray | None = None  # all columns at once, where that is at hand

    @classmethod
    def of_array(cls, source: str, array: np.ndarray, remarks: list[str], first_row: int = 0) -> "Table":
        def line(row: int) -> str:
            return f"row {first_row + row + 1}"

        if (fields := array.dtype.names) is not None:
            names = dict(enumerate(fields))
            return cls(source, len(array), names, lambda j, rows: _some(array[fields[j]], rows), line, remarks)
        names = dict.fromkeys(range(array.shape[1]), "")
        return cls(source, len(array), names, lambda j, rows: _some(array[:, j], rows), line, remarks, array)

    def only(self, kept: Ints) -> "Table":
        return replace(
            self,
            rows=len(kept),
            read=lambda column, rows: self.read(column, kept if rows is None else kept[rows]),
            line=lambda row: self.line(int(kept[row])),
            matrix=None,
        )

    def label(self, column: int) -> str:
        return f"{column + 1} ({self.names[column][:60]})" if self.names[column] else str(column + 1)

    def error(self, row: int, column: int, message: str) -> InputError:
        return InputError(f"{self.source}, {self.line(row)}, column {self.label(column)}: {message}")

    def is_text(self, column: int) -> bool:
        """Whether a column has no number at all in its first rows, like one of dates or labels."""
        for row in range(min(self.rows, 5)):
            with suppress(InputError):
                self.read(column, np.array([row]))
                return False
        return True

    def finite(self, column: int) -> np.ndarray:
        values = self.read(column, None)
        if values.dtype.kind == "f" and not (good := np.abs(values) < np.float64(1e100)).all():
            row = int(np.argmin(good))
            raise self.error(row, column, f"{values[row]} is not a sample. {DO_NOT_DROP}")
        return values


DO_NOT_DROP = (
    "Dropping the row would shift every later sample: mend it, capture again, or use --valid or --columns if it is "
    "not meant to be read."
)


def _some(values: np.ndarray, rows: Ints | None) -> np.ndarray:
    return values if rows is None else values[rows]


def check_size(source: str, rows: int, columns: int, most_rows: int = MAX_SAMPLES) -> None:
    if not rows or not columns:
        raise InputError(f"{source} holds no samples.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, past the limit of {MAX_COLUMNS}.")
    if rows > most_rows:
        raise InputError(f"{source} has {rows:,} samples, past the limit of {most_rows:,}. Split it.")
