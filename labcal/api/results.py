"""The results of a run, a chip or a lot: as a table, as a summary and as a report."""

from pathlib import Path
from typing import TYPE_CHECKING

from labcal.chips.identity import chip_runs
from labcal.chips.lots import Lot, lot_runs, read_lot
from labcal.errors import InputError
from labcal.formats.junit import save_junit
from labcal.formats.tables import Selection, as_table, data_frame, save_csv, save_excel, save_parquet
from labcal.output import check_output, replacing, write_text
from labcal.store.reader import Run, StoreName, open_store

if TYPE_CHECKING:
    import pandas

_SAVERS = {".csv": save_csv, ".xlsx": save_excel, ".parquet": save_parquet}
_JUNIT = ".xml"


def select_results(run_or_serial: str | Run | None, lot: str | None, store: StoreName) -> Selection:
    """Read the results of a run, a chip or a lot."""
    if (run_or_serial is None) == (lot is None):
        raise InputError("Name a run or a serial, or else a lot (--lot).")
    with open_store(store, run_or_serial) as opened:
        if run_or_serial is not None:
            chip = chip_runs(opened, run_or_serial)
            runs, counted, notes = chip.runs, None, chip.notes
        else:
            tested = lot_runs(opened, str(lot))
            runs, counted, notes = tested.runs, {chip.runs[-1].id for chip in tested.chips}, []
        return Selection([(run, opened.results(run.id, curves=False)) for run in runs], counted, notes)


def results_table(
    run_or_serial: str | Run | None = None, *, lot: str | None = None, store: StoreName = None
) -> "pandas.DataFrame":
    """Give the results of a run, a chip or a lot as a DataFrame, with a row for each.

    Parameters
    ----------
    run_or_serial : str or Run, optional
        A run, its id, a unique start of its id, or ``"latest"``; or a chip's serial.
    lot : str, optional
        In place of that: all of a lot's runs. The column `counted` marks those that its yield counts.
    store : str or Path, optional
        A file or a ``postgresql://`` URL. By default ``LABCAL_STORE``, else ``labcal.db``.

    Returns
    -------
    pandas.DataFrame
        `serial`, `run`, `name`, `kind`, `passed`; the conditions `frequency_hz`, `level_dbfs`, `temperature_c` and
        `supply_v`, as asked for or else as measured; each figure; each condition as measured, such as
        `measured_temperature_c`; and `time`, `step` (from 1), `lot` and `failure`.

    Raises
    ------
    InputError
        There is no such run, chip or lot, or the ``tables`` extra is not installed.
    StoreError
        The store is damaged, or cannot be reached.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> labcal.results_table(run)[["kind", "passed"]]
             kind  passed
    0  foreground    True
    """
    return data_frame(as_table(select_results(run_or_serial, lot, store)))


def write_results(
    run_or_serial: str | Run | None,
    path: str | Path,
    *,
    lot: str | None = None,
    store: StoreName = None,
    case_properties: bool = False,
) -> int:
    """Write the table of `results_table` to a file.

    Parameters
    ----------
    run_or_serial : str or Run or None
        As for `results_table`; None with `lot`.
    path : str or Path
        Its suffix chooses the format: ``.csv``, ``.xlsx``, ``.parquet``, or ``.xml`` for JUnit. Only Parquet needs
        the ``tables`` extra. An earlier file is replaced only by a whole new one.
    lot, store : optional
        As for `results_table`.
    case_properties : bool, default False
        For JUnit: put each case's figures inside it, for a program that reads ``testcase/properties``. Jenkins' xunit
        plug-in refuses such a file.

    Returns
    -------
    int
        The number of results written.

    Raises
    ------
    InputError, StoreError
        As for `results_table`; or the suffix is unknown, or the file cannot be written.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> labcal.write_results(run, "results.xlsx")
    1
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (*_SAVERS, _JUNIT):
        raise InputError(f"{path}: end the name in {', '.join(_SAVERS)}, or {_JUNIT} for JUnit.")
    check_output(path)
    selection = select_results(run_or_serial, lot, store)
    with replacing(path) as stream:
        if suffix == _JUNIT:
            save_junit(selection.runs, stream, case_properties=case_properties)
        else:
            _SAVERS[suffix](as_table(selection), stream)
    return sum(len(results) for _, results in selection.runs)


def lot(name: str, *, store: StoreName = None) -> Lot:
    """Summarise a lot: its yield, its failures, and the spread of each figure and of each stage's mismatch.

    Parameters
    ----------
    name : str
        As given to `run`. Excluded runs are left out.
    store : str or Path, optional
        A file or a ``postgresql://`` URL. By default ``LABCAL_STORE``, else ``labcal.db``.

    Returns
    -------
    Lot

    Raises
    ------
    InputError
        There is no such lot.
    StoreError
        The store is damaged, or cannot be reached.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"wait": "1 s"}]}, serial="B1", lot="W8")
    >>> labcal.lot("W8")
    Lot('W8', chips=1, passed=1)
    """
    with open_store(store) as opened:
        return read_lot(opened, name)


def lot_page(name: str, store: StoreName = None) -> str:
    from labcal.report.lot import render_lot

    return render_lot(lot(name, store=store))


def write_lot_report(name: str, path: str | Path, *, store: StoreName = None) -> None:
    """Write one self-contained HTML page for a lot.

    Parameters
    ----------
    name : str
        The lot.
    path : str or Path
        The page. An earlier file is replaced only by a whole new one.
    store : str or Path, optional
        As for `lot`.

    Raises
    ------
    InputError, StoreError
        As for `lot`, or the page cannot be written.

    Examples
    --------
    >>> run = labcal.run({"steps": [{"wait": "1 s"}]}, serial="C1", lot="W9")
    >>> labcal.write_lot_report("W9", "lot.html")
    """
    from labcal.report.page import check_page

    check_page(path)
    write_text(path, lot_page(name, store))
