"""Drift and reports: what a chip's history says."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from labcal.analysis.drift import Drift, analyse_drift
from labcal.api.defaults import store_path
from labcal.api.history import latest_calibration, select_runs
from labcal.errors import CalibrationError, InputError
from labcal.formats.calibration_file import load_calibration
from labcal.hec.calibration import Calibration
from labcal.hec.coverage import common_range
from labcal.output import check_output, write_text
from labcal.store.history import History, read_history
from labcal.store.records import Run
from labcal.store.store import Store

DEFAULT_LIMIT_LSB = 1.0
_POOR_LSB = 3.0
_EVENTS_OF_A_KIND = 200


def _newest_of(store: Store, runs: list[Run]) -> Calibration | None:
    return latest_calibration(store, ([run for run in runs if run.updates] or runs)[-1])


def _analysis(
    store: Store, runs: list[Run], history: History, notes: list[str], reference: str | Path | None, limit_lsb: float
) -> Callable[[], Drift]:
    """The work that is left once the store has been read, which may run in another thread."""
    if not 0 < limit_lsb < 1e9:
        raise InputError("The limit must be above 0 LSB.")
    latest = _newest_of(store, runs)
    assert latest is not None
    row = int(history.time.argmin())
    ranges = [latest.covered_range, *(covered for run in runs for covered in store.covered_ranges(run.id))]
    if reference is not None and str(reference).lower() in history.runs:
        rows = (history.run == history.runs.index(str(reference).lower())).nonzero()[0]
        if not len(rows):
            raise InputError(f"The reference, run {reference}, has made no calibration.")
        row, reference = int(rows[0]), None
    correction, time = history.correction(row), float(history.time[row])
    if reference is not None:
        if not Path(reference).exists():
            raise InputError(f"The reference {reference} is neither a file nor one of this chip's runs that count.")
        frozen = load_calibration(reference)
        if not frozen.adc.same_design(history.adc) or frozen.serial not in (None, runs[0].serial):
            raise InputError(f"The reference {reference} was made for another ADC or another chip.")
        correction = frozen.correction
        ranges.append(frozen.covered_range)
        with suppress(ValueError):  # with no time of its own, it counts from the start of the history
            time = datetime.fromisoformat(frozen.origin.get("time", "")).timestamp()
    span = common_range(ranges)
    if span is None:
        notes = [
            *notes,
            "These calibrations have no inputs in common, so what looks like change may be their coverage.",
        ]
    elif span[0] > -0.9 or span[1] < 0.9:
        notes = [
            *notes,
            f"Only inputs from {span[0]:+.2f} to {span[1]:+.2f} count, since every calibration covered those.",
        ]

    def analyse() -> Drift:
        found = analyse_drift(history, correction, time, span or latest.covered_range, limit_lsb)
        return replace(found, notes=(*notes, *found.notes))

    return analyse


def _doubt(store: Store, run: Run) -> str | None:
    """Why a run's θ would say more about its calibration than about the chip."""
    if run.updates == 1 and any(result.kind == "verify" and not result.passed for result in store.results(run.id, 1)):
        return "its calibration failed verification"
    latest = latest_calibration(store, run) if run.updates else None
    if latest is not None and latest.method != "robust" and (latest.remaining_error_lsb or math.inf) > _POOR_LSB:
        return f"its {latest.method} calibration is poor"
    return None


def _trusted(store: Store, runs: list[Run]) -> tuple[list[Run], list[str]]:
    doubts = {run.id: doubt for run in runs if (doubt := _doubt(store, run))}
    trusted = [run for run in runs if run.id not in doubts]
    if not any(run.updates for run in trusted):
        return runs, [f"Beware of run {run}: {doubt}." for run, doubt in doubts.items()]
    return trusted, [f"Run {run} is left out, since {doubt}." for run, doubt in doubts.items()]


def _history(store: Store, run_or_serial: str) -> tuple[list[Run], list[Run], History, list[str]]:
    runs, others = select_runs(store, run_or_serial)
    trusted, notes = _trusted(store, runs)
    notes += [f"Run {run.id} is left out, since it describes another ADC." for run in others]
    return runs, trusted, read_history(store, trusted), notes


def drift(
    serial: str,
    *,
    reference: str | Path | None = None,
    limit_lsb: float = DEFAULT_LIMIT_LSB,
    store: str | Path | None = None,
) -> Drift:
    """How a chip drifts, from all of its runs (or from one, if `serial` is a run's id).

    The `reference` is a calibration file, or the first calibration of a run; by default the chip's first.
    """
    with Store(store_path(store)) as opened:
        _, runs, history, notes = _history(opened, serial)
        if not len(history):
            raise CalibrationError(f"No run of {serial} has made a calibration yet.")
        return _analysis(opened, runs, history, notes, reference, limit_lsb)()


def write_report(
    run_or_serial: str, path: str | Path, *, limit_lsb: float = DEFAULT_LIMIT_LSB, store: str | Path | None = None
) -> None:
    """Write one self-contained HTML page for a run or a chip. The run may still be going on."""
    check_output(path)
    with ThreadPoolExecutor(1) as pool, Store(store_path(store)) as opened:
        runs, trusted, history, notes = _history(opened, run_or_serial)
        # A long history's analysis runs on the second core while matplotlib loads and starts to draw.
        found = pool.submit(_analysis(opened, trusted, history, notes, None, limit_lsb)) if len(history) else None
        from labcal.report.page import Subject, render

        per_run = max(_EVENTS_OF_A_KIND // len(runs), 5)
        subject = Subject(
            runs,
            opened.find(run_or_serial) is not None,
            history,
            found,
            _newest_of(opened, runs),
            {run.id: opened.results(run.id, 50) for run in runs[-20:]},
            [event for run in runs for event in opened.events(run.id, per_run)],
            [opened.event_counts(run.id) for run in runs],
        )
        page = render(subject)
    write_text(path, page)
