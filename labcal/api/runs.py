"""The runs in the store: listing, reading, adding, excluding and mirroring them, and each chip's status."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from labcal.chips.identity import chip_names, chip_runs
from labcal.chips.status import ChipStatus, StatusCache
from labcal.clock import Moment, Period, timestamp
from labcal.errors import InputError, StoreError
from labcal.store.location import Location
from labcal.store.reader import Run, StoreName, open_store, store_location, store_path
from labcal.store.records import Event, StepResult

if TYPE_CHECKING:
    from labcal.hec.calibration import Calibration
    from labcal.store.history import History


def runs(*, serial: str | None = None, lot: str | None = None, store: StoreName = None) -> list[Run]:
    """List the stored runs, newest first, excluded ones too.

    Parameters
    ----------
    serial, lot : str, optional
        Only this chip's, or this lot's.
    store : str or Path, optional
        A file or a ``postgresql://`` URL. By default ``LABCAL_STORE``, else ``labcal.db``.

    Returns
    -------
    list of Run
        Empty if the file does not exist.

    Raises
    ------
    InputError
        The file is no labcal store, or a newer labcal wrote it.
    StoreError
        It is damaged, or its server cannot be reached.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"wait": "1 s"}]})
    >>> labcal.runs(serial=run.serial)[0] == run
    True
    """
    location = store_location(store)
    if not location.is_url and not location.path.exists():
        return []
    with open_store(location) as opened:
        return opened.runs(serial, lot)


def history(
    run_or_serial: str | Run, *, since: Moment = None, until: Moment = None, store: StoreName = None
) -> "History":
    """Read the corrections over time as arrays, for one run or for all runs of a chip.

    Parameters
    ----------
    run_or_serial : str or Run
        A run, its id, a unique start of its id, or ``"latest"``; or a chip's serial. A chip's history leaves out
        excluded runs, and those of another chip or ADC under the same serial.
    since, until : datetime, str or float, optional
        The first and last moment: ISO 8601, or seconds since 1970. UTC unless it says otherwise.
    store : str or Path, optional
        As for `runs`. A `Run` knows its own.

    Returns
    -------
    History

    Raises
    ------
    InputError
        There is no such run or chip, or a time cannot be read.
    StoreError
        The store is damaged, or cannot be reached.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> history = labcal.history(run)
    >>> len(history) == run.updates, history.labels[0]
    (True, 's1_l1')
    """
    from labcal.store.history import empty_history, joined, pages_between

    with open_store(store, run_or_serial) as opened:
        chosen = chip_runs(opened, run_or_serial).runs
        layout = empty_history(opened, chosen, standard_terms=True)
        wanted = pages_between(opened, chosen, layout, Period.of(since, until))
        return joined(layout, wanted, sum(run.updates for run in chosen))


def events(run: str | Run, *, store: StoreName = None) -> list[Event]:
    """Read the skipped records, outages, alarms, resumes, relay moves and warnings of a run or a chip, in order.

    Parameters
    ----------
    run : str or Run
        A run or a chip's serial, as for `history`.
    store : str or Path, optional
        As for `runs`.

    Returns
    -------
    list
        Each has `time` (seconds since 1970), `kind`, `message` and a dict `data`.

    Raises
    ------
    InputError, StoreError
        As for `history`.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> "relay" in {event.kind for event in labcal.events(run)}
    True
    """
    with open_store(store, run) as opened:
        return [event for each in chip_runs(opened, run).runs for event in opened.events(each.id)]


def results(run: str | Run, *, store: StoreName = None) -> list[StepResult]:
    """Read all that each of a run's steps found, curves included. `results_table` gives the figures as a table.

    Parameters
    ----------
    run : str or Run
        A run, its id, a unique start of its id, or ``"latest"``.
    store : str or Path, optional
        As for `runs`.

    Returns
    -------
    list
        In order. Each has `time`, `step` (from 0), `kind`, `passed` and a dict `data`.

    Raises
    ------
    InputError, StoreError
        As for `history`.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> labcal.results(run)
    [StepResult('foreground', step=0, passed=True)]
    """
    with open_store(store, run) as opened:
        return opened.results(opened.run(run).id)


def store_calibration(
    calibration: "Calibration",
    *,
    serial: str | None = None,
    lot: str | None = None,
    time: Moment = None,
    temperature_c: float | None = None,
    store: StoreName = None,
) -> Run:
    """Store a calibration from capture files as a run, so that `status`, `drift`, `history` and `lot` include it.

    This is the Python form of ``labcal fit --store``. Calibrations may be stored in any order.

    Parameters
    ----------
    calibration : Calibration
        From `fit`, `fit_band` or `load_calibration`.
    serial : str, optional
        The chip's. By default the calibration's own.
    lot : str, optional
        Groups runs for `lot`.
    time : datetime, str or float, optional
        When the captures were taken: ISO 8601, or seconds since 1970. It is UTC unless it says otherwise. By default,
        when the calibration was made.
    temperature_c : float, optional
        The chip's temperature at that time, in °C. With it, `drift` can tell temperature from ageing.
    store : str or Path, optional
        The store's file, which is made if need be. By default ``LABCAL_STORE``, else ``labcal.db``.

    Returns
    -------
    Run
        If the calibration is not of the chip that had this serial so far, its `events` include a ``chip-change``.

    Raises
    ------
    InputError
        There is no serial, the time is wrong, or the store is a mirror or has a simulated chip of this serial.
    StoreError
        The store cannot be written.

    Examples
    --------
    >>> calibration = labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5)
    >>> run = labcal.store_calibration(calibration, serial="SN9", time="2025-03-01T12:00", store="files.db")
    >>> labcal.status("SN9", store="files.db")
    [ChipStatus('SN9', ok)]
    """
    from labcal.chips.from_files import FileRun

    entry = FileRun(store_path(store), serial or calibration.serial or "", lot, timestamp(time), temperature_c)
    return entry.add_calibration(calibration)


def exclude(run: str | Run, *, undo: bool = False, store: StoreName = None) -> Run:
    """Leave a run out of its chip's history and of its lot. Nothing is deleted, and it can still be read by its id.

    Parameters
    ----------
    run : str or Run
        A run, its id, a unique start of its id, or ``"latest"``.
    undo : bool, default False
        Bring it back instead.
    store : str or Path, optional
        The bench's own file. A mirror follows with the next `push`, or the next mirrored run.

    Returns
    -------
    Run

    Raises
    ------
    InputError
        There is no such run, or the store is a mirror.
    StoreError
        The store cannot be written.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"wait": "1 s"}]})
    >>> labcal.exclude(run).excluded, labcal.exclude(run, undo=True).excluded
    (True, False)
    """
    path = store_path(store, run)
    with open_store(path) as opened:  # a writer would make a store that is missing, and migrate an old one
        found = opened.run(run)
    from labcal.store.writer import Store

    with Store(path, write=True) as writer:
        writer.set_excluded(found.id, not undo)
        return writer.run(found)


def status(serial: str | Run | None = None, *, store: StoreName = None) -> list[ChipStatus]:
    """Say whether each chip is within its drift limit, and when it must be recalibrated.

    Parameters
    ----------
    serial : str or Run, optional
        A serial, or any run of a chip. By default every chip in the store that has not been replaced. If more than
        ten chips need a forecast, none gets one: ask for a single chip.
    store : str or Path, optional
        A file or a ``postgresql://`` URL. By default ``LABCAL_STORE``, else ``labcal.db``.

    Returns
    -------
    list of ChipStatus
        In the order of their serials. A serial has several entries if several benches use it for different chips.

    Raises
    ------
    InputError
        If there is no such store or chip.
    StoreError
        If the store cannot be read.

    Examples
    --------
    >>> import labcal
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]}, store="status.db")
    >>> labcal.status(store="status.db")
    [ChipStatus('SIM-ROUGH', ok)]
    """
    with open_store(store, serial) as opened:
        return StatusCache().named(opened, serial)


@dataclass(frozen=True)
class Pushed:
    """What `push` copied. All counts are zero if the mirror was up to date.

    Attributes
    ----------
    runs : int
        Runs that were new to the mirror, or had changed.
    updates, events, results, captures : int
        Rows that it lacked.

    Examples
    --------
    >>> pushed = labcal.Pushed(runs=1, updates=25, events=8, results=3, captures=0)  # as `push` returns it
    >>> print("copied" if pushed.runs else "up to date")
    copied
    """

    runs: int
    updates: int
    events: int
    results: int
    captures: int


def push(url: str, *, store: StoreName = None, progress: Callable[[int, int], None] | None = None) -> Pushed:
    """Copy a store's new results to PostgreSQL.

    It may be repeated, or killed at any point, and runs may be going on. The store is only read.

    Parameters
    ----------
    url : str
        ``postgresql://USER@HOST:PORT/DATABASE``. ``${NAME}`` is taken from the environment.
    store : str or Path, optional
        The SQLite file. By default ``LABCAL_STORE``, else ``labcal.db``.
    progress : callable, optional
        Gets the updates copied so far, and how many the mirror lacked.

    Returns
    -------
    Pushed

    Raises
    ------
    InputError
        The URL is wrong, there is no such store, or the ``postgres`` extra is not installed.
    StoreError
        The server cannot be reached, or a run is damaged. In that case the other runs have been copied.

    Examples
    --------
    With the database's URL in the environment variable ``LAB``:

    >>> run = labcal.run({"steps": [{"wait": "1 s"}]})
    >>> labcal.push("${LAB}").runs  # doctest: +SKIP
    1
    >>> labcal.push("${LAB}")  # doctest: +SKIP
    Pushed(runs=0, updates=0, events=0, results=0, captures=0)
    """
    target_location = Location.of_mirror(url, "The mirror")
    source_location = store_location(store)
    if source_location.is_url:
        raise InputError(f"{source_location} is a mirror itself. Name the bench's own file with --store.")
    from labcal.store.mirror import Copier, Tally
    from labcal.store.postgres import Postgres

    with open_store(source_location) as source, closing(Postgres(target_location, write=True)) as target:

        def report(tally: Tally) -> None:
            if progress is not None:
                progress(min(tally.rows["updates"], lacking), lacking)

        copier = Copier(source, target, chip_names, report)
        lacking = copier.missing_updates()
        copier.copy_all()
    if copier.tally.problems:
        raise StoreError("\n".join([*copier.tally.problems, "The other runs have been copied."]))
    return Pushed(len(copier.tally.runs), **copier.tally.rows)
