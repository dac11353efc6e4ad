"""A run's journal: its progress messages, and its writes to the store.

Neither a failing listener nor a store that is locked for a while ends the run.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from labcal.clock import Clock
from labcal.config.units import format_duration
from labcal.errors import StoreError, describe_user_error
from labcal.secrecy import scrub
from labcal.sequencer.signals import SignalGuard
from labcal.store.records import Capture, Checkpoint, Event, Status, StepResult, StoreBusy, Update
from labcal.store.writer import Store


@dataclass(frozen=True)
class Progress:
    """One progress message of a run, as passed to the `watch` function of `run` and `resume`.

    Attributes
    ----------
    run : str
        The run's id.
    kind : str
        One of these, which are not stored:

        - `start`: the run begins, or is resumed.
        - `step`: a step begins; in a sweep, each step at each point.
        - `tick`: a long acquisition, a soak or an outage goes on.
        - `update`: a background update has been stored.
        - `result`: a line of what a step found.
        - `end`: the run's status, `data["status"]`, has been stored.

        Or the kind of an event, which is stored too:

        - `relay`, `level`, `conditions`: the switch moved; the amplitude was set; the chamber or the supply was set.
        - `warning`, `alarm`: something is doubtful; something needs a person.
        - `skipped`, `step-change`: a background record could not be used; the mismatches jumped.
        - `outage`, `recovered`: an instrument or the store stopped working, and works again.
        - `reference`: drift is measured from a calibration that this run did not make.
        - `chip-change`: this is another chip than the earlier runs under its serial had.
        - `clock-step`: the computer's clock was set.
        - `resume`: the run was resumed.

        Later releases may add kinds.
    message : str
        In words, for a person.
    fraction : float or None
        How much of the current step is done, from 0 to 1, where it has an end.
    time : float
        Seconds since 1970, in UTC.
    data : mapping
        An event's figures, as the store keeps them.

    Examples
    --------
    >>> kinds = []
    >>> run = labcal.run({"steps": [{"wait": "1 h"}]}, watch=lambda progress: kinds.append(progress.kind))
    >>> kinds
    ['start', 'step', 'end']
    """

    run: str
    kind: str
    message: str
    fraction: float | None = None
    time: float = 0.0
    data: Mapping[str, Any] = field(default_factory=dict)


Watch = Callable[[Progress], None]


STORE_BUSY_LIMIT_S = 3600.0  # longer than a backup or a long query; at most this much of a run waits in memory
_FIRST_WAIT_S = 2.0  # other benches' writes to a shared store are over by then
_RETRY_WAIT_S = 0.2

_CLOCK_STEP_S = 2.0  # a time server corrects smaller errors gradually
_CLOCK_RATE_ERROR = 1e-3  # twice its fastest rate of correction

_T = TypeVar("_T")


def retry_while_busy(attempt: Callable[[], _T], guard: SignalGuard) -> _T:
    """Repeat `attempt` while another program locks the store. That takes real time, even on a simulated bench."""
    deadline = time.monotonic() + STORE_BUSY_LIMIT_S
    while True:
        try:
            return attempt()
        except StoreBusy:
            if guard.stopping or time.monotonic() > deadline:
                guard.check()
                raise
            time.sleep(_RETRY_WAIT_S)


@dataclass
class _Unwritten:
    """Rows, and the checkpoint that follows the last of them: they are written together or not at all."""

    updates: list[Update] = field(default_factory=list)
    results: list[StepResult] = field(default_factory=list)
    captures: list[Capture] = field(default_factory=list)
    checkpoint: Checkpoint | None = None


class Journal:
    """Passes a run's progress to its listeners, and writes its events, updates and results to the store.

    Parameters
    ----------
    run : str
        The run's id.
    store : Store
        Open for writing.
    clock : Clock
        For time stamps.
    guard : SignalGuard
        Delays signals during each write.
    updates : int
        The number of updates that the run has made so far. The attribute also counts those not yet written.
    """

    def __init__(self, run: str, store: Store, clock: Clock, guard: SignalGuard, updates: int) -> None:
        self.run, self.store, self.updates = run, store, updates
        self.listeners: list[Watch] = []
        self._clock, self._guard = clock, guard
        self._events: list[Event] = []
        self._unwritten = _Unwritten()
        self._locked_since: float | None = None
        self._warnings: deque[str] = deque()
        self._listeners_errors: set[type] = set()
        self._clocks = clock.now(), clock.monotonic()

    def now(self) -> float:
        """A time stamp in UTC. If the computer's clock has jumped since the last stamp, that is logged first."""
        wall_before, monotonic_before = self._clocks
        self._clocks = wall, monotonic = self._clock.now(), self._clock.monotonic()
        elapsed = monotonic - monotonic_before
        step = wall - wall_before - elapsed
        if abs(step) > _CLOCK_STEP_S + _CLOCK_RATE_ERROR * elapsed:
            self._note_clock_step(step)
        return wall

    def check_clock_against(self, last_stored: float) -> None:
        """Log a jump if the clock is earlier than the last time that another process stored."""
        if (step := self.now() - last_stored) < -_CLOCK_STEP_S:
            self._note_clock_step(step)

    def _note_clock_step(self, step: float) -> None:
        direction = "forward" if step > 0 else "back"
        message = f"The computer's clock was set {direction} by {format_duration(abs(step))}."
        self.note("clock-step", message, step_s=step, update=self.updates + 1)

    def tell(self, kind: str, message: str, fraction: float | None = None, **data: Any) -> None:
        """Pass a message to the listeners, without storing it."""
        progress = Progress(self.run, kind, scrub(message), fraction, self._clock.now(), data)
        for listener in self.listeners:
            try:
                listener(progress)
            except Exception as error:  # a user's `watch` may raise anything
                self._note_listeners_error(error)

    def _note_listeners_error(self, error: Exception) -> None:
        """Warn once for each type of exception, because the same one may be raised at every message."""
        if type(error) not in self._listeners_errors:
            self._listeners_errors.add(type(error))
            self.note("warning", f"The `watch` function failed, and the run goes on. {describe_user_error(error)}")

    def note(self, kind: str, message: str, **data: Any) -> None:
        """Pass an event to the listeners, and store it with the next `save` or `flush`."""
        event = Event(self.now(), kind, scrub(message), data)
        self._events.append(event)
        self.tell(kind, message, **data)

    def warn(self, message: str) -> None:
        """Queue a warning. Any thread may call this."""
        self._warnings.append(message)

    def save(
        self,
        checkpoint: Checkpoint,
        updates: Sequence[Update] = (),
        results: Sequence[StepResult] = (),
        captures: Sequence[Capture] = (),
    ) -> None:
        """Write the rows, the events and the checkpoint in one transaction."""
        with self._guard.held():
            self._unwritten.updates += updates
            self._unwritten.results += results
            self._unwritten.captures += captures
            self._unwritten.checkpoint = checkpoint
            self.flush()

    def flush(self) -> None:
        """Write what is waiting. While another program locks the store, the rows stay in memory."""
        try:
            self._write()
        except StoreBusy as error:
            if self._locked_since is None:
                self._locked_since = time.monotonic()
                self.note("outage", f"{error} Until then the run keeps its rows in memory.", what="store")
            if time.monotonic() - self._locked_since > STORE_BUSY_LIMIT_S:
                raise

    def end(self, status: Status, message: str) -> None:
        """Write all that is left, and the status. The bench is safe by now, so this may wait for the store."""
        ended = self.now()  # first, since it may log a step of the clock
        self.flush()
        retry_while_busy(self._write, self._guard)
        retry_while_busy(lambda: self.store.set_status(self.run, status, ended, scrub(message)), self._guard)

    def close(self) -> None:
        """Show and store the listeners' last warnings. A failure here does not change the run's status."""
        if self._warnings:
            with suppress(StoreError):
                self._write()

    def _write(self) -> None:
        with self._guard.held():
            while self._warnings:
                self.note("warning", self._warnings.popleft())
            if not self._events and self._unwritten.checkpoint is None:
                return
            self._commit()
            if self._locked_since is not None:
                gap, self._locked_since = time.monotonic() - self._locked_since, None
                message = f"The store is free again after {format_duration(gap)}; nothing was lost."
                self.note("recovered", message, what="store", gap_s=gap)

    def _commit(self) -> None:
        # After any other error the rows are dropped: a second try could duplicate one that did reach the disk.
        rows, self._unwritten = self._unwritten, _Unwritten()
        wait = _FIRST_WAIT_S if self._locked_since is None else _RETRY_WAIT_S
        try:
            self.store.commit(
                self.run,
                rows.updates,
                self._events,
                checkpoint=rows.checkpoint,
                results=rows.results,
                captures=rows.captures,
                wait_s=wait,
            )
        except StoreBusy:
            self._unwritten = rows
            raise
        self._events = []
