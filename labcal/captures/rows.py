"""Which rows of a table are samples.

The options choose rows first. After that, a value may still fill several rows (a logic analyser that runs faster than
the converter), or several samples may share one row (a log of changes only).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.analysis.sine import fit_sine
from labcal.arrays import Floats, Ints, Mask
from labcal.captures.clocking import MIN_CHANGES, Clocked, distance_from_line, impurity_at, recover_clock
from labcal.captures.columns import Choice, find_column, prediction_error
from labcal.captures.options import CaptureOptions
from labcal.captures.table import MAX_SAMPLES, Table
from labcal.errors import InputError

_USUAL = 0.05  # of the usual time step: what a clock's jitter or the last digit may move a time by
_MOSTLY_COUNTED = 0.6  # whole numbers of which this share step by 1 are an index
_COARSEST_DIGIT = 1.5  # usual steps: times that are rounded to more than this also stand still
_ROUNDED = 0.75  # of the last digit: rounding moves a time by half of it, and the fitted line a little
_FEWEST_ROWS_A_SAMPLE = 1.99  # below two, a repeated row looks like two equal samples
_EVEN = 1e-3  # of the usual step: times that vary by less are only rounded
_STEADY = 0.9  # with this share of usual steps, the others are jumps
_OFTEN_REPEATED = 0.1  # of the values; a signal that moves _FAR_LSB a sample repeats half as many by chance
_FAR_LSB = 8
_FAR_SHARE = 0.01  # of the range; this counts where the codes lie on no even grid
_SLOW_LSB = 2.5  # a signal that moves less than this in a sample has repeats of its own
_FEWEST_VALUES = 16  # fewer make a square wave, or a tone at a simple fraction of the sample rate
_RAMP_WIDTHS = 4  # a computed ramp has no more different code widths than this
_CLEAN_SINE = 0.3  # impurity: a tone whose rows are not its samples has more
_PREDICTABLE = 0.7  # prediction error: noise has more, and a tone less, even if some of its samples are missing

_AS_THEY_ARE = "To take the rows as they are, say --every 1."


# Rows that the options choose


def rows_to_skip(source: str, rows: int, options: CaptureOptions) -> int:
    """`options.skip`, which must leave some of the `rows`."""
    skip = options.skip or 0
    if skip >= rows:
        raise InputError(f"{source} has {rows:,} rows, so --skip {skip} leaves none.")
    return skip


def skip_rows(table: Table, options: CaptureOptions) -> Table:
    """The table without its first rows, unless its format has already skipped them as lines."""
    if options.skip is None or "skip" in table.notes.used:
        return table
    skip = rows_to_skip(table.source, table.rows, options)
    table.notes.used.add("skip")
    table.notes.remark(f"from row {skip + 1}")
    return table.only(np.arange(skip, table.rows))


def apply_gates(table: Table, options: CaptureOptions) -> Table:
    """Select rows by `clock`, then by `valid` or `strobe`, and then by `every`."""
    if options.clock is not None and "clock" not in table.notes.used:
        column = find_column(table, options.clock)
        before = _rising_edges(_is_high(table, column, options)) - 1
        table = _keep(table, before, f"column {table.label(column)} is about to rise")
    if options.valid is not None:
        column = find_column(table, options.valid)
        table = _keep(table, np.flatnonzero(_is_high(table, column, options)), f"column {table.label(column)} is set")
    if options.strobe is not None:
        column = find_column(table, options.strobe)
        table = _keep(table, _rising_edges(_is_high(table, column, options)), f"column {table.label(column)} rises")
    if options.every is not None and options.every > 1:
        table.notes.remark(f"one row in {options.every}")
        table = table.only(np.arange(0, table.rows, options.every))
    table.notes.used.update(("clock", "valid", "strobe", "every"))
    return table


def _is_high(table: Table, column: int, options: CaptureOptions) -> Mask:
    """A flag is high when it is not 0. A voltage is high above the threshold, or above half its swing."""
    values = table.finite(column)
    if options.threshold is not None and not np.isin(values, (0, 1)).all():
        table.notes.used.add("threshold")
        return np.asarray(values > options.threshold)
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        return np.asarray(values > (min(values.min(), 0) + values.max()) / 2)
    return np.asarray(values != 0)


def _rising_edges(high: Mask) -> Ints:
    return 1 + np.flatnonzero(high[1:] & ~high[:-1])


def _keep(table: Table, rows: Ints, condition: str) -> Table:
    if not len(rows):
        raise InputError(f"{table.source}: there is no row where {condition}.")
    table.notes.remark(f"the rows, of {table.rows:,}, where {condition}")
    return table.only(rows)


def without_nan_ends(table: Table, column: int) -> Table:
    """MATLAB and NumPy users often fill an array with NaN before they capture into it."""
    try:
        ends = table.read(column, np.array([0, table.rows - 1]))
    except InputError:
        return table  # it is reported when the column is read
    if ends.dtype.kind != "f" or not np.isnan(ends).any():
        return table
    numbers = np.flatnonzero(~np.isnan(table.read(column, None)))
    if not len(numbers):
        return table
    kept = np.arange(numbers[0], numbers[-1] + 1)
    table.notes.warnings.append(f"Left out the rows of NaN at its ends, {table.rows - len(kept):,} of {table.rows:,}")
    return table.only(kept)


# Rows that are not one per sample


@dataclass(frozen=True, eq=False)
class _Signal:
    """A table's columns of samples, joined into one rough value for each row."""

    table: Table
    columns: list[int]
    weights: Floats

    @cached_property
    def _cells(self) -> list[np.ndarray]:
        wide = self.table.read(self.columns[0], None)
        return [wide] if wide.dtype.kind == "O" else [self.table.finite(column) for column in self.columns]

    @cached_property
    def values(self) -> Floats:
        """Scaled to at most ±1."""
        parts = [weight * cells.astype(np.float64) for weight, cells in zip(self.weights, self._cells, strict=False)]
        total = np.sum(parts, axis=0)
        return np.asarray(total / (np.abs(total).max() or 1))

    @cached_property
    def changed(self) -> Ints:
        """The rows that differ from the row before."""
        return 1 + np.flatnonzero(np.logical_or.reduce([cells[1:] != cells[:-1] for cells in self._cells]))

    @cached_property
    def distinct(self) -> Floats:
        return np.unique(self.values.round(12))  # any smaller difference is rounding

    @cached_property
    def lsb(self) -> float:
        return float(np.diff(self.distinct).min(initial=2))

    def at_the_rails(self, rows: Ints) -> np.ndarray:
        """Where clipping explains a repeat."""
        return np.isin(self.values[rows], (self.values.min(), self.values.max()))

    def middle(self) -> "_Signal":
        return replace(self, table=self.table.middle())


def one_row_per_sample(table: Table, choice: Choice, weights: Floats, options: CaptureOptions) -> Table:
    """The table with each of the converter's samples in exactly one row.

    Parameters
    ----------
    table : Table
        After `apply_gates`.
    choice : Choice
        The columns of samples, most significant first, and those that time the rows.
    weights : ndarray
        Roughly what a unit of each column of samples is worth.
    options : CaptureOptions
        With `every=1`, the rows are taken as they are.
    """
    if options.every == 1:
        return table
    signal = _Signal(table, choice.data, weights)
    if options.valid is None and options.strobe is None:
        _check_no_unused_flag(signal, [j for j in table.names if j not in (*choice.data, *choice.times)], options)
    for column in choice.times:
        time = _time(table, column)
        if time is None or _is_even(time):
            continue
        if clocked := _samples_in_time(signal, time):
            table.notes.remark(f"{table.rows:,} rows put on the converter's clock by column {table.label(column)}")
            return table.only(np.repeat(clocked.rows, clocked.counts))
        _check_uneven(signal, column, time, columns_given=options.columns is not None)
        break
    return _without_repeats(signal)


def check_index(table: Table, times: list[int], options: CaptureOptions) -> None:
    """Rows that a flag selects from need not be evenly timed, but an index must still count them all."""
    for column in times:
        time = _time(table, column)
        if time is not None and options.every != 1 and np.mean(np.diff(time) == 1) > _STEADY and not _is_even(time):
            _report_jump(table, column, time, columns_given=options.columns is not None)


def _check_no_unused_flag(signal: _Signal, unused: list[int], options: CaptureOptions) -> None:
    """Refuse rows that make no tone if an unused column marks some that do, as "ready" does for a SAR's register."""
    if not unused or signal.table.rows < MIN_CHANGES:
        return
    window = replace(signal, table=signal.table.middle(2**14))
    if fit_sine(window.values).impurity < _CLEAN_SINE:
        return
    for column in unused:
        try:
            high = _is_high(window.table, column, options)
        except InputError:  # a column of text
            continue
        for option, rows in (("--strobe", _rising_edges(high)), ("--valid", np.flatnonzero(high))):
            if len(rows) >= _FEWEST_VALUES and fit_sine(window.values[rows]).impurity < _CLEAN_SINE / 3:
                raise InputError(
                    f"{signal.table.source}: the rows make a tone only where column {signal.table.label(column)} "
                    f"marks them. If the others are not samples, say {option} {column + 1}. {_AS_THEY_ARE}"
                )


def _time(table: Table, column: int) -> Floats | None:
    try:
        return table.finite(column).astype(np.float64)
    except InputError:
        table.notes.warnings.append(f"Column {table.label(column)} has a damaged cell, so its times were not used")
        return None


def _is_even(time: Floats) -> bool:
    steps = np.diff(time)
    return len(steps) < 2 or bool(np.ptp(steps) <= _EVEN * np.median(steps))


def _is_rounded(time: Floats) -> bool:
    """Whether these are even times written with too few digits. Those step unevenly, but never leave their line."""
    steps = np.diff(time)
    last_digit = float(np.ptp(steps))
    is_small = last_digit < _COARSEST_DIGIT * np.median(steps) or steps.min() == 0
    is_lone_jump = np.count_nonzero(_jumps(steps)) in (1, 2)
    stays_on_line = distance_from_line(np.arange(len(time)), time) <= _ROUNDED * last_digit
    return bool(is_small and stays_on_line and not is_lone_jump)


def _jumps(steps: Floats) -> Mask:
    """The steps that are closer to none or to two of the usual ones than to one."""
    usual = np.median(steps)
    return np.asarray(np.abs(steps - usual) > usual / 2)


def _samples_in_time(signal: _Signal, time: Floats) -> Clocked | None:
    """The converter's samples, from a simulator's many steps or from rows that were logged only on a change."""
    rows = signal.table.rows
    only_changes = len(signal.changed) >= rows - 2  # a closing row may repeat the last value
    if np.diff(time).min() < 0 or (only_changes and _is_rounded(time)):
        return None
    clocked = recover_clock(time, signal.changed)
    if clocked is None or clocked.samples > MAX_SAMPLES:
        return None
    if only_changes:
        return clocked if _could_have_repeated(signal, clocked) else None
    return clocked if clocked.samples < _STEADY * rows else None


def _could_have_repeated(signal: _Signal, clocked: Clocked) -> bool:
    """A value lasts several clocks only where the signal is slow, turns, or clips. Elsewhere samples were lost."""
    steps = np.diff(signal.values[clocked.rows]) / signal.lsb
    into, out_of, counts = steps[:-1], steps[1:], clocked.counts[1:-1]
    larger = np.maximum(np.abs(into), np.abs(out_of))
    slow = (larger < _SLOW_LSB) | (larger * (counts - 1) <= _FAR_LSB)
    turning = (counts == 2) & (np.abs(into + out_of) <= _FAR_LSB)
    return bool(np.all(slow | turning | signal.at_the_rails(clocked.rows[1:-1])))


def _check_uneven(signal: _Signal, column: int, time: Floats, *, columns_given: bool) -> None:
    """Uneven times may be those of the samples, or only those at which a computer logged them."""
    table, steps = signal.table, np.diff(time)
    usual = np.median(steps)
    steady = np.mean(np.abs(steps - usual) < _USUAL * usual) > _STEADY
    counted = usual == 1 and np.mean(steps == 1) > _MOSTLY_COUNTED and np.all(time == np.rint(time))
    if _jumps(steps).any() and (counted or (steady and not _is_rounded(time))):
        _report_jump(table, column, time, columns_given=columns_given)
        return
    window = signal.middle()
    window_time = window.table.finite(column).astype(np.float64)
    if window.table.rows < MIN_CHANGES or np.diff(window_time).min() < 0 or not np.ptp(window_time):
        return
    as_rows = fit_sine(window.values).impurity
    uneven = f"the time steps are uneven, from {steps.min():.3g} to {steps.max():.3g}"
    if impurity_at(window_time, window.values) < min(as_rows / 2, 1):
        raise InputError(
            f"{table.source}, column {table.label(column)}: {uneven}, so a row is not a sample. Export one row a "
            f"clock (in SPICE, strobe or linearize the output), or name the clock's column with --clock. {_AS_THEY_ARE}"
        )
    if as_rows > _CLEAN_SINE and not _is_rounded(time):
        table.notes.warnings.append(f"In column {table.label(column)} {uneven}, but each row was taken as a sample")


def _report_jump(table: Table, column: int, time: Floats, *, columns_given: bool) -> None:
    steps = np.diff(time)
    row = 1 + int(np.argmax(_jumps(steps)))
    problem = f"the {'index' if np.median(steps) == 1 else 'time'} jumps, so samples are missing or repeated"
    if not columns_given:
        raise table.error(row, column, f"{problem}. Capture again. {_AS_THEY_ARE}")
    table.notes.warnings.append(f"At {table.line(row)} {problem}")


def _without_repeats(signal: _Signal) -> Table:
    """A logic analyser that runs faster than the converter sees each value in several rows."""
    table, window = signal.table, signal.middle()
    if len(window.changed) >= MIN_CHANGES and (not _often_repeats(window) or _repeats_only_at_crests(window)):
        return table
    if len(signal.changed) < MIN_CHANGES or len(signal.distinct) < _FEWEST_VALUES or not _often_repeats(signal):
        return table
    steps = np.abs(signal.values[signal.changed] - signal.values[signal.changed - 1])
    usual_step = float(np.median(steps))
    like_a_ramp = np.mean(np.abs(steps - usual_step) < usual_step / 2) > _STEADY
    if like_a_ramp or usual_step < _SLOW_LSB * signal.lsb:
        runs = np.diff(signal.changed)
        period = int(np.gcd.reduce(runs))
        if period == 1 or len(np.unique(runs)) <= _RAMP_WIDTHS:
            return table
        return _one_of_each(table, np.arange((signal.changed[0] - 1) % period, table.rows, period), period)
    clocked = recover_clock(np.arange(table.rows, dtype=np.float64), signal.changed, tick=1)
    if clocked and clocked.period > _FEWEST_ROWS_A_SAMPLE:
        return _one_of_each(table, np.repeat(clocked.rows, clocked.counts), clocked.period)
    moves_far = usual_step > max(_FAR_LSB * signal.lsb, _FAR_SHARE * np.ptp(signal.values))
    if moves_far and prediction_error(window.values) < _PREDICTABLE:  # the noise on a DC input repeats too
        raise InputError(
            f"{table.source}: values repeat for an uneven number of rows, so a row is not a sample. Name a column "
            f"that marks the samples with --strobe, --clock or --valid. {_AS_THEY_ARE}"
        )
    return table


def _often_repeats(signal: _Signal) -> bool:
    lengths = np.diff(signal.changed)[~signal.at_the_rails(signal.changed[:-1])]
    return int(np.count_nonzero(lengths > 1)) > _OFTEN_REPEATED * len(lengths)


def _repeats_only_at_crests(signal: _Signal) -> bool:
    """Whether the tone explains the repeats: two samples on either side of a crest have the same value."""
    sine = fit_sine(signal.values)
    moves = np.abs(np.diff(sine.wave(0, len(signal.values))))
    return bool(sine.impurity < _CLEAN_SINE and np.delete(moves, signal.changed - 1).mean() < moves.mean() / 4)


def _one_of_each(table: Table, rows: Ints, period: float) -> Table:
    table.notes.warnings.append(
        f"Each value repeats for {period:.3g} rows, so one row of each was taken. {_AS_THEY_ARE.removesuffix('.')}"
    )
    return table.only(rows)
