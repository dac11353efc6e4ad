import json
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from postgres import mirror_url  # noqa: F401
from store_support import packed_store
from support import background, interrupt
from watching import DAY, QUICK_FOREGROUND, old_store, run_with, unplug_for

import labcal
from labcal.api.runs import push, status
from labcal.chips import drift as drift_module
from labcal.chips.advice import day
from labcal.chips.calibrations import find_calibration
from labcal.chips.health import read_health
from labcal.chips.status import chip_status
from labcal.formats.calibration_file import calibration_to_dict
from labcal.report.drift_text import drift_lines
from labcal.sim.chip import Chip, Mismatch
from labcal.sim.scoring import peak_inl
from labcal.store.records import Checkpoint, Event, Update
from labcal.store.writer import Store


def weeks(length, limit="3 LSB", action="warn"):
    return background(
        every="20 h", memory="1 update", drift_limit={"max": limit, "action": action}, **{"for": f"{length} weeks"}
    )


def only(folder):
    (chip,) = status(store=folder / "s.db")
    return chip


@pytest.fixture(scope="module")
def aged(tmp_path_factory):
    """A run that passed, of a chip that ends far out of its limit; the answer after 24 days; and the truth."""
    folder, early = tmp_path_factory.mktemp("aged"), []
    run = run_with(folder, [QUICK_FOREGROUND, weeks(12)], {30: lambda rig, _: early.extend([only(folder), rig.world])})
    return folder, run, *early


@pytest.fixture
def copy(aged, tmp_path):
    (tmp_path / "s.db").write_bytes((aged[0] / "s.db").read_bytes())
    return tmp_path


def test_a_run_that_passed_does_not_make_its_chip_ok(aged, cli):
    folder, run, *_ = aged
    (chip,) = json.loads(cli("status", "--store", folder / "s.db", "--json", status=1).stdout)["chips"]
    assert (run.status, chip["health"], chip["limit_lsb"]) == ("passed", "out-of-limit", 3)
    assert chip["drift_lsb"] == labcal.history(run).drift_lsb[-1]
    assert chip["last_update"].endswith("Z")
    assert chip["advice"].startswith("Recalibrate now")


def true_error_by(chip, frozen, aged):
    """Of a frozen correction, at the worst hour of the day by which it is to be replaced."""
    _, run, _, world = aged
    return max(peak_inl(world.chip(chip.recalibrate_by - run.started, celsius), frozen) for celsius in (21, 29))


def test_the_date_given_early_is_true_and_comes_before_the_alarm(aged):
    folder, run, early, _ = aged
    assert (early.health, early.run_status) == ("ok", "running")
    assert day(early.recalibrate_by) in early.advice
    assert true_error_by(early, labcal.history(run).correction(0), aged) == pytest.approx(3, rel=0.1)
    assert early.recalibrate_by < only(folder).exceeded


def test_a_recalibration_brings_a_new_date_everywhere(aged, copy, monkeypatch):
    run = run_with(copy, [QUICK_FOREGROUND])
    chip = only(copy)
    assert (chip.health, chip.drift_lsb, chip.limit_lsb, chip.exceeded) == ("ok", 0, 3, None)
    assert true_error_by(chip, labcal.history(run).correction(0), aged) == pytest.approx(3, rel=0.1)
    found = labcal.drift(run.serial, store=copy / "s.db")
    assert found.forecast.time == chip.recalibrate_by
    assert found.change_lsb > 3 > 0.01 > found.in_force_change_lsb
    labcal.write_report(run.serial, copy / "r.html", store=copy / "s.db")
    assert f"Recalibrate by {day(chip.recalibrate_by)}" in (copy / "r.html").read_text("utf-8")
    monkeypatch.setattr(drift_module, "_LONG_HISTORY", 60)
    monkeypatch.setattr(drift_module, "_SAMPLE_UPDATES", 60)
    from_a_sample = only(copy).recalibrate_by
    assert labcal.drift(run.serial, store=copy / "s.db").forecast.time == from_a_sample != chip.recalibrate_by


def test_drift_counts_from_a_file_that_the_background_started_from(aged, copy):
    first = labcal.history(aged[1]).correction(0)
    frozen = replace(find_calibration(aged[1]), correction=first, origin={"time": "2020-01-02T00:00Z"})
    frozen = replace(frozen, remaining_error_lsb=labcal.results(aged[1])[0].figures["remaining_error_lsb"])
    labcal.save_calibration(frozen, copy / "old.json")
    run = run_with(copy, [background(updates=8, calibration=str(copy / "old.json"), drift_limit={"max": 2})])
    chip = only(copy)
    assert (chip.health, day(chip.calibrated)) == ("out-of-limit", "2020-01-02")
    found = labcal.drift(run.serial, store=copy / "s.db")
    assert found.in_force_change_lsb == pytest.approx(chip.drift_lsb, rel=0.05)


@pytest.mark.parametrize("keys", [{}, {"drift_limit": {"max": 3}}], ids=["no limit", "limit"])
def test_monitoring_again_does_not_clear_the_alarm(copy, keys):
    before = only(copy)
    run = run_with(copy, [background(updates=2, **keys), background(updates=1, **keys)])
    after, found = only(copy), labcal.drift(run.serial, store=copy / "s.db")
    assert (after.health, after.limit_lsb, after.exceeded) == ("out-of-limit", 3, before.exceeded)
    assert after.calibrated == pytest.approx(before.calibrated, abs=1e-3, rel=0)
    assert after.drift_lsb == labcal.history(run).drift_lsb[-1] == pytest.approx(before.drift_lsb, rel=0.15)
    assert found.in_force_change_lsb == pytest.approx(after.drift_lsb, rel=0.05)


def test_a_foreground_that_failed_does_not_clear_the_alarm(copy):
    before = only(copy)
    assert run_with(copy, [{"foreground": {"pairs": 8192, "limits": {"residual": {"max": 0.1}}}}]).status == "failed"
    run_with(copy, [background(updates=1)])
    assert (only(copy).health, only(copy).exceeded) == ("out-of-limit", before.exceeded)
    assert "In force" not in dict(drift_lines(labcal.drift(before.serial, store=copy / "s.db")))


def test_an_alarm_that_0_2_0_cleared_by_a_restart_is_back(tmp_path):
    """That release said "ok, 0.22 LSB" of this store, while `drift` said 4.96 LSB."""
    (chip,) = status("RESTARTED", store=packed_store("2-long", tmp_path))
    assert (chip.health, chip.drift_lsb) == ("out-of-limit", pytest.approx(4.96, abs=0.05))
    assert chip.calibrated < chip.exceeded < chip.last_update - DAY


def test_a_run_that_stopped_at_its_limit_leaves_its_foreground_in_force(tmp_path):
    stopping = background(every="30 d", updates=9, memory="1 update", drift_limit={"max": 2, "action": "stop"})
    assert run_with(tmp_path, [QUICK_FOREGROUND, stopping]).status == "failed"
    run_with(tmp_path, [background(updates=2, pairs=8192)])
    assert only(tmp_path).health == "out-of-limit"


def test_a_named_file_stays_in_force_when_the_monitoring_starts_again(aged, copy):
    labcal.save_calibration(find_calibration(aged[1]), copy / "latest.json")
    run_with(copy, [background(updates=1, calibration=str(copy / "latest.json"))])
    named = only(copy)
    run_with(copy, [background(updates=1)])
    assert (named.health, named.exceeded) == (only(copy).health, only(copy).exceeded) == ("ok", None)
    assert only(copy).calibrated == named.calibrated


def test_a_frozen_run_on_a_simulated_bench_goes_stale(tmp_path):
    seen = []

    def look(*_):
        with Store(tmp_path / "s.db") as store:
            seen.extend(read_health(store, store.runs(), time.time() + silent_s).health for silent_s in (0, 60))

    run_with(tmp_path, [background(every="1 d", updates=2)], {1: look})
    assert seen == ["ok", "stale"]


def test_an_interleaved_chips_status_says_when_its_gains_are_not_measured(tmp_path):
    run_with(
        tmp_path, [{"foreground": {"pairs": 32768}}, background(updates=1, pairs=8192)], dut={"adc": "interleaved"}
    )
    assert "gains and offsets" in only(tmp_path).summary


def test_a_mirror_gives_the_same_answers(aged, mirror_url):  # noqa: F811
    folder, run, *_ = aged
    push(mirror_url, store=folder / "s.db")
    assert status(store=mirror_url) == [only(folder)]
    assert labcal.drift(run.serial, store=mirror_url).forecast == labcal.drift(run).forecast


def test_an_outage_shows_while_it_lasts(tmp_path):
    seen = {}

    def look(name):
        return lambda *_: seen.setdefault(name, only(tmp_path))

    def recover_on_an_earlier_clock(rig, clock):
        if rig.unplugged and "away" not in seen:
            look("away")()
            clock.step(-DAY)

    at = {1: unplug_for(600), "tick": recover_on_an_earlier_clock, 2: look("back")}
    run_with(tmp_path, [background(updates=3, retry_for="1 h")], at)
    assert (seen["away"].health, seen["back"].health) == ("outage", "ok")
    assert "dut" in seen["away"].summary


def test_an_interrupted_run_is_stale_and_a_failed_one_stays_failed(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_with(tmp_path, [background(updates=3)], {1: interrupt})
    assert only(tmp_path).health == "stale"
    failed = run_with(tmp_path, [QUICK_FOREGROUND, {"verify": {"limits": {"enob": {"min": 12}}}}])
    assert only(tmp_path).health == "failed"
    run_with(tmp_path, [{"wait": "1 min"}])
    assert (only(tmp_path).health, failed.id in only(tmp_path).summary) == ("failed", True)
    labcal.exclude(failed)
    assert only(tmp_path).health == "ok"


@pytest.mark.parametrize(
    ("age_s", "position", "events", "drift_lsb", "health"),
    [
        (100, {}, [], 1, "ok"),
        (100, {}, [], 2.2, "ok"),  # within its noise of the limit
        (100, {}, [("alarm", {"cause": "drift"})], 2.2, "out-of-limit"),
        (100, {}, [], 2.4, "out-of-limit"),
        (2000, {}, [], 1, "stale"),
        (2000, {"step": 2}, [], 1, "ok"),  # a later step is at work
        (5000, {"step": 2}, [], 1, "stale"),
        (5000, {"step": 2, "due": time.time() + DAY}, [], 1, "ok"),  # and waits
        (100, {}, [("alarm", {"cause": "skipped"})], 1, "stale"),
        (100, {}, [("outage", {"what": "thermometer"})], 1, "ok"),
        (2000, {}, [("outage", {"what": "bench"})], 1, "outage"),
        (5000, {}, [("outage", {"what": "bench"})], 1, "stale"),
    ],
)
def test_silence_is_not_health(aged, tmp_path, age_s, position, events, drift_lsb, health):
    """A real bench whose process is alive."""
    run, now = aged[1], time.time()
    update = Update(now - age_s, 1, "background", "robust", labcal.history(run).correction(0), 0.5, 1)
    update = replace(update, drift_lsb=drift_lsb, noise_lsb=1.15, limit_lsb=2, every_s=600)
    calibration = calibration_to_dict(find_calibration(run))
    with Store(tmp_path / "s.db", write=True) as store, store.keep_alive("live"):
        checkpoint = Checkpoint({"step": 1} | position, calibration, None)
        store.create_run("live", now - DAY, replace(run.provenance, simulated=False), checkpoint)
        store.commit("live", [update], [Event(update.time + 1, kind, "So.", data) for kind, data in events])
        assert (only(tmp_path).health, only(tmp_path).due) == (health, drift_lsb > 2)
    assert only(tmp_path).health == "stale"


@pytest.mark.parametrize(("age_s", "health"), [(100, "ok"), (2000, "stale")])
def test_a_clock_set_back_neither_revives_old_alarms_nor_hides_silence(aged, tmp_path, age_s, health):
    run, now, correction = aged[1], time.time(), labcal.history(aged[1]).correction(0)
    wrong = now + 100 * DAY
    events = [Event(wrong + 1, "alarm", "So.", {"cause": cause}) for cause in ("drift", "skipped")]
    events.append(Event(now - 3000, "clock-step", "So.", {"step_s": now - 3000 - (wrong + 2), "update": 2}))
    tracked = Update(wrong, 1, "background", "robust", correction, 0.5, 1)
    tracked = replace(tracked, drift_lsb=1, noise_lsb=0.3, limit_lsb=2, every_s=600)
    updates = [tracked, replace(tracked, time=now - 2500, phase="foreground"), replace(tracked, time=now - age_s)]
    with Store(tmp_path / "s.db", write=True) as store, store.keep_alive("live"):
        checkpoint = Checkpoint({"step": 1}, calibration_to_dict(find_calibration(run)), None)
        store.create_run("live", wrong, replace(run.provenance, simulated=False), checkpoint)
        store.commit("live", updates, events)
        assert (only(tmp_path).health, only(tmp_path).exceeded) == (health, None)


@pytest.mark.parametrize(("limit", "health"), [("2 LSB", "out-of-limit"), ("20 LSB", "ok")])
def test_an_old_store_is_held_to_the_limit_in_its_sequence(adc, rng, tmp_path, limit, health):
    chip, rate = Chip.random(adc, rng), Mismatch.random(adc, rng, 0.0002, 0.1)
    days = np.arange(40)
    old_store(tmp_path / "s.db", [chip.drifted(rate, n) for n in days], 1.8e9 + DAY * days, limit=limit)
    found = only(tmp_path)
    assert found.health == health
    assert found.drift_lsb == pytest.approx(labcal.drift("FIXTURE", store=tmp_path / "s.db").change_lsb)
    assert (found.recalibrate_by is not None) == (health == "ok")


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_following_prints_each_change(copy, executable):
    words = [executable, "status", "--follow", "--json", "--store", copy / "s.db"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as follower:
        try:
            assert json.loads(follower.stdout.readline())["chips"][0]["health"] == "out-of-limit"
            run_with(copy, [QUICK_FOREGROUND])
            assert any(json.loads(line)["chips"][0]["health"] == "ok" for line in follower.stdout)
        finally:
            follower.send_signal(signal.SIGINT)
        assert "Traceback" not in follower.communicate()[1]


def test_a_date_that_has_gone_by_unwatched_is_no_good_news(aged, copy):
    run = run_with(copy, [QUICK_FOREGROUND])
    with Store(copy / "s.db") as store:
        forecast = drift_module.quick_forecast(store, store.runs()[::-1], 3)
        standing = replace(read_health(store, [run], 0), limit_lsb=3, forecast=forecast)
    before, after = (chip_status(replace(standing, now=forecast.time + days * DAY), run.serial) for days in (-1, 1))
    assert (before.summary[:17], before.advice[:14]) == ("Within its limit.", "Recalibrate by")
    assert "probably no longer" in after.summary
    assert after.advice.startswith("Recalibrate now")
    assert (before.due, after.due) == (False, True)
