"""One rule says which runs are one chip's, for every command, in a file and in a mirror."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from postgres import mirror_url, sql  # noqa: F401
from store_support import command, new_run, result, update

import labcal
from labcal.adc.correction import Correction
from labcal.sim.chip import Chip
from labcal.sim.scoring import true_table
from labcal.store.records import Event
from labcal.store.writer import Store

LIMIT_LSB = 2.0


def store_run(store, serial, correction, time, drift_lsb=0.0, unlike=None):
    """A foreground and one update. The run fails if that is past the limit."""
    run = new_run(store, correction.adc, serial, lot=serial, started=time)
    tracked = update(correction, time + 1, drift_lsb=drift_lsb, noise_lsb=0.1, limit_lsb=LIMIT_LSB, every_s=1.0)
    events = [Event(time, "chip-change", "", {"previous": unlike})] if unlike else []
    foreground = replace(update(correction, time), phase="foreground")
    store.commit(run, [foreground, tracked], events, result(inl_lsb=drift_lsb))
    store.set_status(run, "passed" if drift_lsb < LIMIT_LSB else "failed", time + 1)
    return run


@pytest.fixture
def measure(adc, rng):
    """Gives a noisy calibration of one of a few chips, by its number."""
    tables = [true_table(Chip.random(adc, rng)) for _ in range(4)]
    return lambda chip: Correction.from_table(adc, 5, tables[chip] + rng.normal(0, 0.04 * adc.lsb, len(adc.table)))


def chips_of(serial, store):
    """The runs of each chip, as `lot` counts the chips and `history` gives their runs."""
    count = labcal.lot(serial, store=store).chips
    return {labcal.history(f"{serial} ({number})", store=store).runs for number in range(1, count + 1)}


def chips_in_the_views(serial, url):
    """The runs of each chip. Its name in the views is the one that commands take."""
    runs = f"SELECT chip, array_agg(run ORDER BY time) FROM labcal.drift WHERE serial = '{serial}' AND update = 1"
    found = {name: tuple(ids) for name, ids in sql(url, f"{runs} GROUP BY chip")}
    assert all(labcal.history(name, store=url).runs == ids for name, ids in found.items())
    return set(found.values())


def healths(serial, store):
    return {(chip.run, chip.health, chip.drift_lsb) for chip in labcal.status(serial, store=store)}


def test_a_chip_that_comes_back_is_one_chip_to_every_command(tmp_path, measure):
    with Store(path := tmp_path / "s.db", write=True) as store:
        first = store_run(store, "S", measure(0), 0.0)
        other = store_run(store, "S", measure(1), 10.0, drift_lsb=3.0, unlike=first)
        back = store_run(store, "S", measure(0), 20.0, unlike=other)
    assert {name: run.id for name, run in labcal.lot("S", store=path).runs.items()} == {"S": back, "S (2)": other}
    assert labcal.history("S", store=path).runs == (first, back)
    assert set(labcal.results_table("S", store=path)["run"]) == {first, back}
    assert labcal.drift("S", store=path).updates == 4
    assert [(chip.name, chip.health) for chip in labcal.status(store=path)] == [("S", "ok")]
    assert [(chip.name, chip.health) for chip in labcal.status(other, store=path)] == [("S (2)", "out-of-limit")]
    assert "That chip is 'S (2)'" in command("log", "S", "--store", path).stderr
    assert "no chip 'S (3)'" in command("log", "S (3)", "--store", path, status=2).stderr


def test_two_benches_with_one_serial_keep_their_chips_apart_in_the_mirror(tmp_path, measure, mirror_url):  # noqa: F811
    for bench, drift_lsb in enumerate((3.0, 0.5)):
        with Store(path := tmp_path / f"{bench}.db", write=True) as store:
            false_start = new_run(store, measure(bench).adc, "S", lot="S", started=10.0 * bench)
            store.set_status(false_start, "error", 10.0 * bench, "The generator does not answer.")
            store_run(store, "S", measure(bench), 10.0 * bench + 1, drift_lsb)
        labcal.push(mirror_url, store=path)
    printed = command("status", "--store", mirror_url, status=1).stdout
    assert ("S (1): out-of-limit" in printed, "S (2): ok" in printed) == (True, True)
    assert "1 of 2 chips passed" in command("lot", "S", "--store", mirror_url).stdout


def test_benches_that_began_with_copies_of_one_store_are_two_benches(tmp_path, measure, mirror_url):  # noqa: F811
    paths = [tmp_path / "0.db", tmp_path / "1.db"]
    with Store(paths[0], write=True) as store:
        shared = store_run(store, "S", measure(0), 0.0)
    labcal.push(mirror_url, store=paths[0])
    shutil.copy(*paths)
    for bench, drift_lsb in enumerate((3.0, 0.5)):
        with Store(paths[bench], write=True) as store:
            store_run(store, "S", measure(bench), 10.0 + bench, drift_lsb, unlike=shared if bench else None)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda path: labcal.push(mirror_url, store=path), paths))
    assert [chip.health for chip in labcal.status("S", store=mirror_url)] == ["out-of-limit", "ok"]

    with Store(paths[1], write=True) as store:  # its next chip replaces its own, and not that of the other bench
        latest = store_run(store, "S", measure(2), 20.0)
    labcal.push(mirror_url, store=paths[1])
    assert healths("S", mirror_url) == healths("S", paths[0]) | healths("S", paths[1])

    for run in labcal.runs(store=paths[0]):  # this renumbers the other bench's chips
        labcal.exclude(run)
    labcal.push(mirror_url, store=paths[0])
    assert sql(mirror_url, f"SELECT DISTINCT chip FROM labcal.drift WHERE run = '{latest}'") == [("S (2)",)]


def test_a_mirror_gives_the_answers_of_its_benches_for_any_order_of_chips(tmp_path, measure, rng, mirror_url):  # noqa: F811
    """Each of two benches has two chips, which take turns under one serial. Some changes were logged, some not."""
    paths = [tmp_path / "0.db", tmp_path / "1.db"]
    truth = {}
    with Store(paths[0], write=True) as first, Store(paths[1], write=True) as second:
        for serial in map("S{}".format, range(5)):
            runs, last = {}, {}
            for turn, chip in enumerate([0, 2, *rng.integers(4, size=4).tolist()]):
                store = (first, second)[chip // 2]
                last_chip, last_run = last.get(store, (chip, None))
                unlike = last_run if last_chip != chip and rng.random() < 0.5 else None
                run = store_run(store, serial, measure(chip), 10.0 * turn, rng.uniform(0, 4), unlike)
                if turn > 1 and rng.random() < 0.2:
                    store.set_excluded(run, True)
                else:
                    runs[chip] = (*runs.get(chip, ()), run)
                    last[store] = chip, run
            truth[serial] = set(runs.values())
    for path in paths:
        labcal.push(mirror_url, store=path)
    for serial, chips in truth.items():
        assert chips_of(serial, mirror_url) == chips_of(serial, paths[0]) | chips_of(serial, paths[1]) == chips
        assert chips_in_the_views(serial, mirror_url) == chips
        assert healths(serial, mirror_url) == healths(serial, paths[0]) | healths(serial, paths[1])
    assert np.mean([len(chips) for chips in truth.values()]) > 2.5
