"""Captures in binary files: .npy, bare words and .xlsx. Nothing here is ever unpickled."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labcal.config.model import suggestion
from labcal.errors import InputError
from labcal.formats.captures.layout import Row, find_layout, trimmed
from labcal.formats.captures.options import RAW_WORD, CaptureOptions
from labcal.formats.captures.table import MAX_COLUMNS, Table, check_size
from labcal.formats.captures.text import grid_table

MAX_STREAMED_SAMPLES = 2_000_000_000
MAX_UNPACKED_BYTES = 512 * 2**20  # of a workbook or a .mat variable
_WORKBOOK_ROWS = 2**20


@contextmanager
def damage_reported(source: object, kind: str) -> Iterator[None]:
    """The libraries raise whatever their parsers happen to meet in a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source} is a damaged {kind} file ({str(error)[:80]}). Save it again.") from error


def as_rows(source: str, shape: tuple[int, ...]) -> tuple[int, int, bool]:
    """Rows, columns, and whether the array has its samples along the other axis."""
    if not 1 <= len(shape) <= 2:
        raise InputError(f"{source} has shape {shape}. A capture is one row per sample and one column per stage.")
    rows, columns = (*shape, 1)[:2]
    return (columns, rows, True) if rows <= 64 < columns else (rows, columns, False)


@dataclass(frozen=True)
class ArrayFile:
    """An array on disk, read a slice at a time. Mapping it instead would count against the memory in use."""

    path: Path
    offset: int
    dtype: np.dtype
    rows: int
    columns: int
    by_column: bool
    remark: str

    def table(self, start: int, stop: int) -> Table:
        count = min(stop, self.rows) - start
        check_size(str(self.path), count, self.columns)
        with damage_reported(self.path, "array"), self.path.open("rb") as stream:

            def read(first: int, items: int) -> np.ndarray:
                stream.seek(self.offset + first * self.dtype.itemsize)
                return np.fromfile(stream, self.dtype, items).reshape(items)

            if self.dtype.names:
                array = read(start, count)
            elif self.by_column:
                array = np.column_stack([read(j * self.rows + start, count) for j in range(self.columns)])
            else:
                array = read(start * self.columns, count * self.columns).reshape(count, self.columns)
        return Table.of_array(str(self.path), array, [self.remark], start)


def open_npy(path: Path) -> ArrayFile:
    with damage_reported(path, ".npy"), path.open("rb") as stream:
        version = np.lib.format.read_magic(stream)
        reader = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = reader(stream)
        offset = stream.tell()
    parts = [dtype[name] for name in dtype.names] if dtype.names and len(shape) == 1 else [dtype]
    if any(part.kind not in "buif" for part in parts):
        raise InputError(f"{path} holds {str(dtype)[:40]}, not plain numbers. Save integers or floats.")
    rows, columns, transposed = as_rows(str(path), shape)
    check_size(str(path), max(rows, 0), max(columns, 0), MAX_STREAMED_SAMPLES)
    if path.stat().st_size - offset < rows * columns * dtype.itemsize:
        raise InputError(f"{path} is cut short: its header promises {rows:,} samples. Save or copy it again.")
    remark = f".npy of {'records' if dtype.names else dtype.name}" + ", transposed" * transposed
    return ArrayFile(path, offset, dtype, rows, columns, fortran != transposed, remark)


def open_raw(path: Path, word: str, stages: int, packed_bits: int) -> ArrayFile:
    """Words too narrow for a whole sample hold one stage each."""
    match = RAW_WORD.fullmatch(word)
    assert match is not None
    dtype = np.dtype(f"{'>' if match[3] == 'be' else '<'}{match[1]}{int(match[2]) // 8}")
    columns = stages if int(match[2]) < packed_bits else 1
    rows, rest = divmod(path.stat().st_size, columns * dtype.itemsize)
    check_size(str(path), rows, columns, MAX_STREAMED_SAMPLES)
    if rest:
        raise InputError(f"{path} ends {rest} bytes into sample {rows + 1:,}. Check --raw {word}, or capture again.")
    return ArrayFile(path, 0, dtype, rows, columns, False, f"raw {word} words")


def choose_part(path: Path, what: str, names: list[str], wanted: str | None) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError(f"{path} holds no {what} that is a plain table of numbers. Save the samples as one.")
    if wanted is not None:
        raise InputError(f"{path} has no {what} {wanted!r}; {suggestion(wanted, names)}")
    raise InputError(f"{path} has several {what}s: {', '.join(names[:20])}. Choose one with --{what}.")


def read_workbook(path: Path, options: CaptureOptions) -> Table:
    import openpyxl

    with damage_reported(path, ".xlsx"), path.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(f"{path} is an archive but not a workbook. Unpack it, or save one array as .npy.")
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"{path} unpacks past the limit of {MAX_UNPACKED_BYTES:,} bytes. Save it as CSV.")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the stated ones are often wrong
        filled = [
            sheet.title
            for sheet in book.worksheets
            if any(str(value)[:1].isdigit() for row in sheet.iter_rows(max_row=1000, values_only=True) for value in row)
        ]
        name = choose_part(path, "sheet", filled, options.sheet)
        rows: list[Row] = []
        for values in book[name].iter_rows(values_only=True):
            rows.append(trimmed(["" if value is None else str(value).strip() for value in values[: MAX_COLUMNS + 1]]))
            check_size(str(path), len(rows), 1, _WORKBOOK_ROWS)
    layout = find_layout(str(path), rows[: 1000 + (options.skip or 0)], options)
    return grid_table(str(path), rows, layout, options, [f"sheet {name!r} from line {layout.first + 1}"])
