"""Captures in text: CSV in all its dialects, LabVIEW, Vivado ILA and SignalTap."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from labcal.arrays import Ints
from labcal.config.text import decode
from labcal.errors import InputError
from labcal.formats.captures.cells import UNDEFINED, CellError, guess_radix, may_be_grouped, parse_column
from labcal.formats.captures.layout import Layout, Row, find_delimiter, find_layout, is_comment, split
from labcal.formats.captures.options import CaptureOptions, Delimiter
from labcal.formats.captures.table import DO_NOT_DROP, Table, check_size

MAX_TEXT_BYTES = 256 * 2**20
MAX_LINE = 2**16
_HEAD_LINES = 1000
_ENCODINGS = {"utf-8-sig": "UTF-8 with a BOM", "cp1252": "Windows-1252"}


def read_text_table(source: str, data: bytes, options: CaptureOptions) -> Table:
    try:
        text, encoding = decode(data, source)
    except InputError:
        raise InputError(
            f"{source} is neither text nor .npy, .xlsx or .mat. If it is bare binary words, say so with --raw, "
            "such as --raw u16le."
        ) from None
    text = text.rstrip("\x1a")  # the end-of-file mark of old DOS programs
    _check_lines(source, text)
    head = text.split("\n", _HEAD_LINES + (options.skip or 0))[: _HEAD_LINES + (options.skip or 0)]
    delimiter = options.delimiter or find_delimiter(head)
    rows = [split(line, delimiter) for line in head]
    layout = find_layout(source, rows, options)
    check_size(source, text.count("\n") + 1, layout.width)
    separated = f"{delimiter}-separated " * (layout.width > 1)
    remarks = [f"{layout.kind} {separated}text in {_ENCODINGS.get(encoding, encoding.upper())}".strip()]
    if layout.first:
        remarks.append(f"from line {layout.first + 1}")

    @cache
    def careful() -> Table:
        return grid_table(source, [split(line, delimiter) for line in text.split("\n")], layout, options, remarks)

    matrix = _quickly(text, [row for row in rows[layout.first :] if row], layout, delimiter, options)
    if matrix is None:
        return careful()
    names = dict(enumerate((layout.names + [""] * layout.width)[: layout.width]))
    return replace(Table.of_array(source, matrix, remarks), names=names, line=lambda row: careful().line(row))


def _check_lines(source: str, text: str) -> None:
    start = 0
    while len(text) - start > MAX_LINE:
        if not (following := text.rfind("\n", start, start + MAX_LINE + 1) + 1):
            line = text.count("\n", 0, start) + 1
            raise InputError(
                f"{source}, line {line}: longer than the limit of {MAX_LINE:,} characters. Write one sample a line."
            )
        start = following


def _quickly(
    text: str, head: list[Row], layout: Layout, delimiter: Delimiter, options: CaptureOptions
) -> np.ndarray | None:
    """A clean file of decimal numbers, through NumPy's parser. None leaves it to the careful reading."""
    if layout.kind or options.radix or options.decimal or not head or any(len(row) != layout.width for row in head):
        return None
    columns = list(zip(*head, strict=True))
    if any(guess_radix(column) != "dec" or may_be_grouped(column) is not None for column in columns):
        return None
    whole = all(re.fullmatch(r"-?[0-9]+", cell) for cell in head[0])
    small = whole and all(len(cell) == 1 for row in head for cell in row)
    separator = {"comma": ",", "semicolon": ";", "tab": "\t", "space": None}[delimiter]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # older NumPy only warns as it cuts 3.5 down to a whole number
            matrix = np.loadtxt(
                io.StringIO(text),
                np.uint8 if small else np.int64 if whole else np.float64,
                comments=None,
                delimiter=separator,
                skiprows=layout.first,
                ndmin=2,
            )
    except (ValueError, OverflowError, Warning):
        return None
    if layout.width == 1 and len(matrix) != text.rstrip().count("\n") + 1 - layout.first:
        return None  # it passed over empty lines, which here may be missing samples
    return matrix if matrix.shape[1] == layout.width else None


def grid_table(source: str, rows: Sequence[Row], layout: Layout, options: CaptureOptions, remarks: list[str]) -> Table:
    """Cells that are still text. Only the columns and rows that are asked for have to be numbers."""
    numbers = [n for n in range(layout.first, len(rows)) if rows[n] and not is_comment(rows[n])]
    for end in (0, -1):  # a logic analyser pads its window with rows of X
        while numbers and (cells := rows[numbers[end]][1:]) and all(map(UNDEFINED.fullmatch, cells)):
            numbers.pop(end)
    body = [rows[n] for n in numbers]
    check_size(source, len(body), layout.width)
    if empty := numbers[-1] - numbers[0] + 1 - len(numbers):
        remarks.append(f"{empty:,} empty or comment lines passed over")
    widest = max(layout.width, len(layout.names))
    for number, row in zip(numbers, body, strict=True):
        if len(row) > widest:
            raise InputError(
                f"{source}, line {number + 1}, column {widest + 1}: the row has {len(row)} cells where the others "
                f"have {layout.width}. Mend it, or say --delimiter if the cells were split wrongly."
            )

    def read(column: int, chosen: Ints | None) -> np.ndarray:
        places = range(len(body)) if chosen is None else chosen.tolist()
        cells = [body[place][column] if column < len(body[place]) else "" for place in places]
        radix = layout.radixes.get(column) or options.radix or guess_radix(cells)
        try:
            values = parse_column(cells, radix, options.decimal)
        except CellError as error:
            place = places[error.row]
            short = f"the row is cut short, or the cell is blank. {DO_NOT_DROP}" if column >= len(body[place]) else ""
            raise table.error(place, column, short or str(error)) from None
        remark = {"hex": "hexadecimal", "bin": "binary"}.get(
            radix, "decimal commas" if "," in "".join(cells[:99]) else ""
        )
        if remark and remark not in remarks:
            remarks.append(remark)
        return values

    used = [j for j in range(layout.width) if any(len(row) > j and row[j] for row in body)]
    if len(used) == 1 and empty and not options.skip_empty and np.ptp(np.diff(numbers)):
        gap = next((n for n in range(numbers[0], numbers[-1]) if not rows[n]), None)
        if gap is not None:
            raise InputError(
                f"{source}, line {gap + 1}, column {used[0] + 1}: an empty line in a single column may be a missing "
                "sample, and dropping it would shift every later one. If none is missing, say --skip-empty."
            )
    names = {j: layout.names[j] if j < len(layout.names) else "" for j in used}
    table = Table(source, len(body), names, read, lambda row: f"line {numbers[row] + 1}", remarks)
    return table
