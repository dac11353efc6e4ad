"""Stores made through the store's own writer, and commands run in this process."""

import gzip
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
from postgres import sql
from typer.testing import CliRunner

from labcal.adc.correction import Correction
from labcal.adc.terms import vector_size
from labcal.cli.main import app
from labcal.store.records import Checkpoint, Provenance, StepResult, Update
from labcal.store.writer import new_run_id

FIXTURES = Path(__file__).parent / "fixtures"
FOREGROUND = {"foreground": {"pairs": 8192}}


def fixture_store(version, folder):
    """Each holds a passed run of FIXTURE, and one that was interrupted after 3 of 6 background updates.

    In format 2 they have terms and are the lot W1, and before them came a run of INTERLEAVED in the lot W2.
    """
    return Path(shutil.copy(FIXTURES / f"store-{version}.db", folder))


def packed_store(name, folder):
    """These fixtures are compressed.

    In "2-long", LONG has a block of updates with terms, and RESTARTED left its limit and was then monitored again.
    In "3", BAND has a verified band foreground and an interrupted background, and FILES a calibration from files.
    """
    path = folder / f"store-{name}.db"
    path.write_bytes(gzip.decompress((FIXTURES / f"{path.name}.gz").read_bytes()))
    return path


def fill_with_old_mirror(url, version):
    """Version 1 is a push of store-2.db by labcal 0.2.0, and version 2 a push of store-3.db."""
    sql(url, gzip.decompress((FIXTURES / f"mirror-{version}.sql.gz").read_bytes()).decode())


def new_run(store, adc, serial="S", lot=None, identity=None, sequence="s", started=0.0, simulated=False):
    run = new_run_id()
    instruments = {} if identity is None else {"dut": identity}
    provenance = Provenance(serial, sequence, adc, {}, {}, instruments, "0", simulated, lot)
    store.create_run(run, started, provenance, Checkpoint({"n": 0}, None, None))
    return run


def update(correction, time=0.0, **figures):
    return Update(time, 0, "background", "robust", correction, 0.5, 1.0, **figures)


def random_correction(adc, rng, stages=2, terms=False):
    theta = rng.normal(0, 1e-3, len(Correction.zero(adc, stages).theta))
    return Correction(adc, stages, theta, terms=rng.normal(0, 1e-4, adc.channels * vector_size(adc)) if terms else None)


def random_updates(adc, rng, count, start=0, **options):
    return [
        update(random_correction(adc, rng, **options), float(k), drift_lsb=k / 8) for k in range(start, start + count)
    ]


def outputs(correction):
    """Two layouts of one correction may move constants between the stages' tables, but give the same of these."""
    return correction.apply(np.random.default_rng(0).integers(0, 7, (50, 6)))


def result(name="verify", step=1, limits=None, asked=None, **figures):
    """As a step stores it. `limits` gives a figure's (min, max)."""
    judged = [
        {"name": figure, "figure": figure, "min": low, "max": high}
        | {"passed": (low or -np.inf) <= figures[figure] <= (high or np.inf)}
        for figure, (low, high) in (limits or {}).items()
    ]
    conditions = {"asked": asked or {}, "measured": {}}
    data = {"name": name, "path": [step], "figures": figures, "limits": judged, "conditions": conditions}
    return StepResult(1.0, step, "verify", all(limit["passed"] for limit in judged), data | {"axes": list(asked or {})})


def edit(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def command(*words, status=0):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done
