"""One chip's runs, joined into a history that its drift can be measured on.

Runs that would mislead are left out, and steps of the wall clock are taken out of the times. Which side of a step was
right is not known, so all times are given by the clock as it stood last. Then intervals are true, and a forecast's
date is one that the bench's clock will show.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.analysis.drift import Anchor
from labcal.chips.advice import minute
from labcal.chips.condensed import MAX_WHOLE_UPDATES, Series, condense, is_typical
from labcal.chips.fingerprint import Fingerprint, error_allowance_lsb
from labcal.chips.health import made_at
from labcal.config.units import format_duration
from labcal.formats.calibration_file import calibration_from_dict
from labcal.hec.coverage import common_range
from labcal.store.history import History, one_update, read_history, sample_history, select_rows
from labcal.store.older_formats import may_hold_two_chips
from labcal.store.reader import Run, StoreReader
from labcal.store.records import Event

#: The kinds of event that a plot marks, and those that a page lists.
MARKED = ("alarm", "outage", "recovered", "resume", "step-change", "skipped", "clock-step")
NOTABLE = (*MARKED, "warning", "chip-change", "reference", "conditions", "level")

_RECENT_EVENTS = 30
_EVENTS_OF_A_KIND = 200  # a plot has room for no more marks
_FEWEST_OF_A_KIND = 5  # from each of many runs
_MOST_LOADS = 1000  # of a run; more are thinned, since a plot could not show them
_MOST_NOTES = 3  # on steps of the clock
_LONGEST_GAP = 3  # times all the rest of the history; a longer one, with no event to explain it, sets the trend alone
_SETTLING_ROWS = 3  # the tracker needs these to forget a chip that was replaced
_NEARLY_ALL = 0.9  # of full scale; a narrower span is worth a note


@dataclass(frozen=True, eq=False)
class ChipHistory:
    history: History  # of the runs that count, on a steady clock
    ranges: list[Sequence[float]]  # that its calibrations covered, the latest last
    in_force: list[Anchor]  # the calibrations that were in force, in order
    notes: list[str]
    updates: int = 0  # how many the runs have, of which `history` may hold only some
    averages: Sequence[Series] = ()  # of a condensed history: see `condense`

    @cached_property
    def typical(self) -> History:
        """The rows to fit a trend to. The extremes that a condensed history keeps would bias it."""
        if len(self.history) == self.updates:
            return self.history
        sample = select_rows(self.history, is_typical(self.history)) if self.averages else self.history
        # The tracker forgets more from one row of a sample to the next than in one update.
        return replace(sample, keep=sample.keep ** np.diff(sample.update, prepend=0).clip(min=1))

    @property
    def span(self) -> tuple[float, float]:
        """The inputs at which its calibrations can be compared."""
        return _span(self.ranges)

    @property
    def span_notes(self) -> list[str]:
        if common_range(self.ranges) is None:
            return ["These calibrations have no inputs in common, so what looks like change may be their coverage."]
        low, high = self.span
        if low > -_NEARLY_ALL or high < _NEARLY_ALL:
            return [f"Only inputs from {low:+.2f} to {high:+.2f} count, since every calibration covered those."]
        return []


def _span(ranges: Sequence[Sequence[float]]) -> tuple[float, float]:
    low, high = ranges[-1]
    return common_range(ranges) or (low, high)


def load_chip(
    store: StoreReader,
    runs: Sequence[Run],
    notes: Sequence[str] = (),
    *,
    most: int | None = None,
    detail: tuple[float, float] | None = None,
) -> ChipHistory:
    """Read a chip's history.

    Parameters
    ----------
    store, runs
        The chip's runs, oldest first, and the store that has them.
    notes
        What has been left out already.
    most
        Read only about this many updates, from all over the history. Otherwise all are read, but a long history is
        condensed.
    detail
        Two times between which a condensed history keeps every update.
    """
    trusted, doubts = _trusted(store, runs)
    averages: list[Series] = []
    if most is not None:
        stored = sample_history(store, trusted, most)
    elif sum(run.updates for run in trusted) > MAX_WHOLE_UPDATES:
        stored, averages = condense(store, trusted, detail)
    else:
        stored = read_history(store, trusted)
    if not len(stored):
        return ChipHistory(stored, [], [], [*notes, *doubts])
    ranges = _covered_ranges(store, trusted)
    swap = _last_swap(store, trusted, stored, _span(ranges))
    if swap is not None:
        when = minute(stored.time[swap])
        doubts.append(f"The updates before {when} are left out, since they are of another chip under the same serial.")
        stored = select_rows(stored, slice(swap, None))
        averages = [series.since(stored.time[0]) for series in averages]
    steady, clock_notes = _without_clock_steps(store, stored)
    in_force = _in_force(store, trusted, stored, steady)
    updates = sum(run.updates for run in trusted[stored.run[0] :]) - int(stored.update[0]) + 1
    return ChipHistory(steady, ranges, in_force, [*notes, *doubts, *clock_notes], updates, averages)


def _doubt(store: StoreReader, run: Run) -> str | None:
    """Why a run's θ would say more about its calibration than about the chip."""
    if run.updates == 1:
        last = store.results(run.id, 1, curves=False)
        if last and last[0].kind == "verify" and not last[0].passed:
            return "its calibration failed verification"
    latest = store.checkpoint(run.id).calibration
    if not latest or latest["pairs"] == 0:  # tables that were read back from a core have no fit to judge
        return None
    if math.isinf(error_allowance_lsb(latest["method"], latest["remaining_error_lsb"])):
        return f"its {latest['method']} calibration is poor"
    return None


def _trusted(store: StoreReader, runs: Sequence[Run]) -> tuple[list[Run], list[str]]:
    doubts = {run.id: doubt for run in runs if run.updates and (doubt := _doubt(store, run))}
    trusted = [run for run in runs if run.id not in doubts]
    if not any(run.updates for run in trusted):
        return list(runs), [f"Do not rely on run {run}: {doubt}." for run, doubt in doubts.items()]
    return trusted, [f"Run {run} is left out, since {doubt}." for run, doubt in doubts.items()]


def _covered_ranges(store: StoreReader, runs: Sequence[Run]) -> list[Sequence[float]]:
    ranges: list[Sequence[float]] = [covered for run in runs for covered in store.covered_ranges(run.id)]
    newest = next((run for run in reversed(runs) if run.updates), None)
    if newest and (calibration := store.checkpoint(newest.id).calibration):
        ranges.append(calibration["covered_range"])
    return ranges or [(-1.0, 1.0)]


def _in_force(store: StoreReader, runs: Sequence[Run], stored: History, steady: History) -> list[Anchor]:
    """The first update, each foreground, and each calibration that an event put in force."""
    rows = {0, *np.flatnonzero(~steady.background).tolist()}
    by_row = {row: Anchor(row, float(steady.time[row])) for row in rows}
    for index, run in enumerate(runs):
        adoptions = list(_adoptions(store, stored, index))
        for row, event in adoptions:
            number = event.data.get("update")
            # In a sample, the next row stands in for a loaded update that was not read. Only the last must be exact.
            if number == stored.update[row] or (number is not None and event is not adoptions[-1][1]):
                by_row[row] = Anchor(row, float(steady.time[row]))
            elif steady.background[row]:
                if number is None:
                    source = f"{store.location}, run {run.id}"
                    correction = calibration_from_dict(event.data["calibration"], source).correction
                else:
                    correction = one_update(store, run, number).correction(0)
                moved_s = float(steady.time[row] - stored.time[row])
                by_row[row] = Anchor(row, made_at(store, run.id, event) + moved_s, correction)
    return [by_row[row] for row in sorted(by_row)]


def _adoptions(store: StoreReader, history: History, run: int) -> Iterator[tuple[int, Event]]:
    """The events of a run that name a calibration in force, in order, each with the first row that it applies to."""
    run_id = history.runs[run]
    start, end = np.searchsorted(history.run, [run, run + 1])
    references = [event for event in store.events(run_id, kind="reference") if event.data["source"] != "update"]
    loads = store.events(run_id, min(max(int(end - start), 2), _MOST_LOADS), kind="load")
    for event in sorted(references + loads, key=lambda event: event.number):
        if "update" in event.data:
            row = _first_row(history, run, event.data["update"])
        else:
            later = np.flatnonzero(history.time[start:end] >= event.time)
            row = int(start + later[0] if len(later) else end)
        if row < end and (row or history.update[0] == 1):  # else it is of a chip that has been replaced
            yield row, event


def _last_swap(store: StoreReader, runs: Sequence[Run], history: History, span: tuple[float, float]) -> int | None:
    """The first row of the chip that is there now, if one of the runs began with another."""
    rows = {row for run in runs if may_hold_two_chips(run) for row in _fresh_starts(store, run, history)}
    for row in sorted(rows, reverse=True):
        settled = min(row + _SETTLING_ROWS, len(history) - 1)
        before, *after = (Fingerprint.of_row(history, each, span) for each in (row - 1, settled, row))
        if all(map(before.differs, after)):
            return row
    return None


def _fresh_starts(store: StoreReader, run: Run, history: History) -> list[int]:
    """The rows of the run, but its first, at which θ started afresh."""
    own = np.flatnonzero(history.run == history.runs.index(run.id))[1:]
    rows = own[~history.background[own]][-_RECENT_EVENTS:].tolist()
    for kind in ("step-change", "resume"):
        for event in store.latest_events(run.id, kind, _RECENT_EVENTS):
            # The event is logged a moment after its update's time, so the row may be on either side of it.
            after = int(np.searchsorted(history.time[own], event.time))
            rows += own[max(after - 1, 0) : after + 1].tolist()
    return [int(row) for row in rows]


def _first_row(history: History, run: int, update: int) -> int:
    """The first row at or after one of a run's updates."""
    start, end = np.searchsorted(history.run, [run, run + 1])
    return int(start + np.searchsorted(history.update[start:end], update))


def _unexplained_gap(store: StoreReader, history: History, intervals: np.ndarray) -> list[str]:
    """A step forward of the clock that was not logged looks just like a computer that slept."""
    row = int(intervals.argmax())
    gap_s = float(intervals[row])
    within_a_step = (np.diff(history.run) == 0) & (np.diff(history.step) == 0)
    within_a_step &= history.background[:-1] & history.background[1:]
    is_the_only = within_a_step.sum() == 1  # then it may simply be the step's interval
    if not within_a_step[row] or is_the_only or gap_s < _LONGEST_GAP * (intervals.sum() - gap_s):
        return []
    if {"resume", "outage", "skipped"} & store.event_counts(history.runs[history.run[row]]).keys():
        return []
    return [
        f"Nothing explains a gap of {format_duration(gap_s)} after {minute(history.time[row])}. If the clock was "
        "set forward then, the ageing is faster than it seems."
    ]


def _without_clock_steps(store: StoreReader, history: History) -> tuple[History, list[str]]:
    """The history with times that never fall, and a note for each step that was allowed for."""
    steps_s = np.zeros(len(history) + 1)  # the clock's step just before each row, and after the last
    for index, run in enumerate(history.runs):
        for event in store.events(run, kind="clock-step"):
            steps_s[_first_row(history, index, event.data["update"])] += event.data["step_s"]
    intervals = np.diff(history.time) - steps_s[1:-1]
    fallen = intervals < 0
    if fallen.any():  # a step back that no run logged
        usual_s = float(np.median(intervals.clip(min=0)))
        steps_s[1:-1][fallen] += intervals[fallen] - usual_s
        intervals[fallen] = usual_s
    notes = _unexplained_gap(store, history, intervals) if len(intervals) > 1 else []
    stepped = np.flatnonzero(steps_s[1:])
    if not len(stepped):
        return history, notes
    later_steps_s = np.cumsum(steps_s[:0:-1])[::-1]
    time = np.maximum.accumulate(history.time + later_steps_s)  # against rounding
    for row in stepped[-_MOST_NOTES:]:
        step_s = steps_s[row + 1]
        direction = "forward" if step_s > 0 else "back"
        notes.append(
            f"The clock stepped {direction} by {format_duration(abs(step_s))} after {minute(time[row])}. "
            "Earlier times are moved to match."
        )
    return replace(history, time=time), notes


def read_events(store: StoreReader, runs: Sequence[Run], kinds: Sequence[str] = NOTABLE) -> list[Event]:
    """Enough of the runs' events for a page, in order, and moved like the history's rows."""
    per_run = max(_EVENTS_OF_A_KIND // len(runs), _FEWEST_OF_A_KIND)
    events = []
    for run in runs:
        own = [event for kind in kinds for event in store.events(run.id, per_run, kind=kind)]
        events += sorted(own, key=lambda event: event.number)
    moved = []
    later_steps_s = 0.0
    for event in reversed(events):
        moved.append(replace(event, time=event.time + later_steps_s))
        if event.kind == "clock-step":
            later_steps_s += event.data["step_s"]
    return moved[::-1]


def recent_events(store: StoreReader, runs: Sequence[Run]) -> list[Event]:
    """The last few that are notable, as they were logged. Both they and `runs` are newest first."""
    events: list[Event] = []
    for run in runs:
        own = [event for kind in NOTABLE for event in store.latest_events(run.id, kind, _RECENT_EVENTS)]
        events += sorted(own, key=lambda event: event.number, reverse=True)
        if len(events) >= _RECENT_EVENTS:
            break
    return events[:_RECENT_EVENTS]
