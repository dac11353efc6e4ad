"""Which runs belong to which chip. A serial alone does not say, because a label can be wrong or used twice.

This is the only rule for it. Histories, status, lots, exports and new runs all use it, in a file and in a mirror.

The runs of one serial are taken in order. A run can only belong to a chip with the same ADC design and the same
identity, and a simulated run never to a real chip. Among those chips:

1. It belongs to the one that its bench had last, unless their mismatches differ.
2. Otherwise it belongs to an earlier one whose mismatches it clearly has.
3. Otherwise it is the first run of a new chip.

A run that made no calibration has no mismatches to compare. If its bench has no chip yet, it goes with the next
calibration of that bench, so that a false start on one bench is not taken for a run of another bench's chip.

NumPy is loaded only if the bench has not already made the comparison.
"""

from __future__ import annotations

import heapq
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import TYPE_CHECKING

from labcal.config.text import without_firmware
from labcal.errors import InputError
from labcal.store.reader import Run, StoreReader

if TYPE_CHECKING:
    from labcal.chips.fingerprint import Fingerprint

_LONGEST_LABEL = 500
_NUMBERED = re.compile(r"(.*) \((\d{1,9})\)", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Chip:
    """One physical chip, and its runs."""

    serial: str
    number: int  # from 1, in the order in which chips first appeared under the serial
    runs: list[Run] = field(default_factory=list)  # oldest first

    @property
    def numbered(self) -> str:
        """A name such as `SN7 (2)`, which commands take in place of a serial."""
        return f"{self.serial} ({self.number})"

    def has_run(self, run_id: str | None) -> bool:
        return any(run.id == run_id for run in self.runs)


@dataclass(frozen=True)
class ChipRuns:
    """The runs that a name stands for."""

    runs: list[Run]  # oldest first; at least one
    notes: list[str]  # why each other run under the serial is left out


def check_label(kind: str, label: object) -> None:
    """Refuse a serial or a lot's name that could not be shown on one line."""
    if not (isinstance(label, str) and label.strip() and label.isprintable() and len(label) <= _LONGEST_LABEL):
        raise InputError(f"The {kind} {label!r:.40} is not valid. Give one line of up to {_LONGEST_LABEL} characters.")


class ChipFinder:
    """Groups runs by chip. It remembers the fingerprints that it has read, so that asking again is quick."""

    def __init__(self) -> None:
        self._fingerprints: dict[tuple[str, int], Fingerprint | None] = {}

    def chips(self, store: StoreReader, runs: Sequence[Run]) -> list[Chip]:
        """The chips under one serial, with the one that had the latest run last.

        `runs` are as the store lists them, newest first. Excluded ones belong to no chip.
        """
        chips: list[Chip] = []
        false_starts: dict[str, list[Run]] = {}  # by the id of the run that they go with
        ordered = in_order(runs)
        for index, run in enumerate(ordered, 1):
            is_new_bench = all(chip.runs[-1].source != run.source for chip in chips)
            if is_new_bench and not run.updates and (retry := _next_calibration(run, ordered[index:])):
                false_starts.setdefault(retry.id, []).append(run)
                continue
            chip = self._chip_of(store, run, chips)
            if chip is None:
                chip = Chip(run.serial, len(chips) + 1)
            else:
                chips.remove(chip)
            chip.runs.extend([*false_starts.get(run.id, ()), run])
            chips.append(chip)
        return chips

    def _chip_of(self, store: StoreReader, run: Run, chips: list[Chip]) -> Chip | None:
        candidates = [chip for chip in reversed(chips) if _is_described_alike(chip.runs, run)]
        if not candidates:
            return None
        last = next((chip for chip in candidates if chip.runs[-1].source == run.source), candidates[0])
        if not last.has_run(run.unlike) and not self._differs(store, last, run):
            return last
        found = self._first_fingerprint(store, run)
        for chip in candidates:
            if found and chip is not last and not chip.has_run(run.unlike):
                earlier = self._last_fingerprint(store, chip)
                if earlier and earlier.clearly_matches(found):
                    return chip
        return None

    def _differs(self, store: StoreReader, chip: Chip, run: Run) -> bool:
        if run.unlike is None and chip.has_run(run.raw_provenance.get("compared_with")):
            return False  # the bench made this comparison when the run began
        found = self._first_fingerprint(store, run)
        earlier = found and self._last_fingerprint(store, chip)
        return bool(found and earlier and earlier.differs(found))

    def _first_fingerprint(self, store: StoreReader, run: Run) -> Fingerprint | None:
        return self._fingerprint(store, run, 1) if run.updates else None

    def _last_fingerprint(self, store: StoreReader, chip: Chip) -> Fingerprint | None:
        found = (self._fingerprint(store, run, run.updates) for run in reversed(chip.runs) if run.updates)
        return next(filter(None, found), None)

    def _fingerprint(self, store: StoreReader, run: Run, number: int) -> Fingerprint | None:
        """None if the update is too poor to tell chips apart."""
        from labcal.chips.fingerprint import Fingerprint

        if (run.id, number) not in self._fingerprints:
            found = Fingerprint.of_update(store, run, number)
            self._fingerprints[run.id, number] = found if found.is_usable else None
        return self._fingerprints[run.id, number]


def in_order(runs: Sequence[Run]) -> list[Run]:
    """The runs that are not excluded, oldest first. `runs` are as the store lists them, newest first.

    A bench's runs keep their order even if its clock was set back. Calibrations from files may have been added in any
    order, and go by their dates.
    """
    counted = [run for run in reversed(runs) if not run.excluded]
    if len(counted) < 2:
        return counted
    started = attrgetter("started")
    from_files = sorted((run for run in counted if run.from_files), key=started)
    return list(heapq.merge((run for run in counted if not run.from_files), from_files, key=started))


def _next_calibration(run: Run, later: Sequence[Run]) -> Run | None:
    """The first of the later runs in which the same bench made a calibration, if that may be of the same chip."""
    found = next((each for each in later if each.source == run.source and each.updates), None)
    return found if found and _is_described_alike([run], found) else None


def _is_described_alike(runs: Sequence[Run], run: Run) -> bool:
    known = runs[-1]
    if known.simulated != run.simulated:
        return False
    same_text = known.raw_provenance.get("adc") == run.raw_provenance.get("adc")
    if not same_text and not known.provenance.adc.same_design(run.provenance.adc):
        return False
    identity = next(filter(None, (earlier.identity for earlier in reversed(runs))), None)
    return not (identity and run.identity) or without_firmware(identity) == without_firmware(run.identity)


def latest_chip(chips: Sequence[Chip]) -> Chip:
    """The chip that a serial stands for. One that was never calibrated does not take it from one that was."""
    calibrated = [chip for chip in chips if any(run.updates or run.unlike for run in chip.runs)]
    return (calibrated or chips)[-1]


def chips_in_use(chips: Sequence[Chip]) -> list[Chip]:
    """Those of one serial's chips that have not been replaced: the latest of each bench, and any that is running."""

    def is_replaced(chip: Chip, later: Chip) -> bool:
        if later.runs[-1].source == chip.runs[-1].source:
            return True
        # Another bench may have found a new chip in a copy of this chip's store, while this chip was still measured.
        measured = [run.id for run in chip.runs if run.updates]
        return any(run.unlike in measured[-1:] for run in later.runs)

    return [
        chip
        for index, chip in enumerate(chips, 1)
        if chip.runs[-1].status == "running" or not any(is_replaced(chip, later) for later in chips[index:])
    ]


def chip_names(store: StoreReader, serial: str) -> dict[str, str]:
    """The chip of each run under a serial, as in `SN7 (2)`, by the run's id. Excluded runs have none."""
    return {run.id: chip.numbered for chip in ChipFinder().chips(store, store.runs(serial)) for run in chip.runs}


def chips_named(store: StoreReader, name: str, finder: ChipFinder) -> tuple[list[Chip], Chip | None]:
    """The chips under a serial; and the one of them that is meant, if `name` has a number, as in `SN7 (2)`."""
    numbered = _NUMBERED.fullmatch(name)
    if numbered is None or store.runs(name) or not store.runs(numbered[1]):
        chips = finder.chips(store, store.runs_of(name))
        if not chips:
            raise InputError(f"Every run of {name!r} is excluded. `labcal exclude RUN --undo` brings one back.")
        return chips, None
    chips = finder.chips(store, store.runs(numbered[1]))
    for chip in chips:
        if chip.number == int(numbered[2]):
            return chips, chip
    raise InputError(
        f"There is no chip {name!r} in {store.location}. Chips under the serial {numbered[1]}: {len(chips)}."
    )


def chip_runs(store: StoreReader, run_or_serial: str | Run) -> ChipRuns:
    """One run; or the runs of a chip, which is named by its serial or as in `SN7 (2)`."""
    if isinstance(run_or_serial, Run) or store.find(run_or_serial):
        return ChipRuns([store.run(run_or_serial)], [])
    chips, meant = chips_named(store, run_or_serial, ChipFinder())
    chip = meant or latest_chip(chips)
    notes = [f"Run {run.id} is left out, since it was excluded." for run in store.runs(chip.serial) if run.excluded]
    for other in chips:
        if other is not chip:
            reason = _why_another(other.runs[-1], chip.runs[-1])
            notes += [
                f"Run {run.id} is left out, since {reason}. That chip is {other.numbered!r}." for run in other.runs
            ]
    return ChipRuns(chip.runs, notes)


def _why_another(run: Run, meant: Run) -> str:
    if not run.provenance.adc.same_design(meant.provenance.adc):
        return "it describes another ADC"
    if run.simulated != meant.simulated:
        return "its chip is simulated" if run.simulated else "its chip is real, and this one is simulated"
    return "it is of another chip under the same serial"
