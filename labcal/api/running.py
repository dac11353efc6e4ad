"""Running, resuming and checking."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import labcal
from labcal.acquisition.check import CHECK_SAMPLES, Check, Finding, check_bench
from labcal.api.benches import Prepared, prepare
from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile, BenchSource, load_bench
from labcal.bench.lock import hold_bench, lock_names
from labcal.chips.continuity import EarlierRuns, earlier_runs
from labcal.chips.identity import check_label
from labcal.errors import InputError
from labcal.hec.coverage import few_phases_message, visits_enough_phases
from labcal.sequencer.bench_choice import DEFAULT_BENCH as DEFAULT_BENCH
from labcal.sequencer.bench_choice import bench_for_resume, bench_for_sequence, forgotten_bench, stored_file
from labcal.sequencer.journal import Journal, retry_while_busy
from labcal.sequencer.journal import Watch as Watch
from labcal.sequencer.outline import Outline
from labcal.sequencer.plan import Plan, SequenceSource, load_sequence, make_plan, outline, sequence_from_document
from labcal.sequencer.runner import execute
from labcal.sequencer.signals import SignalGuard, safely
from labcal.sequencer.state import Position, RunState, first_checkpoint
from labcal.sequencer.subscribers import alert_findings, check_mirror, check_notify, mirroring, notifying
from labcal.store.reader import Run, StoreName, store_path
from labcal.store.records import Provenance
from labcal.store.writer import Store, new_run_id

#: Each checks its key of the bench file before the run, and then follows the run's progress.
_SUBSCRIBERS = ((check_notify, notifying), (check_mirror, mirroring))
_FINISHED = ("passed", "failed")


@dataclass(frozen=True)
class Checked:
    """A sequence and a bench that fit each other. No instrument has been touched."""

    plan: Plan
    file: BenchFile
    warnings: tuple[str, ...]


def checked(sequence: SequenceSource, bench: BenchSource | None, serial: str | None) -> Checked:
    steps = load_sequence(sequence)
    file = bench_for_sequence(steps, bench)
    if serial is not None:
        file = file.with_serial(serial)
    _check_subscribers(file)
    prepared = prepare(file)
    return Checked(make_plan(steps, prepared.bench), file, forgotten_bench(steps, bench, file) + prepared.warnings)


def _check_subscribers(file: BenchFile) -> None:
    for check_key, _ in _SUBSCRIBERS:
        check_key(file)


def dry_run(sequence: SequenceSource, bench: BenchSource | None = None, *, serial: str | None = None) -> Outline:
    """Check a sequence against a bench, and say what it would do. No instrument is touched.

    Parameters
    ----------
    sequence, bench, serial
        As for `run`.

    Returns
    -------
    Outline
        The steps in words, the points of its sweeps, its duration, its relay moves and its highest voltages.

    Raises
    ------
    InputError
        For all that `run` would refuse in the two files, with the line.

    Examples
    --------
    >>> round(labcal.dry_run("drift-90d").duration_s / 86400)
    90
    """
    found = checked(sequence, bench, serial)
    return outline(found.plan, found.file, found.warnings)


def run(
    sequence: SequenceSource,
    bench: BenchSource | None = None,
    *,
    serial: str | None = None,
    lot: str | None = None,
    store: StoreName = None,
    watch: Watch | None = None,
) -> Run:
    """Run a sequence on a bench. However it ends, the bench is made safe first.

    Parameters
    ----------
    sequence : str, path or dict
        A sequence file, a shipped name, or a dict with the file's keys.
    bench : str, path or dict, optional
        A bench file, a shipped name, or a dict. By default the sequence's bench, or else the simulated `rough`.
    serial : str, optional
        The chip's serial, instead of the bench file's. On a simulated bench, each serial is another chip.
    lot : str, optional
        Groups runs for `lot`.
    store : str or path, optional
        The store's file. By default `LABCAL_STORE`, or else `labcal.db`.
    watch : callable, optional
        Gets each `Progress`, in the run's own thread. An `Exception` in it is logged, and the run goes on; raise
        `KeyboardInterrupt` to stop the run.

    Returns
    -------
    Run
        Its status is `passed`; or `failed`, for a failed limit or data that cannot support a calibration.

    Raises
    ------
    InputError
        For a wrong file or a bench that is in use, before any instrument is touched; or if a function or a step of
        your own raises.
    InstrumentError, StoreError, Interrupted
        The run can then be resumed.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 16384}}]}, "rough", serial="SN7", lot="W12")
    >>> run.status, run.serial, run.updates
    ('passed', 'SN7', 1)
    """
    return run_prepared(sequence, bench, store, watch, serial=serial, lot=lot)[0]


def run_prepared(
    sequence: SequenceSource,
    bench: BenchSource | None,
    store: StoreName,
    watch: Watch | None,
    *,
    serial: str | None = None,
    lot: str | None = None,
) -> tuple[Run, Prepared]:
    """As `run`, but also return the bench, so that the caller can inspect a simulated one."""
    found, run_id = checked(sequence, bench, serial), new_run_id()
    plan, file = found.plan, found.file
    provenance = _provenance(found, lot)
    with _claimed(file, store_path(store), run_id) as (opened, guard):
        earlier = retry_while_busy(lambda: _earlier_runs(opened, file, run_id), guard)
        provenance = replace(provenance, compared_with=earlier.predecessor.run.id if earlier.predecessor else None)
        start = earlier.calibration(opened) if plan.reads_stored_calibration else None
        if plan.lacks_calibration and start is None:
            raise plan.sequence.document.error(
                plan.lacks_calibration,
                f"there is no calibration of {provenance.serial} to verify. Put a foreground step before this one",
            )
        prepared = prepare(file, earlier.lived)  # a simulated chip's age is known only now

        def create() -> None:
            with guard.held():
                opened.create_run(run_id, prepared.bench.clock.now(), provenance, first_checkpoint(start))

        retry_while_busy(create, guard)
        return _execute(run_id, opened, guard, prepared, found, earlier, watch, resumed=False), prepared


def _earlier_runs(store: Store, file: BenchFile, run_id: str) -> EarlierRuns:
    return earlier_runs(store, file.spec.dut.serial, file.adc, simulated=file.embedded, run_id=run_id)


def _provenance(found: Checked, lot: str | None) -> Provenance:
    if lot is not None:
        check_label("lot", lot)
    file, sequence = found.file, found.plan.sequence
    documents = {"sequence": sequence.document, "bench": file.document, "adc": file.adc_document}
    return Provenance(
        file.spec.dut.serial,
        sequence.name,
        file.adc,
        {kind: document.text for kind, document in documents.items()},
        {kind: str(Path(document.source).resolve()) for kind, document in documents.items()},
        {},
        labcal.__version__,
        file.embedded,
        lot,
    )


@contextmanager
def _claimed(file: BenchFile, path: Path, run_id: str) -> Iterator[tuple[Store, SignalGuard]]:
    with (
        SignalGuard() as guard,
        hold_bench(lock_names(file, path), f"run {run_id}"),
        retry_while_busy(lambda: Store(path, write=True), guard) as opened,
        opened.keep_alive(run_id),
    ):
        yield opened, guard


def _execute(
    run_id: str,
    store: Store,
    guard: SignalGuard,
    prepared: Prepared,
    found: Checked,
    earlier: EarlierRuns,
    watch: Watch | None,
    *,
    resumed: bool,
) -> Run:
    stored = store.run(run_id)
    journal = Journal(run_id, store, prepared.bench.clock, guard, stored.updates)
    store.on_put_back = lambda message: journal.tell("warning", message)
    state = RunState(journal, prepared.bench, guard, earlier, found.plan.sequence.keep_captures)
    with ExitStack() as following:
        following.callback(journal.close)
        for _, subscribe in _SUBSCRIBERS:
            listener = subscribe(found.file, store.database.path, stored, journal.warn)
            journal.listeners.append(following.enter_context(listener))
        if watch is not None:
            journal.listeners.append(watch)
        execute(state, found.plan, stored.provenance, found.warnings, resumed=resumed)
    return store.run(run_id)


def resume(
    run: str | Run, bench: BenchSource | None = None, *, store: StoreName = None, watch: Watch | None = None
) -> Run:
    """Continue a run under its own id, at the step and the point of a sweep where it stopped.

    Parameters
    ----------
    run : str or Run
        The run, its id, a unique prefix of that, or `latest`. Its sequence is the stored one.
    bench : str, path or dict, optional
        By default the run's bench file is read again, so that an instrument's address may change. If it is gone,
        the stored copy is used.
    store, watch
        As for `run`.

    Returns
    -------
    Run
        One that had passed or failed already is returned as it is.

    Raises
    ------
    InputError
        For another serial, another ADC design or a DUT with another identity; and as for `run`.
    InstrumentError, StoreError, Interrupted
        As for `run`.

    Examples
    --------
    >>> def stop_once(progress):
    ...     if progress.kind == "step":
    ...         raise KeyboardInterrupt
    >>> try:
    ...     labcal.run({"steps": [{"wait": "1 d"}]}, watch=stop_once)
    ... except KeyboardInterrupt:
    ...     print(labcal.resume("latest").status)
    passed
    """
    path = store_path(store, run)
    with SignalGuard() as guard:
        stored = retry_while_busy(lambda: _look_up(path, run), guard)
    if stored.status in _FINISHED:
        return stored
    file = bench_for_resume(stored, bench)
    _check_subscribers(file)
    with _claimed(file, path, stored.id) as (opened, guard):
        if (latest := opened.run(stored.id)).status in _FINISHED:
            return latest
        position = Position.from_document(opened.checkpoint(stored.id).position)
        earlier = _earlier_runs(opened, file, stored.id)
        prepared = prepare(file, earlier.lived)
        plan = make_plan(sequence_from_document(*stored_file(stored, "sequence")), prepared.bench, position)
        return _execute(stored.id, opened, guard, prepared, Checked(plan, file, ()), earlier, watch, resumed=True)


def _look_up(path: Path, run: str | Run) -> Run:
    with Store(path) as opened:
        return opened.run(run)


def check(bench: BenchSource, *, frequency: float | None = None, notify: bool = False) -> Check:
    """Identify each instrument, then measure the direct gain, α, noise and distortion at a safe amplitude.

    Parameters
    ----------
    bench : str, path or dict
        A bench file, a shipped name, or a dict with the file's keys.
    frequency : float, optional
        In Hz. By default near a tenth of the sample rate.
    notify : bool, default False
        Also send a test alert to each of the bench file's `notify` URLs. A URL that rejects it is a fault.

    Returns
    -------
    Check
        Each instrument's identity, and the findings with advice. `passed` is false if one would stop a run.

    Raises
    ------
    InputError
        For a wrong file, a frequency that visits too few phases, or a bench that is in use.
    InstrumentError
        If an instrument fails.

    Examples
    --------
    >>> labcal.check("rough").passed
    True
    """
    file = load_bench(bench)
    if frequency is not None and not (frequency > 0 and visits_enough_phases(file.adc, frequency, CHECK_SAMPLES)):
        raise InputError(few_phases_message(file.adc, frequency, CHECK_SAMPLES))
    replaced = [Finding("driver", None, "", "warning", warning) for warning in prepare(file).warnings]
    alerts = alert_findings(file, send=notify)
    with held_bench(file, "`labcal check`") as opened:
        opened.connect(wait_for_chamber=False)
        found = check_bench(opened, frequency)
    return replace(found, findings=(*replaced, *found.findings, *alerts))


@contextmanager
def held_bench(file: BenchFile, holder: str) -> Iterator[Bench]:
    """A bench for use outside a run: locked, not yet connected, and made safe on every way out."""
    bench = prepare(file).bench
    names = [] if file.embedded else lock_names(file, Path())
    with SignalGuard() as guard, hold_bench(names, holder), safely(guard, bench):
        yield bench
