"""Each chip's status: is it within its drift limit, and when must it be recalibrated?"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar, cast

from labcal.chips.advice import in_words, why_due
from labcal.chips.health import Health, HealthState, read_health
from labcal.chips.identity import Chip, ChipFinder, chips_in_use, chips_named
from labcal.clock import iso_time
from labcal.store.reader import Run, StoreReader

_TIMES = ("last_update", "calibrated", "exceeded", "recalibrate_by")
_MOST_FORECASTS = 10  # in one overview, since each reads a history
_T = TypeVar("_T")


@dataclass(frozen=True, repr=False)
class ChipStatus:
    """A chip's health, which is a separate answer from its run's status. Times are seconds since 1970.

    Attributes
    ----------
    serial : str
        The chip's.
    health : str
        ``ok``, ``out-of-limit``, ``outage``, ``stale`` or ``failed``.
    summary, advice : str
        The chip's state, and what to do, in plain words.
    drift_lsb : float or None
        The peak change of the output since the calibration in force. None with no calibration.
    limit_lsb : float or None
        The `drift_limit` that a sequence last gave it, if any did.
    last_update : float or None
        When θ was last measured.
    calibrated, exceeded : float or None
        When the calibration in force was made, and when it raised the drift alarm, if it has.
    recalibrate_by : float or None
        When it is forecast to exceed the limit. None unless the chip is ``ok`` and shows a trend.
    due : bool
        Whether to recalibrate now. A chip that is ``ok`` may be due: its date has come, it has raised the alarm
        before, or it reads above its limit by no more than the estimate's noise.
    run, run_status : str
        The id and the status of the chip's latest run.
    simulated : bool
        Whether that run's bench is the embedded one.
    name : str
        The serial; or, if several chips are in use under it, a name such as ``SN7 (2)``. Any function that takes a
        serial takes this too.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> (chip,) = labcal.status(run)
    >>> chip.health, chip.drift_lsb, chip.limit_lsb
    ('ok', 0.0, None)
    >>> chip.advice
    'Give a background step a `drift_limit`, to be told when to recalibrate.'
    """

    serial: str
    health: Health
    summary: str
    advice: str
    drift_lsb: float | None
    limit_lsb: float | None
    last_update: float | None
    calibrated: float | None
    exceeded: float | None
    recalibrate_by: float | None
    due: bool
    run: str
    run_status: str
    simulated: bool
    name: str

    def __repr__(self) -> str:
        return f"ChipStatus({self.name!r}, {self.health})"


def as_json(chips: list[ChipStatus]) -> dict[str, object]:
    """What `labcal status --json` prints."""
    rows = [asdict(chip) for chip in chips]
    for row in rows:
        row.update({key: iso_time(row[key]) for key in _TIMES if row[key] is not None})
    return {"chips": rows}


def chip_status(state: HealthState, name: str, *, dated: bool = True) -> ChipStatus:
    """`dated` says that a forecast was looked for."""
    summary, advice = in_words(state, dated=dated)
    return ChipStatus(
        serial=state.run.serial,
        health=state.health,
        summary=summary,
        advice=advice,
        drift_lsb=state.drift_lsb,
        limit_lsb=state.limit_lsb,
        last_update=state.update.time if state.update else None,
        calibrated=state.calibrated,
        exceeded=state.exceeded,
        recalibrate_by=state.forecast.time if state.forecast else None,
        due=why_due(state) is not None,
        run=state.run.id,
        run_status=state.run.status,
        simulated=state.now is None,
        name=name,
    )


def _wants_a_date(state: HealthState) -> bool:
    return state.health == "ok" and state.limit_lsb is not None and state.exceeded is None


class StatusCache:
    """Reads the status of chips again and again. What needs a chip's history is kept until that has changed."""

    def __init__(self) -> None:
        self._finder = ChipFinder()
        self._answers: dict[tuple[str, str], tuple[list[Run], Any]] = {}

    def overview(self, store: StoreReader) -> list[ChipStatus]:
        """Every chip that has not been replaced, in the order of their serials."""
        by_serial: dict[str, list[Run]] = {}
        for run in store.runs():
            by_serial.setdefault(run.serial, []).append(run)
        chips: dict[str, list[Run]] = {}
        for serial in sorted(by_serial):
            chips |= _in_use(self._finder.chips(store, by_serial[serial]))
        return self._statuses(store, chips)

    def named(self, store: StoreReader, name: str | Run | None) -> list[ChipStatus]:
        """Every chip; or those in use under a serial; or the one that a run or a name such as `SN7 (2)` means."""
        if name is None:
            return self.overview(store)
        run = store.run(name) if isinstance(name, Run) else store.find(name)
        chips, meant = chips_named(store, run.serial if run else str(name), self._finder)
        in_use = _in_use(chips)
        if run is not None:
            meant = next((chip for chip in chips if chip.has_run(run.id)), None)
        if meant is not None:
            is_the_only = in_use.get(meant.serial) == meant.runs
            in_use = {meant.serial if is_the_only else meant.numbered: meant.runs}
        return self._statuses(store, in_use)

    def one(self, store: StoreReader, subject: str | Run) -> ChipStatus:
        """Of a chip, by its name; or as one run alone would have it."""
        if isinstance(subject, Run):
            return self._statuses(store, {subject.serial: [subject]})[0]
        return self._statuses(store, {subject: self.runs(store, subject)})[0]

    def runs(self, store: StoreReader, name: str) -> list[Run]:
        """Of the chip that has this name, or that had the latest run under this serial. They are oldest first."""
        chips, meant = chips_named(store, name, self._finder)
        return (meant or chips[-1]).runs

    def _statuses(self, store: StoreReader, chips: dict[str, list[Run]]) -> list[ChipStatus]:
        states = {name: self._state(store, runs) for name, runs in chips.items()}
        undated = [name for name, state in states.items() if _wants_a_date(state)]
        dated = len(undated) <= _MOST_FORECASTS
        for name in undated if dated else ():
            states[name] = self._with_forecast(store, chips[name], states[name])
        return [chip_status(state, name, dated=dated) for name, state in states.items()]

    def _state(self, store: StoreReader, runs: list[Run]) -> HealthState:
        state = read_health(store, runs, time.time())
        if state.update is None or state.drift_lsb is not None:
            return state
        from labcal.chips.drift import latest_drift

        drift_lsb, calibrated = self._remembered("drift", runs, lambda: latest_drift(store, runs))
        return replace(state, drift_lsb=drift_lsb, calibrated=calibrated)

    def _with_forecast(self, store: StoreReader, runs: list[Run], state: HealthState) -> HealthState:
        from labcal.chips.drift import quick_forecast

        limit_lsb = state.limit_lsb or 0.0
        return replace(
            state, forecast=self._remembered("forecast", runs, lambda: quick_forecast(store, runs, limit_lsb))
        )

    def _remembered(self, question: str, runs: list[Run], answer: Callable[[], _T]) -> _T:
        key = question, runs[0].id
        if key not in self._answers or self._answers[key][0] != runs:
            self._answers[key] = runs, answer()
        return cast(_T, self._answers[key][1])


def _in_use(chips: Sequence[Chip]) -> dict[str, list[Run]]:
    """The runs of each of one serial's chips that are in use, by its name. That is the serial if there is only one."""
    in_use = sorted(chips_in_use(chips), key=lambda chip: chip.number)
    return {chip.numbered if len(in_use) > 1 else chip.serial: chip.runs for chip in in_use}
