"""Which of a table's columns and rows hold the samples."""

import re

import numpy as np

from labcal.config.model import suggestion
from labcal.errors import InputError
from labcal.formats.captures.options import CaptureOptions
from labcal.formats.captures.table import Table

_NEVER_DATA = re.compile(r"sample in (buffer|window)|trigger|comment|x_value|time unit.*|unnamed: \d+")
_TIME = re.compile(r"(time|date|zeit|timestamp|t|index|idx|n)(\b|_).*")
_STAGE = re.compile(r"(?:.*[/|. _])?(?:(?:stage|st|s)[ _]?(\d+)|flash)(?:_\w+)? ?(?:\[.*\])?")


def find_column(table: Table, wanted: str | int) -> int:
    """By its whole name, by its number from 1, or by a part of its name that no other has."""
    text = str(wanted).strip().lower()
    if text.isascii() and text.isdigit():
        found = [j for j in table.names if j + 1 == int(text)]
    else:
        found = [j for j, name in table.names.items() if name.lower() == text]
        found = found or [j for j, name in table.names.items() if text and text in name.lower()]
    if len(found) == 1:
        return found[0]
    known = [name or str(j + 1) for j, name in table.names.items() if not found or j in found]
    problem = f"several columns match {wanted!r}" if found else f"there is no column {wanted!r}"
    raise InputError(f"{table.source}: {problem}; {suggestion(text, known)}")


def _named(table: Table, wanted: str | int) -> list[int]:
    if match := re.fullmatch(r"([0-9]{1,3})-([0-9]{1,3})", str(wanted).strip()):
        first, last = int(match[1]), int(match[2])
        step = 1 if last >= first else -1
        return [find_column(table, n) for n in range(first, last + step, step)]
    return [find_column(table, wanted)]


def data_columns(table: Table, options: CaptureOptions) -> list[int]:
    if options.columns is not None:
        wanted = options.columns.split(",") if isinstance(options.columns, str) else options.columns
        return [column for item in wanted for column in _named(table, item)]
    gate = options.valid if options.strobe is None else options.strobe
    columns = [j for j in table.names if gate is None or j != find_column(table, gate)]
    if len(columns) > 1:
        edges = (columns[0], columns[1], columns[-1]) if len(columns) > 2 else columns[:1]
        ignored = [j for j in columns if _is_bookkeeping(table, j, at_edge=j in edges)]
        if ignored and len(ignored) < len(columns):
            table.remarks.append(f"ignored column {', '.join(map(table.label, ignored))}")
            columns = [j for j in columns if j not in ignored]
    return _in_stage_order(table, columns)


def _is_bookkeeping(table: Table, column: int, *, at_edge: bool) -> bool:
    """An index or a time: known by its name, or by always rising."""
    name = table.names[column].lower()
    if not (at_edge or _TIME.fullmatch(name) or _NEVER_DATA.fullmatch(name)):
        return False
    try:
        head = table.read(column, np.arange(min(table.rows, 200))).astype(np.float64)
    except InputError:
        return bool(_TIME.fullmatch(name) or _NEVER_DATA.fullmatch(name)) or (at_edge and table.is_text(column))
    if not (len(head) > 2 and np.all(np.diff(head) > 0)):
        return bool(_NEVER_DATA.fullmatch(name) or (_TIME.fullmatch(name) and np.all(np.diff(head) >= 0)))
    try:
        steps = np.diff(table.read(column, None).astype(np.float64))
    except InputError:
        return True  # a damaged row will show in the samples' own columns
    usual = float(np.median(steps))
    odd = np.abs(steps - usual) > 0.5 * usual
    # A time that is written with too few digits also steps unevenly, but often and never by much.
    counted = usual == 1 and np.all(head == np.rint(head))
    steady = np.mean(np.abs(steps - usual) < 0.05 * usual) > (0.6 if counted else 0.9)
    if steady and odd.any() and (counted or odd.mean() < 0.002 or steps.max() > 2.5 * usual) and "window" not in name:
        raise table.error(
            int(np.argmax(odd)) + 1,
            column,
            f"the {'index' if counted else 'time'} jumps, so samples are missing or repeated. Capture again, or name "
            "the samples' columns with --columns to read them regardless.",
        )
    return bool(np.all(steps >= 0) or _NEVER_DATA.fullmatch(name))


def _in_stage_order(table: Table, columns: list[int]) -> list[int]:
    matches = [_STAGE.fullmatch(table.names[j].lower()) for j in columns]
    ranks = [int(match[1] or 10**6) for match in matches if match]
    # Counting down to 0 is most significant first, as bits are numbered. Stages count from 1.
    counting_down = ranks == sorted(ranks, reverse=True) and 0 in ranks and 10**6 not in ranks
    if len(set(ranks)) < len(columns) or ranks == sorted(ranks) or counting_down:
        return columns
    table.remarks.append("columns put in the order of their stage names")
    return [column for _, column in sorted(zip(ranks, columns, strict=True))]


def gated(table: Table, options: CaptureOptions) -> Table:
    gate = options.valid if options.strobe is None else options.strobe
    if gate is None:
        return table
    column = find_column(table, gate)
    high = table.finite(column) != 0
    kept = np.flatnonzero(high) if options.strobe is None else 1 + np.flatnonzero(high[1:] & ~high[:-1])
    verb = "is set" if options.strobe is None else "rises"
    if not len(kept):
        raise InputError(f"{table.source}: there is no row where column {table.label(column)} {verb}.")
    table.remarks.append(f"the rows, of {table.rows:,}, where column {table.label(column)} {verb}")
    return table.only(kept)
