"""What a run takes over from the earlier runs of its chip, and how it notices that its chip is another one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from labcal.adc.description import Adc
from labcal.chips.calibrations import calibration_in_force, latest_calibration
from labcal.chips.fingerprint import Fingerprint
from labcal.chips.identity import ChipFinder, latest_chip
from labcal.clock import time_of_origin
from labcal.config.text import without_firmware
from labcal.errors import AnotherChip, InputError
from labcal.hec.calibration import Calibration
from labcal.store.reader import Run, StoreReader
from labcal.store.records import StoreDamaged


@dataclass(frozen=True)
class Observation:
    """A calibration, with the time and the temperature at which it was made."""

    calibration: Calibration
    time: float
    temperature_c: float | None

    @classmethod
    def of(cls, calibration: Calibration, store: StoreReader, now: float) -> "Observation":
        """For a calibration from a file or from the store, by what is known of its origin."""
        time = time_of_origin(calibration.origin, now)
        run = store.find(calibration.origin["run"]) if calibration.origin.get("run") else None
        update = store.latest_update(run.id) if run else None
        return cls(calibration, time, update.temperature_c if update else None)

    @property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.calibration, self.time, self.temperature_c)

    def differs(self, later: "Observation") -> bool:
        """Whether the two are of different chips."""
        return self.fingerprint.differs(later.fingerprint)


@dataclass(frozen=True)
class Predecessor:
    """The earlier run that a new run compares its chip with."""

    run: Run
    observation: Observation


@dataclass(frozen=True)
class EarlierRuns:
    """What a run takes over from the latest chip of its serial and design."""

    calibrating: list[Run]  # that chip's runs that made a calibration, newest first
    predecessor: Predecessor | None
    in_force: Calibration | None  # see `calibration_in_force`
    lived: tuple[float, float] | None  # from the first run's start to the latest time that any has stored

    def calibration(self, store: StoreReader) -> Calibration | None:
        """The chip's latest calibration, passing over runs that failed."""
        run = next((run for run in self.calibrating if run.status != "failed"), None)
        return None if run is None else latest_calibration(store, run)


def earlier_runs(store: StoreReader, serial: str, adc: Adc, *, simulated: bool, run_id: str) -> EarlierRuns:
    """For a new run, or for one that is resumed. A damaged earlier run does not keep it from starting."""
    runs, resumed = store.runs(serial), []
    check_same_kind(store, runs, simulated=simulated)
    ids = [run.id for run in runs]
    if run_id in ids:
        place = ids.index(run_id)
        runs, resumed = runs[place + 1 :], [runs[place]]
    own = _runs_of_latest_chip(store, runs, adc)
    calibrating = [run for run in reversed(own) if run.updates]
    in_force = None
    with suppress(StoreDamaged, InputError):
        in_force = calibration_in_force(store, resumed if any(run.unlike for run in resumed) else own + resumed)
    lived = store.time_span(serial)
    if lived and simulated:  # a simulated chip must not age because the computer's clock was set forward
        with suppress(StoreDamaged):
            steps = [event for run in runs + resumed for event in store.events(run.id, kind="clock-step")]
            lived = lived[0] + sum(max(step.data["step_s"], 0) for step in steps), lived[1]
    return EarlierRuns(calibrating, _predecessor(store, calibrating), in_force, lived)


def check_same_kind(store: StoreReader, runs: Sequence[Run], *, simulated: bool) -> None:
    """A rehearsal on the embedded bench must never become part of a real chip's history."""
    if all(run.simulated == simulated for run in runs):
        return
    stored, present = ("real", "simulated") if simulated else ("simulated", "real")
    raise InputError(
        f"{store.path} has runs of a {stored} chip {runs[0].serial!r}, and this one is {present}. "
        "Give it another `serial`, or use another --store."
    )


def _runs_of_latest_chip(store: StoreReader, runs: list[Run], adc: Adc) -> list[Run]:
    same_design = [run for run in runs if not run.excluded and run.provenance.adc.same_design(adc)]
    try:
        chips = ChipFinder().chips(store, same_design)
    except StoreDamaged:
        return [run for run in same_design if run.updates][:1]
    return latest_chip(chips).runs if chips else []


def _predecessor(store: StoreReader, calibrating: list[Run]) -> Predecessor | None:
    """The latest run whose calibration can tell two chips apart; or else the latest."""
    found = []
    with suppress(StoreDamaged, InputError):
        for run in calibrating:
            if calibration := latest_calibration(store, run):
                found.append(Predecessor(run, Observation.of(calibration, store, run.started)))
                if found[-1].observation.fingerprint.is_usable:
                    return found[-1]
    return found[0] if found else None


class Journal(Protocol):
    """The log of the run under way."""

    updates: int

    def note(self, kind: str, message: str, **data: Any) -> None: ...


class ChipGuard:
    """Keeps a run to one chip. That may be another chip than its predecessor had, which is logged.

    Parameters
    ----------
    journal, serial
        Of the run.
    predecessor
        The earlier run to compare with, if there is one.
    latest
        The calibration that the run starts with, if it has one.
    """

    def __init__(
        self, journal: Journal, serial: str, predecessor: Predecessor | None, latest: Observation | None
    ) -> None:
        self._journal, self._serial, self._predecessor = journal, serial, predecessor
        self.latest = latest
        self._identity = ""

    @property
    def last_seen(self) -> Observation | None:
        """The latest calibration of this run, or else of its predecessor."""
        if self.latest is None and self._predecessor is not None:
            return self._predecessor.observation
        return self.latest

    def identify(self, identity: str) -> None:
        """Take the DUT's identity. A run that starts from a stored calibration cannot start on another chip."""
        self._identity = identity
        if self.latest is not None and not self._journal.updates and (reason := self._another_identity()):
            raise self._refusal(reason)

    def admit(self, found: Observation, built_on: Observation | None = None) -> bool:
        """Take a new calibration, and say whether it shows that the predecessor had another chip.

        `built_on` is a calibration from outside the run that the new one started from. Raises `AnotherChip` if the
        chip has been replaced since that one, or since the run's previous one.
        """
        for earlier in (built_on, self.latest if self._journal.updates else None):
            if earlier is not None and earlier.differs(found):
                raise self._refusal("its mismatches have nothing in common with those of the calibration in use")
        self.latest = found
        return not self._journal.updates and self._logs_a_change_of_chip(found)

    def _another_identity(self) -> str:
        before = self._predecessor and self._predecessor.run.identity
        if not before or without_firmware(before) == without_firmware(self._identity):
            return ""
        return f"it identifies as {self._identity!r}, and that one as {before!r}"

    def _logs_a_change_of_chip(self, found: Observation) -> bool:
        if self._predecessor is None:
            return False
        if reason := self._another_identity():
            by = "identity"
        elif self._predecessor.observation.differs(found):
            by, reason = "mismatches", "their mismatches have nothing in common"
        else:
            return False
        previous = self._predecessor.run.id
        message = (
            f"This is not the chip that run {previous} had under the serial {self._serial}: {reason}. "
            "labcal keeps their histories apart. Give each chip its own `serial`, or use --serial."
        )
        self._journal.note("chip-change", message, previous=previous, by=by)
        return True

    def _refusal(self, reason: str) -> AnotherChip:
        return AnotherChip(
            f"This seems to be another chip than the {self._serial} that was calibrated: {reason}. Nothing of it was "
            "stored. Put that chip back and resume, or start a new run with a foreground and this chip's own serial."
        )
