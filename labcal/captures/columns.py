"""Which columns of a table hold the samples, whether they are bits, and which is the most significant."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labcal.adc.description import Adc
from labcal.adc.wiring import field_width, packed_bits
from labcal.arrays import Floats
from labcal.captures.clocking import clock_among
from labcal.captures.options import WORD_BITS, CaptureOptions, gates, listed
from labcal.captures.table import Table
from labcal.config.text import suggestion
from labcal.errors import InputError

FEWEST_BITS = 4  # without an ADC file, fewer columns are the channels of an instrument

_NEVER_DATA = re.compile(r"(?i)sample in (buffer|window)|trigger|comment|x_value|x-axis|time unit.*|unnamed: \d+")
_TIME = re.compile(r"(?i)(time|date|zeit|timestamp|t|index|idx|n)(\b|_).*")
_RANGE = re.compile(r"([0-9]{1,3})-([0-9]{1,3})")
_STAGE = re.compile(r"(?i)(?:.*[/|. _])?(?:(?:stage|st|s)[ _]?(\d{1,3})|flash)(?:_\w+)? ?(?:\[.*\])?")
_STAGE_STEM = re.compile(r"(?i)(.*[/|. _])?(stage|st|s)[ _]?")
_NUMBERED = re.compile(r"(.*?)(\d{1,3})(\D*)")
_UNNUMBERED_BIT = re.compile(r"(?i)msb|lsb|sign\b|dither")
_CONTROL_LINE = re.compile(
    r"(?i)(.*[\W_])?n?([a-z]?cl(oc)?k(in|out)?|dco|en(able)?|done|eoc|soc|busy|valid|d?r(ea)?dy|strobe|stb|cs|oe|"
    r"re?se?t|sync|frame|trig(ger)?|start|otr|ovr|ovf|overflow)[nb]?\d?\W*(_[nbio])?"
)

_HEAD_ROWS = 200  # samples rarely rise for so long, and only then is the whole column read
_FEW_ROWS = 16  # in fewer, samples may rise by chance, so only the outer columns can be times
_OVERSHOOT = 0.02  # the share of voltages that may ring beyond each logic level
_NEAR = 0.2  # of the swing: a voltage this close to a logic level has settled
_SETTLED = 0.8  # of the time, for a bit; a sine spends 0.59 of it that close to its crests
_UNSETTLED = -1  # an added column: whether any bit of the row is between the logic levels
_PREDICTORS = 8  # earlier samples from which each is predicted: enough for a tone with its harmonics
_TOGGLING = 4  # values: a signal that mostly keeps to so few is not one
_SCRAMBLED = 0.02  # a signal with a smaller prediction error is in the right order, whatever another order gives


@dataclass(frozen=True)
class Choice:
    """The columns of a table by their role. Any others are not used."""

    data: list[int]
    times: list[int]  # they rise from row to row: a time or an index


def find_column(table: Table, wanted: str | int) -> int:
    """A column by its whole name, by its number from 1, or by a part of its name that no other has."""
    text = str(wanted).strip().lower()
    if text.isascii() and text.isdigit():
        found = [j for j in table.names if str(j + 1) == text.lstrip("0")]
    else:
        found = [j for j, name in table.names.items() if name.lower() == text]
        found = found or [j for j, name in table.names.items() if text and text in name.lower()]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{table.source}: several columns match {wanted!r}: {table.labels(found)}. Choose one.")
    if empty := [label for label in table.blank if text in re.split(r" \(|\)$", label.lower())]:
        raise InputError(f"{table.source}: column {empty[0]} is empty. Export it again.")
    known = [name or str(j + 1) for j, name in table.names.items()]
    if any("\ufffd" in name for name in known):
        raise InputError(f"{table.source}: the header's encoding is unknown. Save it as UTF-8, or give column numbers.")
    raise InputError(f"{table.source}: there is no column {wanted!r}; {suggestion(text, known)}")


def choose_columns(table: Table, options: CaptureOptions) -> Choice:
    """The columns that the options name, or else all that are not a time, a label or a flag that selects rows."""
    named = _named_columns(table, options)
    format_used_clock = options.clock is not None and "clock" in table.notes.used
    flags = gates(options)[1 if format_used_clock else 0 :]
    taken = [find_column(table, flag) for flag in flags] + (named or [])
    others = [j for j in table.names if j not in taken]
    outer = (*others[:2], *others[-1:])
    times = [j for j in others if (table.rows >= _FEW_ROWS or j in outer) and _is_time(table, j)]
    if named is not None:
        return Choice(named, [j for j in times if j < min(named) or _is_named_time(table, j)])
    ignored = [j for j in others if j in times or _is_label(table, j, is_outer=j in outer)]
    data = [j for j in others if j not in ignored]
    if not data and others and not _is_named_time(table, others[-1]) and not table.blank:
        data = [ignored.pop()]  # a ramp rises too
    if not data:
        empty = f"column {table.blank[0]} is empty, and " if table.blank else ""
        raise InputError(
            f"{table.source}: {empty}no column holds samples, only a time, an index or a flag "
            f"({table.labels(list(table.names))}). Export the samples again."
        )
    times = [j for j in times if j in ignored]
    if len(data) > 1 and times == [j - 1 for j in data]:
        _check_same_times(table, times)
        table.notes.remark("a time column for each signal")
        return Choice(data, times[:1])
    if ignored:
        table.notes.remark(f"no samples in column {table.labels(ignored)}")
    return Choice(data, times)


def _named_columns(table: Table, options: CaptureOptions) -> list[int] | None:
    if options.columns is None:
        return None
    table.notes.used.add("columns")
    columns = []
    for wanted in listed(options.columns):
        if numbers := _RANGE.fullmatch(str(wanted).strip()):
            first, last = int(numbers[1]), int(numbers[2])
            step = 1 if last >= first else -1
            columns += [find_column(table, number) for number in range(first, last + step, step)]
        else:
            columns.append(find_column(table, wanted))
    if not columns:
        raise InputError("columns must name at least one column.")
    return columns


def _is_named_time(table: Table, column: int) -> bool:
    name = table.names[column]
    return bool(_TIME.fullmatch(name) or _NEVER_DATA.fullmatch(name))


def _is_time(table: Table, column: int) -> bool:
    """Whether a column counts or times the rows. One that is named as a time may also stand still or start again."""
    name = table.names[column]
    try:
        steps = np.diff(table.head(column, _HEAD_ROWS).astype(np.float64))
    except InputError:  # a time with a damaged cell, or a column of dates
        return bool(_TIME.fullmatch(name)) and not table.is_text(column)
    if len(steps) < 2 or not steps.min() >= 0 or name.lower() in ("trigger", "sample in window"):
        return False
    if _is_named_time(table, column):
        return bool(steps.max() > 0)
    if table.rows < _FEW_ROWS:
        return bool(steps.min() > 0) and len(table.names) > 1
    mostly_still = np.mean(steps > 0) <= 1 / 2  # as the codes of a slow ramp are
    if mostly_still or (len(table.names) == 1 and not table.blank):
        return False
    try:
        return bool(np.diff(table.read(column, None).astype(np.float64)).min() >= 0)
    except InputError:
        return True  # a damaged row will also show in the columns of samples


def _is_label(table: Table, column: int, *, is_outer: bool) -> bool:
    """Whether a column holds dates, remarks or the like, going by its name or because it holds no numbers."""
    if _NEVER_DATA.fullmatch(table.names[column]):
        return True
    if len(table.names) == 1:
        return False
    if not _TIME.fullmatch(table.names[column]):
        return is_outer and table.is_text(column)
    try:
        return not np.ptp(table.head(column, _HEAD_ROWS).astype(np.float64))
    except InputError:
        return True


def _check_same_times(table: Table, times: list[int]) -> None:
    """Virtuoso and ngspice give each signal its own time column. A row is a sample only if they agree."""
    first = table.finite(times[0]).astype(np.float64)
    half_a_step = np.median(np.diff(first)) / 2
    for column in times[1:]:
        if (apart := np.abs(table.finite(column) - first) > half_a_step).any():
            raise table.error(
                int(np.argmax(apart)),
                column,
                f"its time is not that of column {table.label(times[0])}, so a row is not one moment. Export the "
                "signals at the same times, best once a clock.",
            )


# Columns of bits


def are_bits(table: Table, columns: list[int], options: CaptureOptions) -> bool:
    """Whether these columns are the bits of one output code."""
    if not _fewest_bits(options) <= len(columns) <= WORD_BITS:
        return False
    cells = table.middle().side_by_side(columns)
    return bool(np.count_nonzero(~np.isin(cells, (0, 1))) <= 1)  # a single other value is refused later, as damage


def _fewest_bits(options: CaptureOptions) -> int:
    return FEWEST_BITS if options.threshold is None else 2


def check_no_control_lines(table: Table, choice: Choice, adc: Adc | None) -> None:
    """Refuse to take a clock or a flag as data, going by the names and, without an ADC file, by how it toggles."""
    named = [j for j in choice.data if table.names[j]]
    others = [j for j in named if _CONTROL_LINE.fullmatch(table.names[j])]
    in_a_bus = {j for bus in _buses(table, named).values() if len(bus) >= FEWEST_BITS for j in bus}
    if adc is None and in_a_bus:
        others += [j for j in named if j not in (*in_a_bus, *others) and not _UNNUMBERED_BIT.search(table.names[j])]
    if others:
        data = _by_names(table, [j for j in choice.data if j not in others], choice.data)
        example = f", such as --columns {','.join(str(j + 1) for j in data)}" if data else ""
        raise InputError(
            f"{table.source}: by its name, column {table.labels(sorted(others))} holds no data. Give the data's "
            f"columns, most significant first, with --columns{example}. A column that marks the samples can be "
            "given as --strobe, --clock or --valid."
        )
    if adc is not None:
        return
    window = table.middle(2**14)  # holds enough edges even in a circuit simulator's many steps
    times = window.finite(choice.times[0]) if choice.times else np.arange(window.rows)
    if (place := clock_among(window.side_by_side(choice.data), times.astype(np.float64))) is not None:
        column = choice.data[place]
        raise InputError(
            f"{table.source}: column {table.label(column)} looks like a clock, not a bit. Say --strobe {column + 1} "
            f"to take the rows where it rises, --clock {column + 1} for those just before, or name the bits with "
            "--columns."
        )


def voltages_as_bits(table: Table, choice: Choice, adc: Adc | None, options: CaptureOptions) -> Table | None:
    """The table with 0 and 1 in place of logic voltages; None if its columns are not such voltages."""
    if not _may_be_voltages(len(choice.data), adc, options):
        return None
    window = table.middle()
    judged = window.side_by_side(choice.data)
    low, high = np.quantile(judged, [_OVERSHOOT, 1 - _OVERSHOOT])
    if options.threshold is None and not _has_logic_levels(judged, low, high, _durations(window, choice)):
        return None
    threshold = (low + high) / 2 if options.threshold is None else options.threshold
    table.notes.used.add("threshold")
    table.notes.remark(f"bits as voltages, 1 above {threshold:.3g} V")
    columns = {_UNSETTLED: np.zeros(table.rows, dtype=bool)}
    for column in choice.data:
        volts = table.finite(column)
        columns[column] = (volts > threshold).astype(np.uint8)
        columns[_UNSETTLED] |= np.abs(volts - threshold) < _NEAR / 2 * np.ptp(volts)
    return table.with_columns(columns)


def check_settled(table: Table) -> None:
    """Warn if a sample of a table from `voltages_as_bits` was taken on an edge."""
    unsettled = table.read(_UNSETTLED, None)
    if unsettled.any():
        table.notes.warnings.append(
            f"In {unsettled.sum():,} samples, the first at {table.line(int(np.argmax(unsettled)))}, a bit's voltage "
            "is close to the threshold. Sample the bits once they have settled, or check --threshold"
        )


def _may_be_voltages(columns: int, adc: Adc | None, options: CaptureOptions) -> bool:
    if adc is None:
        return columns >= _fewest_bits(options)
    # A signed stage of one bit reports −1 and 0, which are two levels but not voltages.
    signed_bits = columns == len(adc.columns) and any(stage.coding == "signed" for stage in adc.columns)
    return columns == packed_bits(adc) and not (signed_bits and options.threshold is None)


def _durations(window: Table, choice: Choice) -> Floats:
    """How long each row lasts. A simulator takes most of its steps on the edges."""
    if choice.times:
        times = window.finite(choice.times[-1]).astype(np.float64)
        if np.ptp(times):
            return np.abs(np.diff(times, append=times[-1]))
    return np.ones(window.rows)


def _has_logic_levels(values: Floats, low: float, high: float, durations: Floats) -> bool:
    """Whether the columns share two levels: they stay close to them, and most columns switch between them."""
    if np.all(values == np.rint(values)):  # codes, unless there are just two and they are not 0 and 1
        return low < high and (low, high) != (0, 1) and bool(np.isin(values, (low, high)).all())
    if np.count_nonzero(~np.isin(values, (0, 1))) == 1:  # bits, and one damaged cell
        return False
    at_low, at_high = (np.abs(values - level) < _NEAR * (high - low) for level in (low, high))
    switching = at_low.any(axis=0) & at_high.any(axis=0)
    settled = np.average((at_low | at_high)[:, switching], axis=0, weights=durations)
    return bool(switching.mean() > 1 / 2 and settled.mean() > _SETTLED)


# The order of significance


def weights(adc: Adc | None, count: int) -> Floats:
    """Roughly what a unit of each of `count` columns adds to the output."""
    if adc and count == len(adc.stages):
        return adc.steps
    if adc and count == len(adc.columns):
        return np.append(adc.steps[: count - 1], adc.steps[-1])
    if adc and count == len(adc.blocks):
        return np.array([adc.steps[block[-1]] for block in adc.blocks])
    if adc and count == packed_bits(adc) and not adc.columns[0].field:
        steps = weights(adc, len(adc.columns))
        places = [2.0 ** np.arange(field_width(stage))[::-1] for stage in adc.columns]
        return np.concatenate([step * place for step, place in zip(steps, places, strict=True)])
    return 0.5 ** np.arange(count, dtype=np.float64)


def in_order(
    table: Table, columns: list[int], adc: Adc | None, options: CaptureOptions, *, may_reorder: bool
) -> list[int]:
    """The columns, most significant first.

    The options and the ADC file decide, or else the names. If another order makes a clearly smoother signal, the
    capture is refused. Only columns of bits whose order was not given are then reordered, and only with `may_reorder`.
    """
    values = dict(zip(columns, table.middle().side_by_side(columns).T, strict=True))
    bits = [column for column in columns if np.isin(values[column], (0, 1)).all()]
    is_reversed = options.lsb_first or (adc is not None and adc.lsb_first)
    if is_given := is_reversed or options.columns is not None:
        table.notes.used.add("lsb_first")
        named = columns[::-1] if is_reversed else columns
    else:
        named = _by_names(table, columns, bits)
    others = [order for order in (named[::-1], columns, columns[::-1]) if _is_possible(order, values, adc)]
    best = _smoothest([named, *others], values, weights(adc, len(columns)))
    if best == named:
        if named != columns:
            table.notes.remark(f"column {table.label(named[0])} is the most significant")
        return named
    if is_given or len(bits) < len(columns) or not may_reorder:
        raise InputError(f"{table.source}: as they are, the columns make no smooth signal. {reverse_advice(best)}")
    found = f"column {table.label(best[0])} is the most significant, going by the data"
    last_name = _NUMBERED.fullmatch(table.names[named[-1]])
    if last_name and int(last_name[2]) == 0:
        table.notes.warnings.append(f"Against the names, {found}")
    else:
        table.notes.remark(found)
    return best


def reverse_advice(columns: list[int]) -> str:
    """What to do if these columns, most significant first, are the right ones."""
    order = ",".join(str(column + 1) for column in columns)
    return (
        f"The columns would fit in reverse order; if that is how they are, say --columns {order} or --lsb-first, "
        "or add `lsb_first: true` to the ADC file."
    )


def _by_names(table: Table, columns: list[int], bits: list[int]) -> list[int]:
    """Stages in the order of their numbers, and the bits within each bus with bit 0 last."""
    columns = _by_stage_names(table, columns)
    if columns and "lsb" in table.names[columns[0]].lower() and "msb" in table.names[columns[-1]].lower():
        return columns[::-1]
    moves: dict[int, int] = {}
    for (stem, _), bus in _buses(table, [column for column in columns if column in bits]).items():
        numbers = list(bus.values())
        descending = 0 in numbers or numbers[0] > numbers[-1]  # buses that count from 1 run either way
        if not _STAGE_STEM.fullmatch(stem):
            moves |= dict(zip(bus, sorted(bus, key=bus.__getitem__, reverse=descending), strict=True))
    return [moves.get(column, column) for column in columns]


def _by_stage_names(table: Table, columns: list[int]) -> list[int]:
    """Stages count from 1, and the flash is last. A count down to 0 is most significant first, as with bits."""
    matches = [_STAGE.fullmatch(table.names[column]) for column in columns]
    ranks = [float(match[1] or "inf") for match in matches if match]
    counts_down = ranks == sorted(ranks, reverse=True) and 0 in ranks and np.inf not in ranks
    if len(set(ranks)) < len(columns) or counts_down:
        return columns
    return [column for _, column in sorted(zip(ranks, columns, strict=True))]


def _buses(table: Table, columns: list[int]) -> dict[tuple[str, str], dict[int, int]]:
    """The number in each column's name, grouped by the text before and after that number."""
    buses: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for column in columns:
        if name := _NUMBERED.fullmatch(table.names[column]):
            buses[name[1], name[3]][column] = int(name[2])
    return buses


def _is_possible(order: list[int], values: dict[int, Floats], adc: Adc | None) -> bool:
    """Whether no column, in this order, spans more codes than its stage has."""
    if adc is None or len(order) != len(adc.columns):
        return all(np.ptp(values[column]) <= 1 for column in order)
    return all(np.ptp(values[column]) < stage.levels for column, stage in zip(order, adc.columns, strict=True))


def _smoothest(orders: list[list[int]], values: dict[int, Floats], worth: Floats) -> list[int]:
    """The first order, unless another makes a clearly smoother signal."""
    signals = {tuple(order): worth @ [values[column] for column in order] for order in orders}
    errors = {order: prediction_error(signal) for order, signal in signals.items()}
    best = min(errors, key=errors.__getitem__)
    return list(best) if _is_clearly_less(errors[best], errors[tuple(orders[0])]) else orders[0]


def is_clearly_smoother(signal: Floats, *, than: Floats) -> bool:
    """Whether one signal is far easier to predict than another, which looks scrambled."""
    return _is_clearly_less(prediction_error(signal), prediction_error(than))


def _is_clearly_less(error: float, other: float) -> bool:
    return other > max(_SCRAMBLED, 2 * error)


def prediction_error(signal: np.ndarray) -> float:
    """The share of a signal's rms that a linear predictor leaves: near 0 for a tone, and near 1 for noise."""
    signal = signal[np.append(True, np.diff(signal) != 0)]  # a repeated value predicts itself
    if len(signal) < _PREDICTORS**2:  # so few are predicted well by chance
        return 1.0
    if np.sort(np.unique(signal, return_counts=True)[1])[-_TOGGLING:].sum() > _SETTLED * len(signal):
        return 1.0  # noise on a DC input. Without its repeats it alternates, and would look predictable
    windows = sliding_window_view((signal - signal.mean()) / signal.std(), _PREDICTORS + 1)
    earlier, latest = windows[:, :-1], windows[:, -1]
    fit = np.linalg.lstsq(earlier, latest)[0]
    return float(np.std(latest - earlier @ fit))
