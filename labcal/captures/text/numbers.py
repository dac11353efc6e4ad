"""Numbers as they are written in cells of text, and the base that a column is written in."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from labcal.captures.options import Decimal, Radix

MAX_CELL_BITS = 512
LARGEST_INTEGER = 2**63 - 1  # that NumPy holds
RADIX_NAMES: dict[Radix, str] = {"dec": "decimal", "hex": "hexadecimal", "bin": "binary"}

DECIMAL = re.compile(r"[-+−]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
MARKED: dict[Radix, re.Pattern[str]] = {
    "hex": re.compile(r"(?:0[xX]|[0-9]*'[hH])([0-9a-fA-F_]+)|([0-9a-fA-F]+)[hH]"),
    "bin": re.compile(r"(?:0[bB]|[0-9]*'[bB])([01_]+)|([01]+)[bB]"),
}
BARE: dict[Radix, re.Pattern[str]] = {"hex": re.compile(r"[0-9a-fA-F]+"), "bin": re.compile(r"[01]+")}
UNDEFINED = re.compile(r"([Xx]+|[Zz]+|U+)[hb]?")
STAMP = re.compile(r"[0-9]{1,4}[-/.:][0-9]{1,2}[-/.:][0-9][-0-9T:., Z+]*|[-0-9.]+ ?[pnuµm]?s")

#: As SPICE and logic simulators print them: `12.5n`, `10 ns`, `1.2 V`. A bare `f` after digits is hexadecimal.
_WITH_UNIT = re.compile(rf"(?![0-9]+f$)({DECIMAL.pattern}) ?(?=.)([fpnuµμm]?)[sV]?")
_EXPONENTS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0}
_VERILOG_DECIMAL = re.compile(r"[0-9]*'[dD]([0-9]+)")
_GROUPED = re.compile(r"[-+−]?[0-9]{1,3}(?:[.,' \u00a0\u202f][0-9]{3})+(?:[.,][0-9]+)?")
_THOUSANDS_OR_FRACTION = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")
_ZERO_PADDED = re.compile(r"(0[xXbB])?0(?![xX]|[bB][01]+$)[0-9a-fA-F]+[hHbB]?")
_GROUPING = {"point": "[,' \u00a0\u202f]", "comma": "[.' \u00a0\u202f]", None: "[' \u00a0\u202f]"}
_DIGIT_BITS: dict[Radix, int] = {"hex": 4, "bin": 1}
_LONGEST_INTEGER = len(str(-(2**MAX_CELL_BITS)))
_QUOTED = 30  # characters of a cell in a message
_PADDED_SHARE, _PADDED_COUNT = 0.9, 8  # this many words of one length show that all were padded to it

RADIX_ROWS = 500  # enough to see a column's base

_NEARLY_ALL = 0.9  # a few damaged cells must not change the base
_LETTERED_SHARE = 0.1  # more cells with letters than this are not damaged ones
_LETTERED_KINDS = 3  # and neither are this many different ones
_DECIMAL_KINDS = 16  # more different cells than this, and no letter in any, do not happen by chance in hex
_LONGEST_DECIMAL = 6  # digits: decimal codes of more, all of them 0 or 1, do not happen by chance
_SHORTEST_COUNT = 4  # rows that must rise to be an index


class CellError(Exception):
    """A cell that cannot be read. With `is_damage`, the fault is in this cell and not in how the column is written."""

    def __init__(self, row: int, message: str, *, is_damage: bool = True) -> None:
        super().__init__(message)
        self.row = row
        self.is_damage = is_damage


def is_decimal(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (DECIMAL, _GROUPED, _WITH_UNIT, _VERILOG_DECIMAL))


def have_units(cells: Sequence[str]) -> bool:
    """Whether a column is written with units or their prefixes. A single such cell is a damaged one."""
    return len({cell for cell in cells if _WITH_UNIT.fullmatch(cell) and not DECIMAL.fullmatch(cell)}) > 1


def is_word(cell: str) -> bool:
    """Whether a cell could be a number in any radix, or a logic analyser's `X`."""
    return is_decimal(cell) or any(form.fullmatch(cell) for form in (BARE["hex"], UNDEFINED, *MARKED.values()))


def may_be_grouped(cells: Sequence[str]) -> int | None:
    """The first cell such as 1,234 in a column that also has cells such as 987 and nothing that settles it."""
    marked = [row for row, cell in enumerate(cells) if "," in cell or "." in cell]
    if marked and all(_THOUSANDS_OR_FRACTION.fullmatch(cells[row]) for row in marked):
        bare = [cell.lstrip("-") for cell in cells if cell.lstrip("-").isdigit()]
        if max(map(len, bare), default=0) == len("999"):
            return marked[0]
    return None


def written_bits(cells: Sequence[str], radix: Radix) -> int | None:
    """The bits that the longest of these hex or binary words has room for."""
    if radix == "dec":
        return None
    return _DIGIT_BITS[radix] * max(len(_digits(cell, radix) or "") for cell in cells)


def parse_column(cells: Sequence[str], radix: Radix, decimal: Decimal | None, *, units: bool) -> np.ndarray:
    """The numbers in a column's cells.

    Parameters
    ----------
    cells : sequence of str
        Without padding or quotes.
    radix : {"dec", "hex", "bin"}
        The base of the numbers.
    decimal : {"point", "comma"} or None
        The decimal sign, if the user has given it.
    units : bool
        Whether numbers may have a unit or a prefix, such as `10 ns`.

    Returns
    -------
    numpy.ndarray
        Of integers or floats; of Python's own integers if any is wider than 63 bits.
    """
    if radix == "dec" and decimal is None and (row := may_be_grouped(cells)) is not None:
        doubt = f"{cells[row]!r} may be a fraction or have thousands. Say --decimal point or comma."
        raise CellError(row, doubt, is_damage=False)
    if (row := _cut_word(cells)) is not None:
        raise CellError(row, f"{cells[row]!r} is cut short: the other words are padded to one length.")
    parse = _decimal_parser(decimal, units=units) if radix == "dec" else _word_parser(radix)
    known: dict[str, float | int] = {}  # a capture repeats its values
    for cell in dict.fromkeys(cells):
        try:
            known[cell] = parse(cell)
        except ValueError:
            raise _complaint(cells.index(cell), cell, radix) from None
    return np.array([known[cell] for cell in cells], dtype=number_type(list(known.values())))


def number_type(values: Sequence[float | int]) -> type:
    if not all(isinstance(value, int) for value in values):
        return np.float64
    return np.int64 if all(abs(value) <= LARGEST_INTEGER for value in values) else object


def _cut_word(cells: Sequence[str]) -> int | None:
    """The first word that is shorter than the rest, where those are padded with zeros."""
    if not cells:
        return None
    [(usual, count)] = Counter(map(len, cells)).most_common(1)
    if count == len(cells) or count < max(_PADDED_SHARE * len(cells), _PADDED_COUNT):
        return None
    if not any(len(cell) == usual and _ZERO_PADDED.fullmatch(cell) for cell in cells):
        return None
    return next((row for row, cell in enumerate(cells) if 0 < len(cell) < usual), None)


def _complaint(row: int, cell: str, radix: Radix) -> CellError:
    if not cell:
        return CellError(row, "the cell is blank.")
    if radix != "dec" and _digits(cell, radix):
        return CellError(row, f"the cell is wider than the limit of {MAX_CELL_BITS} bits.", is_damage=False)
    complaint = f"{cell[:_QUOTED]!r} is not a {RADIX_NAMES[radix]} number."
    if radix == "dec" and _GROUPED.fullmatch(cell):
        complaint += " If it has thousands separators, give the decimal sign: --decimal point or comma."
    elif is_word(cell):
        complaint += " If the column is in another base, say so with --radix."
    return CellError(row, complaint)


def _decimal_parser(decimal: Decimal | None, *, units: bool) -> Callable[[str], float | int]:
    grouping = re.compile(_GROUPING[decimal])

    def parse(cell: str) -> float | int:
        if _GROUPED.fullmatch(cell):
            cell = grouping.sub("", cell)
        if not DECIMAL.fullmatch(cell):
            return _suffixed(cell, units=units)
        text = plain_decimal(cell)
        if len(text) <= _LONGEST_INTEGER and text.lstrip("+-").isdigit():
            return int(text)
        return float(text)

    return parse


def plain_decimal(cell: str) -> str:
    """A decimal number in the form that Python reads."""
    return cell.replace(",", ".").replace("−", "-")


def _suffixed(cell: str, *, units: bool) -> float | int:
    """A number with a unit, or Verilog's `10'd512`."""
    if literal := _VERILOG_DECIMAL.fullmatch(cell):
        return int(literal[1])
    if units and (quantity := _WITH_UNIT.fullmatch(cell)):
        return float(plain_decimal(quantity[1])) * 10.0 ** _EXPONENTS[quantity[2]]
    raise ValueError


def _digits(cell: str, radix: Radix) -> str | None:
    if marked := MARKED[radix].fullmatch(cell):
        return (marked[1] or marked[2]).replace("_", "")
    return cell if BARE[radix].fullmatch(cell) else None


def _word_parser(radix: Radix) -> Callable[[str], int]:
    digit_bits = _DIGIT_BITS[radix]

    def parse(cell: str) -> int:
        digits = _digits(cell, radix)
        if not digits or len(digits) * digit_bits > MAX_CELL_BITS:
            raise ValueError
        return int(digits, 2**digit_bits)

    return parse


def find_radixes(columns: Mapping[int, Sequence[str]], stated: Radix | None) -> dict[int, Radix]:
    """The base of each column, from some of its cells, or the `stated` one.

    A column whose digits leave the base open follows the others. An index or a time is always decimal.
    """
    cells = {j: [cell for cell in column if cell and not UNDEFINED.fullmatch(cell)] for j, column in columns.items()}
    data = {j: column for j, column in cells.items() if not is_rising(column)} or cells
    radixes: dict[int, Radix] = dict.fromkeys(cells, "dec")
    if stated:
        return radixes | dict.fromkeys(data, stated)
    radixes |= {j: _own_radix(column) for j, column in data.items()}
    bare_hex = any(radixes[j] == "hex" and _share(column, BARE["hex"]) > _NEARLY_ALL for j, column in data.items())
    all_binary = all(_share(column, BARE["bin"]) > _NEARLY_ALL for column in data.values() if is_numbers(column))
    for j, column in data.items():
        if bare_hex and _may_be_hex(column):
            radixes[j] = "hex"
        elif all_binary and "bin" in radixes.values() and is_numbers(column):
            radixes[j] = "bin"
        elif radixes[j] == "bin" and _is_short(column):
            radixes[j] = "dec"  # 00, 01, 10 and 11 beside columns with other digits
    return radixes


def is_numbers(cells: Sequence[str]) -> bool:
    return sum(map(is_word, cells)) > len(cells) / 2


def is_rising(cells: Sequence[str]) -> bool:
    """Whether the cells are decimal numbers that mostly rise and never fall."""
    decimals = [cell for cell in cells if DECIMAL.fullmatch(cell)]
    if len(decimals) < max(_SHORTEST_COUNT, _NEARLY_ALL * len(cells)):
        return False
    values = [float(plain_decimal(cell)) for cell in decimals]
    steps = [after - before for before, after in pairwise(values)]
    only_bits = _share(decimals, BARE["bin"]) == 1
    mostly_rises = sum(step > 0 for step in steps) > len(steps) / 2
    return min(steps) >= 0 and mostly_rises and not only_bits


def _share(cells: Sequence[str], form: re.Pattern[str]) -> float:
    return sum(form.fullmatch(cell) is not None for cell in cells) / max(len(cells), 1)


def _own_radix(cells: Sequence[str]) -> Radix:
    if _share(cells, MARKED["bin"]) > _NEARLY_ALL:
        return "bin"
    lettered = [cell for cell in cells if is_word(cell) and not is_decimal(cell)]
    many_kinds = len(set(lettered)) >= max(_LETTERED_KINDS, _LETTERED_SHARE * len(set(cells)))
    if many_kinds or len(lettered) > _LETTERED_SHARE * len(cells):
        return "hex"
    if _share(cells, BARE["bin"]) > _NEARLY_ALL and _looks_binary(cells):
        return "bin"
    return "dec"


def _looks_binary(cells: Sequence[str]) -> bool:
    """Whether cells of zeros and ones are binary: they are long, padded, or more varied than 0, 1 and 10."""
    bits = {cell for cell in cells if BARE["bin"].fullmatch(cell)}
    padded = any(len(cell) > 1 and cell[0] == "0" for cell in bits)
    return padded or max(map(len, bits)) > _LONGEST_DECIMAL or len(bits) > len(("0", "1", "10"))


def _is_short(cells: Sequence[str]) -> bool:
    return max(map(len, cells)) <= len("11")


def _may_be_hex(cells: Sequence[str]) -> bool:
    if _share(cells, BARE["hex"]) <= _NEARLY_ALL:
        return False
    if _own_radix(cells) == "bin":
        return _is_short(cells)
    return len(set(cells)) <= _DECIMAL_KINDS or not all(map(str.isdigit, cells))
