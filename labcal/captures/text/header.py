"""Splitting lines into cells, and telling the rows of samples from the lines around them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from labcal.captures.format import CaptureFile
from labcal.captures.options import Delimiter, Radix
from labcal.captures.table import LARGEST_VALUE, check_size
from labcal.captures.text.numbers import DECIMAL, STAMP, is_decimal, is_rising, is_word, plain_decimal
from labcal.errors import InputError

Row = list[str]
SEPARATORS: dict[Delimiter, str] = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}
COMMENT_SIGNS = "#/%; "

_COMMENT = re.compile(r"#|//|%|; +[A-Za-z]")
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]|#N[VDB]|#{3,}")  # #N/A is a damaged sample, not a comment
_QUOTED = re.compile(r'"[^"]*"')
_NO_BREAK_SPACE = "\u00a0"
_BODY_LINES = 200  # enough to learn what a row of samples looks like

_T = TypeVar("_T")

_DAMAGED = re.compile(r"(?i)[-+]?(nan|inf(inity)?)|n/?a|null|none|#.*|[-?]+|[-+]?\d[\w.,]*")
_LABEL = re.compile(r"\D*[^\W\d]\D*")  # letters, and no digit
_RULER = re.compile(r"[-=]+")
_LONG_RULER = re.compile(r"[-=]{3,}")  # a single dash stands for a missing value
_TALLY = re.compile(r"[0-9,.]+ [a-zA-Z]*[g-zG-Z][a-zA-Z]{3}.*")  # such as `1024 samples`
_NUMBER_START = re.compile(r"[-+−.,]?\d")
_SEVERAL_ROWS = 8  # fewer do not show what length the words have
_LIKELY_COUNT = 3  # columns: a row such as 0,1,2 is a likely sample, and a longer count is not
_SINE_ROWS = 30  # fewer do not show which value should come before them
_SIGMAS = 5  # a true sample is further from its prediction in less than one file in a million
_PRINTED = 1e-4  # of the range: what printing with few digits leaves of a perfect sine

HEAD_LINES = 1000  # the first sample lies within them

_VIVADO_RADIX: dict[str, Radix] = {"HEX": "hex", "BINARY": "bin", "UNSIGNED": "dec", "SIGNED": "dec"}
_UNIT = re.compile(
    r"(?i)|[-=]+|1|\(.*\)|\[.*\]|[fpnuµmk]?(s|v|a|hz)|(milli|micro|nano)?(sec(ond)?|volt|ampere)s?"
    r"|sequence|lsbs?|codes?|counts?|bits?|samples?|a\.?u\.?|none|dec|hex|bin|raw|adu"
)


def split(line: str, delimiter: Delimiter) -> Row:
    """A line's cells without their padding, their quotes, or the empty ones at its end."""
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=SEPARATORS[delimiter], skipinitialspace=True))
        except csv.Error:
            cells = [line]
    elif delimiter == "space":
        cells = line.split()
    else:
        cells = line.split(SEPARATORS[delimiter])
    return trimmed([cell.strip() for cell in cells])


def trimmed(cells: Row) -> Row:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(row: Row) -> bool:
    return bool(row and (row[0] == ";" or _COMMENT.match(row[0])) and not _SPREADSHEET_ERROR.fullmatch(row[0]))


def is_content(row: Row) -> bool:
    return bool(row) and not is_comment(row)


def body_of(content: Sequence[_T]) -> Sequence[_T]:
    """The last of a file's first lines, which are past any preamble."""
    return content[-min(len(content) // 2 + 1, _BODY_LINES) :]


def find_delimiter(lines: Sequence[str]) -> Delimiter:
    """What separates the cells in a file's first `lines`. A comma is tried last, since it may be a decimal sign."""
    content = [line for line in lines if line.strip(" \t,;") and not _COMMENT.match(line.lstrip())]
    body = [_QUOTED.sub("cell", line) for line in body_of(content)]
    if _in_most(";", body):
        return "semicolon"
    if _in_most("\t", [line.rstrip() for line in body]):
        tabs_only_pad = all(",\t" in line for line in body)
        return "comma" if tabs_only_pad else "tab"
    if _in_most(",", body) and not _commas_are_decimal(body):
        return "comma"
    if _spaces_group_thousands(body):
        return "tab"  # which leaves each line whole
    is_one_column = bool(body) and len(body[-1].split()) == 1
    return (is_one_column and _delimiter_before_notes(content, body)) or "space"


def _delimiter_before_notes(lines: Sequence[str], body: Sequence[str]) -> Delimiter | None:
    """In a single column, only the lines with a note beside their value have a delimiter."""
    for name, sign in SEPARATORS.items():
        with_a_note = re.compile(rf"{DECIMAL.pattern}{sign}({sign}|[^\W\d])")
        if name != "space" and not _in_most(sign, body) and any(map(with_a_note.match, lines)):
            return name
    return None


def _in_most(sign: str, lines: Sequence[str]) -> bool:
    return sum(sign in line for line in lines) > len(lines) / 2


def _spaces_group_thousands(lines: Sequence[str]) -> bool:
    """Whether each line is one value, written as 12 345 with a no-break space."""
    spaced = [line.strip() for line in lines if len(line.split()) > 1]
    return bool(spaced) and all(_NO_BREAK_SPACE in line and is_decimal(line) for line in spaced)


def _commas_are_decimal(lines: Sequence[str]) -> bool:
    """Whether commas are decimal signs: as in `3,0 4,0`, or because what follows them is not a number by itself."""
    cells = [cell for line in lines for cell in line.split()]
    if not all(DECIMAL.fullmatch(cell) and cell.strip(",") == cell for cell in cells):
        return False
    fractions = [cell.partition(",")[2] for cell in cells]
    several_a_line = len(lines[-1].split()) > 1
    leading_zeros = any(re.match(r"0[0-9]", fraction) for fraction in fractions)
    exponents = any("e" in fraction.lower() for fraction in fractions)
    return several_a_line or leading_zeros or exponents or set(fractions) == {"0"}


class HeaderOrSample(InputError):
    """A first row such as 0, 1, 2, 3 may number the columns."""

    def __init__(self, source: str, row: Row, lines_above: int) -> None:
        super().__init__(
            f"{source}, line {lines_above + 1}: {' '.join(row)} could be a header or a sample. Say --skip "
            f"{lines_above + 1} if it is a header, or --skip {lines_above} if it is a sample."
        )
        self.lines_above = lines_above


class SampleShape:
    """What the rows of samples look like.

    Parameters
    ----------
    body : sequence of rows
        Some that are well past the preamble.
    delimiter : str or None
        At which the lines were split; None for cells that did not come from splitting a line.
    """

    def __init__(self, body: Sequence[Row], delimiter: Delimiter | None) -> None:
        self._delimiter = delimiter
        widths = Counter(map(len, body))
        self.width = max(widths, key=lambda width: (widths[width], width))
        self._body = body
        columns = [[row[j] for row in body if len(row) > j] for j in range(self.width)]
        self._numeric = [j for j, cells in enumerate(columns) if sum(map(is_word, cells)) > len(body) / 2]
        self._hexadecimal = [j for j in self._numeric if not all(map(is_decimal, columns[j][1:] or columns[j]))]
        self._timed = self.width > 1 and is_rising(columns[0])

    def has_note(self, row: Row) -> bool:
        """Whether a row is a sample with a note to its right, as people add them in a spreadsheet.

        Anything after an empty cell is a note. In text, a number right beside the samples is not, since the line may
        have been split wrongly.
        """
        if len(row) <= self.width or self._delimiter == "space":
            return False
        beside = row[self.width]
        is_sample = all(_is_number_or_damaged(row[j]) for j in self._numeric)
        return not beside or (is_sample and (self._delimiter is None or not _is_number_or_damaged(beside)))

    def likeness(self, row: Row) -> float:
        """The share of a row's cells that look like those of the samples."""
        if self.has_note(row):
            row = row[: self.width]
        cells = {j: row[j] for j in self._numeric if j < len(row) and row[j]}
        if not cells or self._is_heading(row, cells):
            return 0
        like = [self._could_be_sample(j, cell) for j, cell in cells.items()]
        cut_short = like[0] and all(is_word(cell) for cell in row if cell)
        if len(row) != self.width and not cut_short:
            return 0
        return sum(like) / len(like)

    def is_closing(self, row: Row) -> bool:
        """Whether a line below the samples only ends the file, such as `End`, `done` or `];`."""
        text = " ".join(row).strip()
        if _LONG_RULER.fullmatch(text) or (self.width == 1 and _TALLY.fullmatch(text)):
            return True
        return not _NUMBER_START.match(text) and self.likeness(row) < 1 / 2

    def _could_be_sample(self, column: int, cell: str) -> bool:
        if is_decimal(cell) or _DAMAGED.fullmatch(cell):
            return True
        return is_word(cell) and (column in self._hexadecimal or cell[0] in "xX")

    def _is_heading(self, row: Row, cells: dict[int, str]) -> bool:
        if all(cell.isalpha() and cell[0] in "xX" for cell in cells.values()):
            return True  # a name such as `x`, or a logic analyser's row of X
        if self._timed and _LABEL.fullmatch(row[0]) and not _DAMAGED.fullmatch(row[0]):
            return True  # a word where the time belongs: `x-axis,1,2`, `s,-` or `Record Length,1000`
        return len(cells) == 1 and self._is_hexadecimal_name(*next(iter(cells.items())))

    def _is_hexadecimal_name(self, column: int, cell: str) -> bool:
        """Whether a cell such as `adc` or `d0` is a header, because the words below it have another length."""
        if not (cell[0].isalpha() and is_word(cell) and len(self._body) > _SEVERAL_ROWS):
            return False
        lengths = {len(row[column]) for row in self._body[1:-1] if len(row) > column}
        return len(cell) not in lengths and (len(lengths) == 1 or cell.lower() == "adc")


def _first_sample(source: str, rows: Sequence[Row], start: int, shape: SampleShape) -> int:
    """The index of the first row, from `start` on, that looks more like the samples than not."""
    content = [index for index in range(start, len(rows)) if is_content(rows[index])]
    for place, index in enumerate(content):
        row = rows[index]
        if place and all(_RULER.fullmatch(cell) or _is_name(cell) for cell in row):
            continue  # under a header, dashes are a rule or stand for no unit
        share = shape.likeness(row)
        if share < 1 / 2:
            continue
        after = [rows[later] for later in content[place + 1 :]]
        # A row that is half numbers is a damaged sample if samples follow it, and a setting if a header does.
        if share > 1 / 2 or (after and shape.likeness(after[0]) > 1 / 2):
            samples = [later for later in after if not shape.is_closing(later)]
            return index + 1 if _is_numbered_header(source, index, row, samples) else index
    raise InputError(f"{source} holds no rows of numbers near its top. Is it a capture? Try --delimiter or --skip.")


def _is_number_or_damaged(cell: str) -> bool:
    return not cell or is_word(cell) or _DAMAGED.fullmatch(cell) is not None


def _is_name(cell: str) -> bool:
    return bool(_LABEL.fullmatch(cell)) and not is_word(cell) and not _DAMAGED.fullmatch(cell)


def _is_numbered_header(source: str, index: int, row: Row, after: list[Row]) -> bool:
    """Whether a row such as 0, 1, 2 … numbers the columns, as pandas does. Refuses if it could also be a sample."""
    if not after:
        return False
    from_zero = [str(j) for j in range(len(row))]
    from_one = [str(j + 1) for j in range(len(row))]
    if row == ["", *from_zero[:-1]] and after[-1][0]:
        return True  # pandas, with its index
    if row == ["0"]:
        doubtful = not _zero_could_lead(after)
    elif row in (from_zero, from_one):
        whole_numbers = all(cell.lstrip("-").isdigit() or STAMP.fullmatch(cell) for cell in after[-1])
        if not whole_numbers and len(row) > 2:
            return True  # the samples are written in another style
        doubtful = len(row) > _LIKELY_COUNT
    else:
        doubtful = False
    if doubtful:
        raise HeaderOrSample(source, row, index)
    return False


def _zero_could_lead(after: list[Row]) -> bool:
    """Whether a lone 0 fits the values that follow it, as the first sample of a sine or a ramp would."""
    cells = [plain_decimal(row[0]) for row in after if len(row) == 1]
    if len(cells) < _SINE_ROWS or cells[0] == "0":  # a header is not written twice
        return True
    if not all(DECIMAL.fullmatch(cell) for cell in cells):
        return "0" in cells
    values = np.array(cells, dtype=np.float64).clip(-LARGEST_VALUE, LARGEST_VALUE)
    # A sine's sample follows from the next two.
    later = np.column_stack([values[1:-1], values[2:], np.ones(len(values) - 2)])
    fit = np.linalg.lstsq(later, values[:-2])[0]
    span = float(np.ptp(values))
    scatter = float(np.std(later @ fit - values[:-2])) + _PRINTED * span
    expected = fit @ [*values[:2], 1]
    reaches_zero = values.min() <= span / 100
    return bool(abs(expected) <= _SIGMAS * scatter and reaches_zero)


@dataclass(frozen=True)
class Header:
    """What a file's first rows say about its samples."""

    first: int  # the index of the first sample's row
    shape: SampleShape
    names: Row
    radixes: dict[int, Radix]  # of the columns for which the file states one
    writer: str  # the program that wrote the file, if that can be seen

    @property
    def width(self) -> int:
        return self.shape.width


def find_header(file: CaptureFile, rows: Sequence[Row], skip: int | None, delimiter: Delimiter | None) -> Header:
    """Where the samples begin among a file's first `rows`, and what stands above them.

    `skip` is the number of rows above the first sample, if the user has given it.
    """
    source = str(file)
    writer, start = _data_section(rows)
    content = [row for row in rows[max(start, skip or 0) :] if is_content(row)]
    if not content:
        raise InputError(f"{source} holds no samples.")
    shape = SampleShape(body_of(content), delimiter)
    check_size(source, len(content), shape.width)
    first = _first_sample(source, rows, start, shape) if skip is None else skip
    if skip is None:
        _account_for_preamble(file, rows[: first + 1], shape)
    above = [row for row in rows[start:first] if row]
    if above and len(above[-1]) > shape.width and (not above[-1][shape.width] or shape.has_note(rows[first])):
        above[-1] = above[-1][: shape.width]  # the notes reach up beside the header
    radixes: dict[int, Radix] = {}
    if above and above[-1][0].lower().startswith("radix") and len(above[-1]) == shape.width:
        writer, radixes = "Vivado ILA", _stated_radixes(source, above.pop())
    names = _names(above, shape.width, may_be_longer=bool(writer))
    if names[:1] == ["x-axis"]:
        writer = "Keysight"
    return Header(first, shape, names, radixes, writer)


def _account_for_preamble(file: CaptureFile, rows: Sequence[Row], shape: SampleShape) -> None:
    """Do not leave out a row that may be a sample, or take one that may not be, without saying so.

    `rows` end with the first sample.
    """
    *preamble, first = rows
    has_header = any(len(row) >= len(first) for row in preamble[-1:])
    if shape.width == 1 and shape.has_note(first) and first[1] and not has_header:
        raise InputError(
            f"{file}, line {len(rows)}: {', '.join(first)[:40]!r} could be a title or a sample with a note. Say "
            f"--skip {len(rows)} if it is a title, or --skip {len(rows) - 1} if it is a sample."
        )
    for line, row in enumerate(preamble, 1):
        if len(row) > shape.width and all(map(DECIMAL.fullmatch, row[: shape.width])):
            file.notes.warnings.append(
                f"Line {line} begins like a sample, but was left out as a title. If it is a sample, remove the rest "
                "of that line"
            )
            return


def _data_section(rows: Sequence[Row]) -> tuple[str, int]:
    """The program that marks the end of its preamble, and the row after that mark."""
    writer, start = "", 0
    for index, row in enumerate(rows):
        if row[:1] == ["***End_of_Header***"]:
            if writer and any(map(_is_labview_sample, rows[start:index])):
                break  # a second segment, which the reading of cells will refuse
            writer, start = "LabVIEW", index + 1
        elif row == ["Data:"]:
            writer, start = "SignalTap", index + 1
    return writer, start


def _is_labview_sample(row: Row) -> bool:
    return bool(row) and is_decimal(row[-1]) and is_word(row[0] or "0")


def _stated_radixes(source: str, row: Row) -> dict[int, Radix]:
    """Each column's radix, from Vivado's row `Radix - UNSIGNED,UNSIGNED,HEX`."""
    words = [cell.upper().rpartition(" ")[2] for cell in row]
    if unknown := set(words) - set(_VIVADO_RADIX):
        raise InputError(f"{source}: the radix {unknown.pop()} is not read. Export it as hex or unsigned.")
    return {column: _VIVADO_RADIX[word] for column, word in enumerate(words)}


def _names(above: list[Row], width: int, *, may_be_longer: bool) -> Row:
    """The header among the rows above the samples: the last that has a cell for each column."""
    if len(above) > 1 and _is_units(above[-1], above[-2], width):
        return above[-2]  # Rigol's also names the settings that stand beside the units
    fitting = [row for row in above if len(row) >= width and (may_be_longer or len(row) <= width + 1)]
    if plain := [row for row in fitting if not is_comment(row) and not all(map(is_decimal, row))]:
        return plain[-1]
    if not fitting:
        return []
    first, *rest = fitting[-1]
    if len(rest) == width and is_comment([first]):  # the sign stands apart, as NumPy's savetxt writes it
        return rest
    return [first.lstrip(COMMENT_SIGNS), *rest]


def _is_units(row: Row, header: Row, width: int) -> bool:
    """Whether a row gives the units of the names in the `header` above it."""
    if is_comment(header) or len(header) < max(width, len(row)) or any(map(is_decimal, header[:1])):
        return False
    is_setting = len(header) == 2 and is_decimal(header[1]) and header[0] != "x-axis"
    return not is_setting and all(_UNIT.fullmatch(cell) for cell in row[:width])
