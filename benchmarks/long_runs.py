"""Drift answers against the truth, false trends, and the store at a million updates."""

import resource
import sqlite3
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from common import LABCAL, command, table  # isort: skip

import allantools
import numpy as np

import labcal
from labcal.analysis.allan import allan_deviation
from labcal.api.running import run_prepared
from labcal.config.shipped import locate
from labcal.sim.scoring import true_change_lsb
from labcal.store.records import Update
from labcal.store.store import Store

DAY = 86400
STILL_CHIPS = 20


def bench_file(folder: Path, seed: int, *, still: bool = False) -> Path:
    lines = (
        locate("bench", "ageing").read_text("utf-8").replace("simulation:", f"simulation:\n  seed: {seed}").split("\n")
    )
    path = folder / "bench.yaml"
    path.write_text("\n".join(x for x in lines if not (still and ("ageing:" in x or "per_kelvin:" in x))), "utf-8")
    return path


def ninety_days(folder: Path) -> Iterator[list[object]]:
    for seed in range(3):
        store, marks = folder / f"days-{seed}.db", []

        def watch(progress: labcal.Progress, marks: list[tuple[float, float]] = marks) -> None:
            if progress.kind == "update":
                marks.append((time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024))

        rig = run_prepared("drift-90d", bench_file(folder, seed), store, watch)[1].rig
        found = labcal.drift("SIM-AGEING", store=store)
        assert rig is not None
        new = rig.world.chip(0, 25)
        truths = true_change_lsb(rig.world.chip(90 * DAY, 25), new) / 90, true_change_lsb(rig.world.chip(0, 26), new)
        cells = [
            f"{rate.peak:.4f} ({rate.peak / truth - 1:+.1%}{'' if rate.low < truth < rate.high else ', outside'})"
            for rate, truth in zip((found.ageing_lsb_per_day, found.temperature_lsb_per_k), truths, strict=True)
            if rate is not None
        ]
        (early, _), (middle, early_mb), (late, _), (end, late_mb) = (marks[k] for k in (100, 400, -301, -1))
        yield [
            seed,
            *cells,
            f"{(middle - early) / 0.3:.0f} → {(end - late) / 0.3:.0f}",
            f"{early_mb:.0f} → {late_mb:.0f}",
        ]


def false_trends(folder: Path) -> Iterator[list[object]]:
    for name, runs, step in (
        ("one run, 360 updates over 90 days", 1, "every: 6 h, for: 90 d"),
        ("one run, 100 updates", 1, "every: 1 h, updates: 100"),
        ("three runs of 40 updates", 3, "every: 1 h, updates: 40"),
    ):
        (sequence := folder / "still.yaml").write_text(f"steps: [foreground, background: {{{step}}}]")
        trends = 0
        for seed in range(STILL_CHIPS):
            with tempfile.TemporaryDirectory() as place:
                for _ in range(runs):
                    labcal.run(sequence, bench_file(folder, seed, still=True), store=f"{place}/s.db")
                ageing = labcal.drift("SIM-AGEING", store=f"{place}/s.db").ageing_lsb_per_day
            assert ageing is not None
            trends += ageing.significant
        yield [name, f"{trends} of {STILL_CHIPS}"]


def scale(folder: Path) -> Iterator[list[object]]:
    """A real run, lengthened through the store's own writer with made-up rows 10 s apart."""
    rng = np.random.default_rng(0)
    path = folder / "scale.db"
    run = labcal.run("two-phase", "ageing", store=path)
    history = labcal.history(run.id, store=path)
    last, start, size = history.correction(-1), float(history.time[-1]), len(history)
    trend = rng.normal(0, 1e-10, len(last.theta))

    def update(k: int) -> Update:
        theta = last.theta + k * trend + rng.normal(0, 1e-5, len(trend))
        celsius = 25 + 4 * np.sin(2 * np.pi * 10 * k / DAY)
        return Update(start + 10 * k, 2, "background", "robust", replace(last, theta=theta), 0.505, 1.2, celsius, 0.72)

    for total in (100_000, 1_000_000):
        with Store(path, write=True) as store:
            store.commit(run.id, map(update, range(size, total)))
        size = total
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        runs = [
            min(command(LABCAL, *words, "--store", path, cwd=folder) for _ in range(1 if "log" in words else 3))
            for words in (["drift", "SIM-AGEING"], ["report", "SIM-AGEING", "-o", "r.html"], ["log", run.id])
        ]
        page = f"{(folder / 'r.html').stat().st_size / 1e6:.1f} MB"
        yield [
            f"{total:,}",
            *(f"{s:.1f} s, {mb:.0f} MB" for s, mb in runs),
            page,
            f"{path.stat().st_size / total:.0f} B",
        ]


def main() -> None:
    values = np.random.default_rng(0).normal(size=5000).cumsum()
    ours = allan_deviation(np.arange(5000.0), values)
    theirs = allantools.oadev(values, data_type="freq", taus=ours.tau_s)[1]
    print(f"The Allan deviation differs from allantools' by {np.abs(ours.deviation / theirs - 1).max():.0e} at most.")
    parts = {
        "days": (["Chip", "Ageing, LSB/day", "Temperature, LSB/K", "ms per update", "Peak MB"], ninety_days),
        "scale": (["Updates", "`drift`", "`report`", "`log`", "Page", "Store per update"], scale),
        "still": (["Chips that do not drift", "Showing a trend"], false_trends),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            header, rows = parts[name]
            table(header, rows(Path(folder)))


if __name__ == "__main__":
    main()
