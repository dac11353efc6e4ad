"""Numbers as they are written in cells: decimal commas, floats for whole numbers, hex and binary."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from labcal.formats.captures.options import Decimal, Radix
from labcal.formats.captures.table import DO_NOT_DROP

DECIMAL = re.compile(r"[-+−]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+−]?[0-9]{1,3}(?:[.,' \u00a0\u202f][0-9]{3})+(?:[.,][0-9]+)?")
_MARKED = {
    16: re.compile(r"(?:0[xX]|[0-9]*'[hH])([0-9a-fA-F_]+)|([0-9a-fA-F]+)[hH]"),
    2: re.compile(r"(?:0[bB]|[0-9]*'[bB])([01_]+)|([01]+)[bB]"),
}
_BARE = {16: re.compile(r"[0-9a-fA-F]+"), 2: re.compile(r"[01]+")}
UNDEFINED = re.compile(r"[Xx]+[hb]?")
STAMP = re.compile(r"[0-9]{1,4}[-/.:][0-9]{1,2}[-/.:][0-9][-0-9T:., Z+]*|[-0-9.]+ ?[pnuµm]?s")


class CellError(Exception):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


def is_decimal(cell: str) -> bool:
    return bool(DECIMAL.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a cell could be a number in any radix, or a logic analyser's `X`."""
    return is_decimal(cell) or any(form.fullmatch(cell) for form in (_BARE[16], UNDEFINED, *_MARKED.values()))


def guess_radix(cells: Sequence[str]) -> Radix:
    """From a sample of a column. One stray letter does not turn a column into hex."""
    some = [cell for cell in cells[:: len(cells) // 500 + 1] if cell and not UNDEFINED.fullmatch(cell)]
    if sum(bool(_MARKED[2].fullmatch(cell)) for cell in some) > 0.9 * len(some):
        return "bin"
    if sum(not is_decimal(cell) and is_word(cell) for cell in some) > 0.1 * len(some):
        return "hex"
    if some and sum(bool(_BARE[2].fullmatch(cell)) for cell in some) > 0.95 * len(some):
        longest = max(map(len, some))
        if (
            longest > 6
            or any(len(cell) > 1 and cell[0] == "0" for cell in some)
            or (longest > 1 and len(set(some)) > 3)
        ):
            return "bin"
    return "dec"


def may_be_grouped(cells: Sequence[str]) -> int | None:
    """The first cell such as 1,234 in a column that also has cells such as 987 and nothing that settles it."""
    marked = [row for row, cell in enumerate(cells) if "," in cell or "." in cell]
    if marked and all(re.fullmatch(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}", cells[row]) for row in marked):
        bare = [cell.lstrip("-") for cell in cells if cell.lstrip("-").isdigit()]
        if max(map(len, bare), default=0) == 3:
            return marked[0]
    return None


def _cut_word(cells: Sequence[str]) -> int | None:
    lengths = Counter(map(len, cells))
    usual, count = lengths.most_common(1)[0] if cells else (0, 0)
    if count == len(cells) or count < max(0.9 * len(cells), 8):
        return None
    padded = any(
        len(cell) == usual and re.fullmatch(r"(0[xXbB])?0(?![xX]|[bB][01]+$)[0-9a-fA-F]+[hHbB]?", cell)
        for cell in cells
    )
    return next((row for row, cell in enumerate(cells) if 0 < len(cell) < usual), None) if padded else None


def parse_column(cells: Sequence[str], radix: Radix, decimal: Decimal | None) -> np.ndarray:
    if radix == "dec" and decimal is None and (row := may_be_grouped(cells)) is not None:
        raise CellError(row, f"{cells[row]!r} may be a fraction or have thousands. Say --decimal point or comma.")
    if (row := _cut_word(cells)) is not None:
        raise CellError(row, f"{cells[row]!r} is cut short: the other words are padded to one length. {DO_NOT_DROP}")
    parse = _decimal_parser(decimal) if radix == "dec" else _word_parser(16 if radix == "hex" else 2)
    known: dict[str, float | int] = {}  # a capture repeats its values
    for cell in dict.fromkeys(cells):
        try:
            known[cell] = parse(cell)
        except ValueError:
            raise CellError(cells.index(cell), _complaint(cell, radix)) from None
    return np.array([known[cell] for cell in cells])


def _complaint(cell: str, radix: Radix) -> str:
    if not cell:
        return f"the cell is blank. {DO_NOT_DROP}"
    name = {"dec": "decimal", "hex": "hexadecimal", "bin": "binary"}[radix]
    other = " If the column is in another base, say so with --radix." if is_word(cell) else ""
    return f"{cell[:30]!r} is not a {name} number. {DO_NOT_DROP}{other}"


def _decimal_parser(decimal: Decimal | None) -> Callable[[str], float | int]:
    grouping = re.compile(
        {"point": "[,' \u00a0\u202f]", "comma": "[.' \u00a0\u202f]", None: "[' \u00a0\u202f]"}[decimal]
    )

    def parse(cell: str) -> float | int:
        if _GROUPED.fullmatch(cell):
            cell = grouping.sub("", cell)
        if not DECIMAL.fullmatch(cell):
            raise ValueError
        text = cell.replace(",", ".").replace("−", "-")
        return int(text) if len(text) < 19 and text.lstrip("+-").isdigit() else float(text)

    return parse


def _word_parser(base: int) -> Callable[[str], int]:
    def parse(cell: str) -> int:
        marked = _MARKED[base].fullmatch(cell)
        digits = (marked[1] or marked[2]) if marked else cell
        if not (marked or _BARE[base].fullmatch(cell)) or (value := int(digits, base)) >= 2**63:
            raise ValueError
        return value

    return parse
