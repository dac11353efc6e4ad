"""Finding a calibration in the store."""

import math
from collections.abc import Sequence
from dataclasses import replace

from labcal.chips.health import RunLog, ended_on_a_bad_foreground
from labcal.chips.identity import chip_runs
from labcal.clock import iso_time
from labcal.errors import CalibrationError
from labcal.formats.calibration_file import calibration_figures, calibration_from_dict, calibration_to_dict
from labcal.hec.calibration import Calibration
from labcal.store.history import one_update
from labcal.store.reader import Run, StoreName, StoreReader, open_store
from labcal.store.records import Event, StepResult, decoding


def calibration_numbers(calibration: Calibration) -> dict[str, float | None]:
    """The figures of a calibration that a result keeps, and that limits, tables and lots use."""
    terms = {f"{term.kind.replace('-', '_')}_lsb": term.size_lsb for term in calibration.terms}
    return {
        "alpha": calibration.alpha_measured,
        "residual_lsb": calibration.residual_lsb,
        "remaining_error_lsb": calibration.remaining_error_lsb,
        "table_error_lsb": calibration.table_error_lsb,
        **terms,
    }


def latest_calibration(store: StoreReader, run: Run) -> Calibration | None:
    """The calibration that the run has now, which it may have taken over from an earlier run."""
    document = store.checkpoint(run.id).calibration
    return None if document is None else calibration_from_dict(document, f"{store.location}, run {run.id}")


def find_calibration(run_or_serial: str | Run, *, verified: bool = False, store: StoreName = None) -> Calibration:
    """A run's latest calibration, or a chip's; with `verified`, its latest foreground that passed every verify.

    For a chip, a run that failed serves only if no other can. Either way the warnings tell of it.
    """
    read = _verified_foreground if verified else _own_calibration
    with open_store(store, run_or_serial) as opened:
        newest_first = chip_runs(opened, run_or_serial).runs[::-1]
        failed = [run for run in newest_first if run.status == "failed"]
        for run in [run for run in newest_first if run not in failed] + failed:
            calibration = read(opened, run)
            if calibration is not None:
                since = newest_first[: newest_first.index(run) + 1]
                warnings = [f"Run {each.id} FAILED: {each.message}" for each in since if each in failed]
                return replace(calibration, warnings=(*warnings, *calibration.warnings))
    latest = newest_first[0]
    subject = f"Run {latest.id}" if len(newest_first) == 1 else f"The chip {latest.serial}"
    lack = "has no foreground that passed a verify" if verified else "has made no calibration"
    raise CalibrationError(f"{subject} {lack}. {latest.message}".strip())


def calibration_in_force(store: StoreReader, runs: Sequence[Run]) -> Calibration | None:
    """The calibration that a chip's drift is measured from. `runs` are its own, oldest first.

    That is the latest foreground, file that a step named, or load into the board; or else the chip's first update.
    A run that failed with a foreground as its last update is passed over, since that calibration was not accepted.
    """
    accepted = [run for run in runs if not ended_on_a_bad_foreground(store, run)]
    for run in reversed(accepted):
        row = RunLog(store, run).put_in_force
        if isinstance(row, Event) and "calibration" in row.data:
            return calibration_from_dict(row.data["calibration"], f"{store.location}, run {run.id}")
        if row is not None:
            return _calibration_of_update(store, run, row.data["update"] if isinstance(row, Event) else row.number)
    first = next((run for run in accepted if run.updates), None)
    if first is None or (found := _calibration_of_update(store, first, 1)) is None:
        return None
    low, high = store.checkpoint(first.id).position.get("first_update_range", found.covered_range)
    return replace(found, covered_range=(low, high))


def _own_calibration(store: StoreReader, run: Run) -> Calibration | None:
    if run.updates or run.status == "passed":
        return latest_calibration(store, run)
    return None


def _verified_foreground(store: StoreReader, run: Run) -> Calibration | None:
    results = store.results(run.id, curves=False)
    for number, index in reversed(_foreground_results(store, run, results).items()):
        if results[index].passed and _is_verified(results[index + 1 :]):
            return _calibration_of_update(store, run, number)
    return None


def _foreground_results(store: StoreReader, run: Run, results: list[StepResult]) -> dict[int, int]:
    """The index in `results` for each foreground's update number. The two were stored together, so they pair up."""
    made = [index for index, result in enumerate(results) if result.made_a_foreground]
    return dict(zip(store.foreground_numbers(run), made, strict=False))


def _is_verified(later: list[StepResult]) -> bool:
    """Whether the verifies that came before the calibration was replaced all passed, and there was one."""
    verdicts = []
    for result in later:
        if result.kind == "background" or result.made_a_foreground:
            break
        if result.kind == "verify" and not result.data.get("calibration_file"):
            verdicts.append(result.passed)
    return bool(verdicts) and all(verdicts)


def _calibration_of_update(store: StoreReader, run: Run, number: int) -> Calibration | None:
    """The correction comes from the update. All else that is known about a foreground comes from its step's result."""
    latest = latest_calibration(store, run)
    if latest is None:
        return None
    row, update = store.update(run.id, number), one_update(store, run, number)
    origin = {"time": iso_time(row.time), "labcal": run.provenance.version, "run": run.id, "phase": row.phase}
    error_lsb = float(update.remaining_error_lsb[0])
    found = replace(
        latest,
        correction=update.correction(0),
        alpha=row.alpha,
        residual_lsb=row.residual_lsb,
        remaining_error_lsb=None if math.isnan(error_lsb) else error_lsb,
        terms=(),
        origin=origin,
    )
    results = store.results(run.id, curves=False)
    index = _foreground_results(store, run, results).get(number)
    if index is None:
        return found
    with decoding(store.location, f"a foreground of run {run.id}"):
        figures = calibration_figures(found)
        correction = {key: value for key, value in calibration_to_dict(found).items() if key not in figures}
        document = results[index].data | correction | {"serial": run.serial, "origin": origin}
        return calibration_from_dict(document, f"{store.location}, run {run.id}")
