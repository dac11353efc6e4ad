"""A chip's health, from a few look-ups in the store, however long its history is. Nothing here loads NumPy.

A chip is judged by its drift from the *calibration in force*. Only three things change that calibration: a foreground,
a calibration file that the user names, and a load into the board. Starting another background does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from labcal.clock import time_of_origin
from labcal.store.reader import Run, StoreReader
from labcal.store.records import Event
from labcal.store.tables import UpdateRow

if TYPE_CHECKING:
    from labcal.analysis.trend import Forecast

Health = Literal["ok", "out-of-limit", "outage", "stale", "failed"]
Row = Event | UpdateRow

_RECENT_EVENTS = 8  # of one kind: enough to find each cause among them
_MOST_CLOCK_STEPS = 100  # the latest; a clock that is set more often than this keeps no time anyway
_MISSED_INTERVALS = 2  # one late update is a slow capture; two mean that the run has stopped
_SLACK_S = 30.0  # for the capture itself, and for a mirror's lag
_LONGEST_STEP_S = 3600.0  # that a step with no interval may work without storing anything


def alarm_threshold_lsb(limit_lsb: float, noise_lsb: float) -> float:
    """The measured drift above which a chip counts as out of its limit.

    That is the limit itself, unless the estimate is so noisy that a chip with no drift could reach it. Then it is
    twice the noise, but never more than the limit plus the noise.
    """
    return max(limit_lsb, noise_lsb + min(noise_lsb, limit_lsb))


@dataclass(frozen=True)
class HealthState:
    """The facts that a chip's health follows from."""

    run: Run  # the latest
    now: float | None  # None on a simulated bench, whose clock says nothing of real time
    failure: Run | None = None  # the latest, if it failed; or the one that made the calibration, if that did
    update: UpdateRow | None = None  # the latest, which may be an earlier run's
    drift_lsb: float | None = None  # None also where it must be worked out from the history
    limit_lsb: float | None = None
    calibrated: float | None = None  # when the calibration in force was made
    loaded: bool = False  # the latest update has been loaded into the board
    exceeded: float | None = None  # when the calibration in force raised the drift alarm
    channel_warnings: tuple[str, ...] = ()  # of an interleaved chip's latest update
    outage: Event | None = None  # of the bench, still open
    thermometer_outage: Event | None = None
    untracked: Event | None = None  # the alarm for skipped records, with no update since
    silent_since: float | None = None  # of a run that should have stored something by now
    forecast: Forecast | None = None

    @property
    def over_limit(self) -> bool:
        """By the alarm's own rule. Once the alarm has been raised, the estimate's noise is no longer allowed for."""
        if self.update is None or self.drift_lsb is None or self.limit_lsb is None:
            return False
        if self.exceeded is not None:
            return self.drift_lsb > self.limit_lsb
        return self.drift_lsb > alarm_threshold_lsb(self.limit_lsb, self.update.noise_lsb or 0)

    @property
    def health(self) -> Health:
        """A chip that is no longer measured cannot be called in or out of its limit, so that is asked first."""
        if self.run.status == "interrupted" or self.silent_since is not None:
            return "stale"
        if self.outage:
            return "outage"
        if self.untracked:
            return "stale"
        if failure := self.failure:
            failed_out_of_its_limit = failure.status == "failed" and failure.updates > 0 and self.over_limit
            if not failed_out_of_its_limit:
                return "failed"
        if self.over_limit:
            return "out-of-limit"
        return "ok"


class RunLog:
    """Looks up the latest rows of one run, and orders them even if its wall clock was set in between."""

    def __init__(self, store: StoreReader, run: Run) -> None:
        self._store, self._run = store, run

    @cached_property
    def _clock_steps(self) -> list[Event]:
        return self._store.latest_events(self._run.id, "clock-step", _MOST_CLOCK_STEPS)

    def time(self, row: Row) -> float:
        """A row's time, by the clock as it stood last."""
        if isinstance(row, Event):
            later = [step for step in self._clock_steps if step.number > row.number]
        else:
            later = [step for step in self._clock_steps if step.data["update"] > row.number]
        return row.time + sum(float(step.data["step_s"]) for step in later)

    @cached_property
    def _references(self) -> list[Row]:
        """Foregrounds, `reference` events and `load` events: the latest of each sort, oldest first."""
        store, run = self._store, self._run
        by_source = {event.data["source"]: event for event in store.events(run.id, kind="reference")}
        rows = (store.latest_update(run.id, foreground=True), *by_source.values(), store.latest_event(run.id, "load"))
        return sorted(filter(None, rows), key=self.time)

    @property
    def reference(self) -> Row | None:
        """The row that names the calibration which the run measured its drift from last."""
        return self._references[-1] if self._references else None

    @property
    def put_in_force(self) -> Row | None:
        """The row with which the run last changed the calibration in force."""
        changes = [row for row in self._references if _source(row) not in ("store", "update")]
        return changes[-1] if changes else None

    def alarm(self, cause: str, since: Row | None) -> Event | None:
        """The latest alarm with this cause, unless it came before `since`."""
        alarms = self._store.latest_events(self._run.id, "alarm", _RECENT_EVENTS)
        latest = next((alarm for alarm in alarms if alarm.data["cause"] == cause), None)
        if latest is None or since is None:
            return latest
        if isinstance(since, Event):
            return latest if latest.number > since.number else None
        return latest if self.time(latest) >= self.time(since) else None

    def open_outages(self) -> dict[str, Event]:
        """The outages that have not ended, by what is away."""
        store, run = self._store, self._run
        events = store.latest_events(run.id, "outage", _RECENT_EVENTS)
        if not events:
            return {}
        events += store.latest_events(run.id, "recovered", _RECENT_EVENTS) + store.latest_events(run.id, "resume", 1)
        away = {}
        for event in sorted(events, key=lambda event: event.number):
            if event.kind == "outage":
                away[event.data["what"]] = event
            elif event.kind == "recovered":
                away.pop(event.data["what"], None)
            else:
                away.clear()
        return away

    def silent_since(self, update: UpdateRow | None, now: float) -> float | None:
        """When the run last stored something, if that is too long ago. `update` sets its pace, if any does."""
        store, run = self._store, self._run
        position = store.checkpoint(run.id).position
        if run.simulated:  # its waits take no real time
            heard, due, interval_s = position.get("stored_at", now), None, 0.0
        else:
            heard = max((self.time(row) for row in (update, store.latest_event(run.id)) if row), default=run.started)
            due, interval_s = position.get("due"), (update and update.every_s) or 0.0
        allowed_s = _LONGEST_STEP_S
        if update and update.phase == "background" and update.step == position.get("step"):
            allowed_s = _MISSED_INTERVALS * interval_s + _SLACK_S
        return None if now < max(heard, due or heard) + allowed_s else float(heard)


def _source(row: Row) -> str | None:
    return row.data.get("source") if isinstance(row, Event) else None


def made_at(store: StoreReader, run_id: str, row: Row) -> float:
    """When the calibration that a row names was made. If that is not known, when the run took it up."""
    if not isinstance(row, Event):
        return row.time
    if "calibration" not in row.data:
        return store.update(run_id, row.data["update"]).time
    return time_of_origin(row.data["calibration"].get("origin", {}), row.time)


def sequence_limit_lsb(store: StoreReader, runs: Sequence[Run]) -> float | None:
    """The drift limit that a chip was last given. `runs` are its own, oldest first."""
    for run in reversed(runs):
        if update := store.latest_update(run.id):
            if update.limit_lsb is not None:
                return update.limit_lsb
            if limits := run.drift_limits_lsb():
                return limits.get(update.step, limits[max(limits)])
    return None


def ended_on_a_bad_foreground(store: StoreReader, run: Run) -> bool:
    """Whether a run failed with a foreground as its last update. That calibration was never put in force."""
    update = store.latest_update(run.id) if run.status == "failed" else None
    return update is not None and update.phase == "foreground"


def _exceeded(store: StoreReader, calibrating: Sequence[Run]) -> float | None:
    """When the calibration in force first raised the drift alarm, which may have been in an earlier run."""
    first = None
    for run in reversed(calibrating):
        log = RunLog(store, run)
        if alarm := log.alarm("drift", log.put_in_force):
            first = alarm.time
        if log.put_in_force and not ended_on_a_bad_foreground(store, run):
            break
    return first


def _with_drift(state: HealthState, store: StoreReader, calibrating: Sequence[Run]) -> HealthState:
    run = calibrating[-1]
    update = store.latest_update(run.id)
    state = replace(state, update=update, limit_lsb=sequence_limit_lsb(store, calibrating))
    if update is None or update.phase == "foreground":
        return replace(state, drift_lsb=0.0, calibrated=update and update.time)
    if run.raw_provenance["adc"].get("channels", 1) > 1:
        state = replace(state, channel_warnings=tuple((store.checkpoint(run.id).calibration or {}).get("warnings", ())))
    reference = RunLog(store, run).reference
    if isinstance(reference, Event) and reference.kind == "load" and reference.data.get("update") == update.number:
        return replace(state, drift_lsb=0.0, calibrated=update.time, loaded=True)
    state = replace(state, exceeded=_exceeded(store, calibrating))
    if reference is None:  # it started from zero, and measured its drift from its own first update
        return replace(state, drift_lsb=update.drift_lsb if len(calibrating) == 1 else None)
    if _source(reference) == "update":
        return state
    return replace(state, drift_lsb=update.drift_lsb, calibrated=made_at(store, run.id, reference))


def _failure(latest: Run, calibrating: Sequence[Run]) -> Run | None:
    if latest.status in ("failed", "error"):
        return latest
    if calibrating and calibrating[-1].status == "failed":
        return calibrating[-1]
    return None


def read_health(store: StoreReader, runs: Sequence[Run], now: float) -> HealthState:
    """The state of one chip at the real time `now`. `runs` are its own, oldest first."""
    latest = runs[-1]
    calibrating = [run for run in runs if run.updates]
    state = HealthState(latest, None if latest.simulated else now, _failure(latest, calibrating))
    if calibrating:
        state = _with_drift(state, store, calibrating)
    if latest.status != "running":
        return state
    log = RunLog(store, latest)
    own_update = state.update if latest.updates else None
    outages = log.open_outages()
    pace = None if "bench" in outages else own_update  # retries keep no interval
    return replace(
        state,
        outage=outages.get("bench"),
        thermometer_outage=outages.get("thermometer"),
        untracked=log.alarm("skipped", own_update),
        silent_since=log.silent_since(pace, now),
    )
