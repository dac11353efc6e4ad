"""A run's kept records, as files that `labcal fit` takes."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from labcal.adc.description import Adc
from labcal.adc.file import adc_to_dict
from labcal.adc.wiring import as_columns, unwired
from labcal.clock import iso_time
from labcal.errors import InputError
from labcal.output import replacing, write_text
from labcal.sequencer.stimulus import nyquist_zone
from labcal.store.reader import Run, StoreName, open_store
from labcal.store.records import Capture

ADC_FILE, INDEX_FILE = "adc.yaml", "captures.json"
_LONGEST_NAME = 40
_ADC_HEADING = "# The kept records are stage codes that are already decoded and aligned, so the wiring is left out.\n"


def write_captures(run: str | Run, folder: str | Path, *, store: StoreName = None) -> list[dict[str, Any]]:
    """Write the records that a run kept (``keep_captures: true``) as ``.npy`` files, ready for `fit`.

    Beside them go the ADC's description, ``adc.yaml``, and a list of the records, ``captures.json``.

    Parameters
    ----------
    run : str or Run
        A run, its id, a unique start of its id, or ``"latest"``.
    folder : str or Path
        It is made if need be. Existing files are replaced only if they are an earlier export of this run.
    store : str or Path, optional
        A file or a ``postgresql://`` URL. By default ``LABCAL_STORE``, else ``labcal.db``.

    Returns
    -------
    list of dict
        For each pair of records, as in ``captures.json``: the files' names `direct` and `scaled`, `alpha`, `pairing`,
        `frequency_hz`, `nyquist_zone`, the step's `name` and `kind`, `time`, `conditions`, and why it was `refused`, if
        it was. A step with a band has one entry for each tone. For a board with a `depth`, `direct` and `scaled` name
        folders, with a file for each short record.

    Raises
    ------
    InputError
        There is no such run, it kept nothing, or the folder cannot be used.
    StoreError
        The store is damaged or cannot be reached, or the disk is full.

    Examples
    --------
    >>> run = labcal.run({"keep_captures": True, "steps": [{"foreground": {"pairs": 8192}}]})
    >>> kept = labcal.write_captures(run, "kept")[0]
    >>> kept["direct"], kept["alpha"]
    ('001-foreground-direct.npy', 0.5)
    """
    place = Path(folder)
    with open_store(store, run) as opened:
        found = opened.run(run)
        if not opened.entry(found.id)[1].captures:
            raise InputError(f"Run {found.id} has kept no records. Put `keep_captures: true` in its sequence.")
        _claim(place, found)
        adc = found.provenance.adc
        write_text(place / ADC_FILE, _ADC_HEADING + yaml.safe_dump(adc_to_dict(unwired(adc)), sort_keys=False))
        index = [_save(place, adc, number, capture) for number, capture in enumerate(opened.captures(found.id), 1)]
    _write_index(place, found, index)
    return index


def _claim(folder: Path, run: Run) -> None:
    """Make the folder, and refuse it if the user's own adc.yaml or another run's records are there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        in_the_way = [*folder.glob(ADC_FILE), *folder.glob(INDEX_FILE), *folder.glob("[0-9][0-9][0-9]*-direct*")]
    except OSError as error:
        raise InputError(f"Cannot use the folder {folder}: {error.strerror}. Choose another.") from error
    if in_the_way and _exported_run(folder) != run.id:
        raise InputError(f"{in_the_way[0]} exists, and is not from run {run.id}. Choose an empty or a new folder.")
    _write_index(folder, run, [])  # so that an export that is cut short can be repeated


def _exported_run(folder: Path) -> object:
    try:
        return json.loads((folder / INDEX_FILE).read_bytes())["run"]
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _write_index(folder: Path, run: Run, captures: list[dict[str, Any]]) -> None:
    index = {"run": run.id, "serial": run.serial, "adc": ADC_FILE, "captures": captures}
    write_text(folder / INDEX_FILE, json.dumps(index, indent=2) + "\n")


def _save(folder: Path, adc: Adc, number: int, capture: Capture) -> dict[str, Any]:
    step_name = re.sub(r"[^A-Za-z0-9_]+", "-", str(capture.data.get("name", "")))[:_LONGEST_NAME].strip("-")
    names = {}
    for side, codes in (("direct", capture.direct), ("scaled", capture.scaled)):
        path = folder / f"{number:03}-{step_name or 'step'}-{side}"
        names[side] = _save_records(path, as_columns(adc, codes), capture.data.get("record_length")).name
    zone = nyquist_zone(adc, capture.data.get("frequency_hz") or 0.0)
    return {**names, "time": iso_time(capture.time), **capture.data, "nyquist_zone": zone}


def _save_records(path: Path, codes: np.ndarray, record_length: int | None) -> Path:
    """Write one file, or a folder of them. Short records are stored end to end, but each has its own phase."""
    if not record_length or record_length >= len(codes):
        path = path.with_suffix(".npy")
        records = {path: codes}
    else:
        try:
            path.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot create the folder {path}: {error.strerror}.") from error
        starts = enumerate(range(0, len(codes), record_length), 1)
        records = {path / f"{number:04}.npy": codes[start : start + record_length] for number, start in starts}
    for name, record in records.items():
        with replacing(name) as stream:
            np.save(stream, record)
    return path
