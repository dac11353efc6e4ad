"""Where the samples are in a page of text or cells: the separator, the preamble and the header."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from labcal.errors import InputError
from labcal.formats.captures.cells import DECIMAL, STAMP, is_decimal, is_word
from labcal.formats.captures.options import CaptureOptions, Delimiter, Radix

SEPARATORS: dict[Delimiter, str] = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}
COMMENT = ("#", "//", "%")
_VIVADO_RADIX: dict[str, Radix] = {"HEX": "hex", "BINARY": "bin", "UNSIGNED": "dec", "SIGNED": "dec"}

_DAMAGED = re.compile(r"(?i)[-+]?(nan|inf(inity)?)|n/?a|null|none|#.*|[-?]+|[-+]?\d[\w.,]*")

Row = list[str]


def split(line: str, delimiter: Delimiter) -> Row:
    """A line's cells without their padding, their quotes, or the empty ones at its end."""
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=SEPARATORS[delimiter], skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split() if delimiter == "space" else line.split(SEPARATORS[delimiter])
    return trimmed([cell.strip() for cell in cells])


def trimmed(cells: Row) -> Row:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(row: Row) -> bool:
    """A spreadsheet's #N/A is a damaged sample, not a comment."""
    return bool(row) and row[0].startswith(COMMENT) and not re.fullmatch(r"#[A-Z/0]+[!?]?|#{3,}", row[0])


def find_delimiter(lines: Sequence[str]) -> Delimiter:
    """Judged on the last lines given, which are past any preamble."""
    content = [line for line in lines if line.strip(" \t,;") and not line.lstrip().startswith(COMMENT)]
    body = [re.sub(r'"[^"]*"', "cell", line) for line in content[-min(len(content) // 2 + 1, 200) :]]
    for name in ("semicolon", "tab"):
        if sum(SEPARATORS[name] in (line if name == "semicolon" else line.rstrip()) for line in body) > len(body) / 2:
            return "comma" if name == "tab" and all(",\t" in line for line in body) else name
    if sum("," in line for line in body) <= len(body) / 2:
        one_value = all(is_decimal(line.strip()) and "\u00a0" in line for line in body if len(line.split()) > 1)
        return "tab" if one_value and any("\u00a0" in line for line in body) else "space"
    cells = [line.split() for line in body]
    if all(DECIMAL.fullmatch(cell) and cell.strip(",") == cell for row in cells for cell in row):
        # `3,000000 4,000000`, or a single column whose commas are decimal ones.
        fractions = [cell.partition(",")[2] for row in cells for cell in row]
        padded = any(re.match(r"0[0-9]", part) for part in fractions) or set(fractions) == {"0"}
        if len(cells[-1]) > 1 or padded or any("e" in part.lower() for part in fractions):
            return "space"
    return "comma"


@dataclass(frozen=True)
class Layout:
    first: int  # the index of the first sample's row
    width: int
    names: Row
    radixes: dict[int, Radix]
    kind: str  # the program that wrote it, where that shows


def find_layout(source: str, rows: Sequence[Row], options: CaptureOptions) -> Layout:
    """`rows` are the file's first ones."""
    kind, start = "", 0
    for index, row in enumerate(rows):
        if row[:1] == ["***End_of_Header***"]:
            if kind and any(
                earlier and is_decimal(earlier[-1]) and is_word(earlier[0] or "0") for earlier in rows[start:index]
            ):
                break  # a second segment, which the reading of cells will refuse
            kind, start = "LabVIEW", index + 1
        elif row == ["Data:"]:
            kind, start = "SignalTap", index + 1
    content = [row for row in rows[max(start, options.skip or 0) :] if row and not is_comment(row)]
    if not content:
        raise InputError(f"{source} holds no samples.")
    body = content[-min(len(content) // 2 + 1, 200) :]
    width = max(Counter(map(len, body)).items(), key=lambda item: (item[1], item[0]))[0]
    first = _first_sample(source, rows, start, body, width) if options.skip is None else options.skip

    above = [row for row in rows[start:first] if row]
    radixes: dict[int, Radix] = {}
    if above and above[-1][0].lower().startswith("radix"):
        words = [cell.upper().rpartition(" ")[2] for cell in above.pop()]
        if unknown := set(words) - set(_VIVADO_RADIX):
            raise InputError(f"{source}: the radix {unknown.pop()} is not read. Export it as hex or unsigned.")
        kind, radixes = "Vivado ILA", {column: _VIVADO_RADIX[word] for column, word in enumerate(words)}
    fitting = [row for row in above if len(row) >= width and (kind or len(row) <= width + 1)]
    plain = [row for row in fitting if not is_comment(row)]
    names = (plain or fitting or [[]])[-1]
    if names and is_comment(names):  # as NumPy's savetxt writes a header
        names = [names[0].lstrip("#/% "), *names[1:]][len(names) > width :]
    return Layout(first, width, names, radixes, kind)


def _first_sample(source: str, rows: Sequence[Row], start: int, body: list[Row], width: int) -> int:
    """The first row that looks more like the samples than not, so that a damaged one is never passed over."""

    def usual(test: Callable[[str], object]) -> list[int]:
        return [j for j in range(width) if sum(len(row) > j and bool(test(row[j])) for row in body) > len(body) / 2]

    numeric = usual(is_word)
    hexadecimal = [j for j in numeric if any(len(row) > j and not is_decimal(row[j]) for row in body[1:] or body)]

    def likeness(row: Row) -> float:
        """The share of a row's cells that look as those of the samples do."""
        cells = [(j, row[j]) for j in numeric if j < len(row) and row[j]]
        if not cells or all(cell.isalpha() and cell[0] in "xX" for _, cell in cells):
            return 0  # a name such as `x`, or a logic analyser's row of X
        if len(cells) == 1 and _is_hexadecimal_name(*cells[0], body):
            return 0
        like = [
            is_decimal(cell) or _DAMAGED.fullmatch(cell) or (is_word(cell) and (j in hexadecimal or cell[0] in "xX"))
            for j, cell in cells
        ]
        if len(row) != width and not (like[0] and all(map(is_word, filter(None, row)))):
            return 0
        return sum(map(bool, like)) / len(like)

    content = [(index, row) for index, row in enumerate(rows[start:], start) if row and not is_comment(row)]
    for (index, row), (_, following) in zip(content, [*content[1:], (0, [])], strict=True):
        # Half a sample is one that is damaged, unless a header follows it.
        if (share := likeness(row)) > 0.5 or (share == 0.5 and likeness(following) > 0.5):
            return index + _is_numbered_header(source, index, row, [later for n, later in content if n > index])
    raise InputError(
        f"{source} holds no rows of numbers near its top. If it is bare binary words, say so with --raw; else "
        "try --delimiter or --skip."
    )


def _is_hexadecimal_name(column: int, cell: str, body: list[Row]) -> bool:
    """A header such as `adc` or `d0`, above words that do not have its length."""
    lengths = {len(row[column]) for row in body[1:] if len(row) > column}
    return (
        cell[0].isalpha()
        and is_word(cell)
        and len(body) > 8
        and len(cell) not in lengths
        and (len(lengths) == 1 or cell.lower() == "adc")
    )


def _zero_could_lead(after: list[Row]) -> bool:
    """Whether a lone 0 fits the values that follow it, as a sine's first sample would."""
    cells = [row[0].replace(",", ".") for row in after if len(row) == 1]
    if len(cells) < 30 or not all(DECIMAL.fullmatch(cell) and len(cell) < 40 for cell in cells):
        return len(cells) < 30 or "0" in cells
    values = np.array([cell.replace("−", "-") for cell in cells], dtype=np.float64).clip(-1e100, 1e100)
    later = np.column_stack([values[1:-1], values[2:], np.ones(len(values) - 2)])
    fit = np.linalg.lstsq(later, values[:-2])[0]
    scatter = float(np.std(later @ fit - values[:-2])) + 1e-4 * float(np.ptp(values))
    return bool(abs(fit @ [*values[:2], 1]) <= 5 * scatter and values.min() <= 0.01 * np.ptp(values))


def _is_numbered_header(source: str, index: int, row: Row, after: list[Row]) -> bool:
    """pandas heads columns that have no names with 0, 1, 2 …, and people with 1, 2, 3 …. Both could be a sample."""
    counting = [str(j) for j in range(len(row) + 1)]
    if not after:
        return False
    if row == ["", *counting[:-2]] and after[-1][0]:
        return True
    if len(row) == 1:
        if row != ["0"] or _zero_could_lead(after):
            return False
    elif row not in (counting[:-1], counting[1:]):
        return False
    elif not all(cell.lstrip("-").isdigit() or STAMP.fullmatch(cell) for cell in after[-1]) and len(row) > 2:
        return True  # the samples are written in another style
    elif len(row) < 4:
        return False
    raise InputError(
        f"{source}, line {index + 1}: {' '.join(row)} could be a header or a sample. Say --skip {index + 1} if it "
        f"is a header, or --skip {index} if it is a sample."
    )
