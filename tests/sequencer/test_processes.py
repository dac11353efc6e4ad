"""Signals, kills and a full disk, on the real process."""

import json
import random
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from support import FOREGROUND, background, events, wait_for, write_bench, write_sequence

import labcal

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


@pytest.fixture
def start(executable, tmp_path, monkeypatch):
    monkeypatch.setenv("LABCAL_STORE", str(tmp_path / "labcal.db"))

    @contextmanager
    def started(*arguments, **options):
        command = [executable, *map(str, arguments), "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
            try:
                yield process
            finally:
                process.kill()

    return started


def test_killed_at_random_moments_a_run_ends_with_exactly_its_updates(tmp_path, start):
    """Each stop comes a little after a line of progress, so that a loaded machine changes only where it falls."""
    verify = {"verify": {"pairs": 4096}}
    sequence = write_sequence(tmp_path, FOREGROUND, verify, background(updates=60), verify)
    stops = [
        ("[1/4]", "SIGKILL"),
        ("[2/4]", "SIGTERM"),
        *[("  update", name) for name in ("SIGKILL", "SIGINT", "SIGKILL")],
    ]
    chance, arguments, killed_at = random.Random(0), ("run", sequence), set()
    for line_start, name in stops:
        with start(*arguments) as process:
            next((line for line in process.stderr if line.startswith(line_start)), None)
            time.sleep(chance.uniform(0, 0.1))
            process.send_signal(signal.Signals[name])
            assert "Traceback" not in process.communicate()[1]
        (run,) = labcal.runs()
        if run.status != "interrupted":
            break
        killed_at.add(run.updates)
        arguments = ("resume", run.id)
    run = labcal.resume(run.id)
    history = labcal.history(run.id)
    assert killed_at
    assert run.status == "passed"
    assert history.update.tolist() == list(range(1, 62))
    assert history.background.tolist() == [False] + [True] * 60
    slots = sorted([*history.time[1:], *(event.time for event in events(run, "skipped"))])
    assert np.diff(slots) == pytest.approx(10, abs=0.2)
    assert (history.keep[2:] > 0).all()  # the tracker never started afresh
    assert [result.kind for result in labcal.results(run.id)] == ["foreground", "verify", "background", "verify"]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"])
def test_a_signal_and_its_repeats_leave_the_generator_off(tmp_path, start, labcal_bench, name, request):
    number = signal.Signals[name]
    if signal.getsignal(number) == signal.SIG_IGN:  # as under nohup; the command would inherit that
        signal.signal(number, lambda *_: None)
        request.addfinalizer(lambda: signal.signal(number, signal.SIG_IGN))
    bench = write_bench(tmp_path, labcal_bench.path, generator={"settle": "30 s", "timeout": "0.5 s"})
    with start("run", write_sequence(tmp_path, FOREGROUND), "--bench", bench) as process:
        wait_for(lambda: labcal_bench.output_on)
        time.sleep(0.2)
        labcal_bench.inject("dropped-connection:generator:0")  # the clean-up has to reopen the link
        for _ in range(5):
            process.send_signal(number)
            time.sleep(0.05)
        printed, words = process.communicate(timeout=30)
    assert process.returncode == 128 + number, words
    assert not labcal_bench.output_on
    result = json.loads(printed)
    assert result["status"] == labcal.runs()[0].status == "interrupted"
    assert labcal.resume(result["run"], labcal_bench).updates == 1  # the foreground is redone


def test_a_bench_in_use_and_what_a_dead_process_leaves(tmp_path, start, labcal_bench):
    bench = write_bench(tmp_path, labcal_bench.path)
    with start("run", write_sequence(tmp_path, background(every="0.05 s")), "--bench", bench) as process:
        wait_for(lambda: labcal.runs() and labcal.runs()[0].updates > 1)
        (first,) = labcal.runs()
        assert first.status == "running"
        assert len(labcal.history(first.id)) >= 2
        labcal.write_report(first.id, tmp_path / "r.html")
        assert "is still running" in (tmp_path / "r.html").read_text("utf-8")
        for second in (
            lambda: labcal.run("two-phase", labcal_bench, store=tmp_path / "other.db"),
            lambda: labcal.resume(first.id),
            lambda: labcal.check(bench),
        ):
            with pytest.raises(labcal.InputError, match=f"in use by run {first.id}"):
                second()
        process.kill()
        process.wait()
    assert labcal.runs()[0].status == "interrupted"
    assert labcal.check(bench).passed

    write_bench(tmp_path, labcal_bench.path, dut={"serial": "OTHER"})
    with pytest.raises(labcal.InputError, match="names the chip 'OTHER'"):
        labcal.resume(first.id)
    labcal_bench._rig.twins["dut"].identity = "labcal,simulated ADC,OTHER,1"
    with pytest.raises(labcal.InputError, match="Put that chip back"):
        labcal.resume(first.id, labcal_bench)
    assert labcal.runs()[0].status == "interrupted"


def test_a_full_disk(tmp_path, start, labcal_bench):
    import resource

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    sequence = write_sequence(tmp_path, FOREGROUND, background(source="generator", every=0, updates=25))
    with start("run", sequence, "--bench", labcal_bench.path, preexec_fn=little_room) as process:
        printed, words = process.communicate(timeout=100)
    assert process.returncode == 3, words
    assert "disk" in words
    assert not labcal_bench.output_on
    with closing(sqlite3.connect(tmp_path / "labcal.db")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    run = json.loads(printed)["run"]
    assert 1 < len(labcal.history(run)) < 26
    assert labcal.resume(run).updates == 26
