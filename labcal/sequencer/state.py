"""A run in progress: where it stands, and how that reaches the store and the user."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import labcal
from labcal.bench.bench import Bench
from labcal.clock import iso_time
from labcal.errors import InstrumentError
from labcal.formats.calibration_file import calibration_from_dict, calibration_to_dict
from labcal.hec.calibration import Calibration
from labcal.sequencer.acquire import Acquirer
from labcal.sequencer.signals import SignalGuard
from labcal.store.records import Checkpoint, Event, Phase, StepResult, Update
from labcal.store.store import Store

_LONGEST_NAP = 3600.0


@dataclass(frozen=True)
class Progress:
    """`kind` is start, step, update, result, tick, or the kind of an event that was just logged."""

    run: str
    kind: str
    message: str
    fraction: float | None = None  # of the present step, where it has an end


@dataclass
class Position:
    """The keys of a checkpoint's `position`. All but `step` belong to a background step under way."""

    step: int = 0
    begun: bool = False
    updates: int = 0
    skipped: int = 0
    skipped_in_a_row: int = 0
    elapsed: float = 0.0  # s from the step's start to its latest slot
    slot_time: float | None = None  # UTC of that slot
    update_time: float | None = None  # UTC of the latest update
    anchor: dict[str, Any] | None = None  # the calibration that the tracker started from
    reference: list[float] = field(default_factory=list)  # the table that drift is measured against
    reference_range: list[float] = field(default_factory=list)  # and the inputs that it covered
    alarmed: bool = False
    redo: bool = False  # a foreground is owed
    failure: str = ""  # why the run has failed, once that is settled


def dump(calibration: Calibration | None) -> dict[str, Any] | None:
    return None if calibration is None else calibration_to_dict(calibration)


def first_checkpoint(calibration: Calibration | None) -> Checkpoint:
    return Checkpoint(asdict(Position()), dump(calibration), None)


class RunState:
    def __init__(
        self, run: str, store: Store, bench: Bench, guard: SignalGuard, watch: Callable[[Progress], None] | None
    ) -> None:
        self.run, self.store, self.bench, self.clock, self.guard = run, store, bench, bench.clock, guard
        self._watch = watch
        checkpoint = store.checkpoint(run)
        self.position = Position(**checkpoint.position)
        self.calibration = self.load(checkpoint.calibration)
        self.tracker_state = checkpoint.tracker
        self.acquirer = Acquirer(bench, self.note, lambda fraction: self.tell("tick", "", fraction))
        self._events: list[Event] = []
        self._thermometer_gone = False
        bench.on_move = lambda path: self.note("relay", path)

    def load(self, document: dict[str, Any] | None) -> Calibration | None:
        return None if document is None else calibration_from_dict(document, f"{self.store.path}, run {self.run}")

    def tell(self, kind: str, message: str, fraction: float | None = None) -> None:
        if self._watch:
            self._watch(Progress(self.run, kind, message, fraction))

    def note(self, kind: str, message: str) -> None:
        """An event, stored by the next `save` or `flush`."""
        self._events.append(Event(self.clock.now(), kind, message))
        self.tell(kind, message)

    def flush(self) -> None:
        with self.guard.held():
            events, self._events = self._events, []
            if events:
                self.store.commit(self.run, events=events)

    def save(self, update: Update | None = None, result: StepResult | None = None) -> None:
        """One transaction: the row, the events, and all that a resumed run would need."""
        checkpoint = Checkpoint(vars(self.position), dump(self.calibration), self.tracker_state)
        with self.guard.held():
            self.store.commit(self.run, [update] if update else [], self._events, result, checkpoint)
            self._events = []

    def next_step(self) -> None:
        self.position, self.tracker_state = Position(self.position.step + 1), None

    def adopt(self, calibration: Calibration, phase: Phase, time: float, keep: float = 0.0) -> Update:
        """Make this the run's calibration, and give its row for `save`."""
        origin = {"time": iso_time(time), "labcal": labcal.__version__, "run": self.run, "phase": phase}
        self.calibration = replace(calibration, serial=self.bench.file.spec.dut.serial, origin=origin)
        return Update(
            time,
            self.position.step,
            phase,
            calibration.method,
            calibration.correction,
            calibration.alpha,
            calibration.residual_lsb,
            self._temperature(),
            keep,
        )

    def _temperature(self) -> float | None:
        """A thermometer that goes away costs its readings, not the calibration."""
        try:
            reading = self.bench.temperature()
        except InstrumentError as error:
            if not self._thermometer_gone:
                self.note("outage", f"Carrying on without temperatures. {error}")
            self._thermometer_gone = True
            return None
        if self._thermometer_gone:
            self.note("recovered", "The thermometer is back.")
        self._thermometer_gone = False
        return reading

    def sleep_until(self, due: float) -> None:
        """`due` is on the monotonic clock."""
        self.guard.check()
        while (left := due - self.clock.monotonic()) > 1e-6:
            self.clock.sleep(min(left, _LONGEST_NAP))
            self.guard.check()
