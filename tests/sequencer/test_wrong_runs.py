"""A bench that lies: none of these may pass as a good run, and their honest look-alikes must."""

import json
from itertools import count

import numpy as np
import pytest
from support import FOREGROUND, STILL, background, events, interrupt, kinds, write_bench, write_sequence

import labcal
from labcal.acquisition.stale import StaleDetector, is_noiseless_tone
from labcal.sim.chip import Chip

pytestmark = pytest.mark.usefixtures("store")

ALIGNED = {"pairing": "aligned", "pairs": 8192}


def replaying(benches, buffers=1, share=1.0, shift=0, only=None):
    """Make the board fill only so many buffers, and replay `share` of each from then on."""

    def spoil(*ignored):
        dut, kept, calls = benches[-1].bench.dut, {}, count()
        honest = dut.acquire_pairs

        def acquire_pairs(pairs):
            call, record = next(calls), np.array(honest(pairs))
            old = np.roll(kept.setdefault(call % buffers, record), 2 * shift * call, axis=0)
            if only is None or call in only:
                record[: int(share * len(record))] = old[: int(share * len(record))]
            return record

        dut.acquire_pairs = acquire_pairs

    return spoil


@pytest.mark.parametrize(
    ("fault", "fresh"), [({}, 1), ({"buffers": 2}, 2), ({"share": 0.1}, 1), ({"shift": 37}, 1)], ids=str
)
def test_a_background_on_stale_records_fails(go, benches, fault, fresh):
    run, _ = go(background(**{"for": "1 min"}), at={2: replaying(benches, **fault)})
    assert (run.status, run.updates) == ("failed", 2 + fresh)
    assert "stale" in run.message
    assert "had been sent before" in events(run, "skipped")[0].message


@pytest.mark.parametrize("buffers", [1, 2])
def test_buffers_filled_before_the_run_give_no_update(go, benches, buffers):
    run, _ = go(background(updates=1, max_skipped=2), at={("step", 1): replaying(benches, buffers)})
    assert (run.status, run.updates) == ("failed", 0)
    assert "stale" in run.message


def test_a_single_stale_record_is_taken_again(go, benches):
    run, _ = go(background(updates=4), at={1: replaying(benches, only=[1])})
    assert (run.status, run.updates, events(run, "skipped")) == ("passed", 4, [])
    assert len(set(labcal.history(run).alpha)) == 4


def test_a_verify_is_not_passed_on_stale_pairs(go, benches):
    run, rig = go(FOREGROUND, {"verify": ALIGNED}, at={("step", 2): replaying(benches)}, keep_captures=True)
    assert run.status == "failed"
    assert "stale" in run.message
    assert not rig.output_on
    with labcal.store.reader.open_store(None) as opened:
        assert ["stale" in capture.data["refused"] for capture in opened.captures(run.id)] == [False, True]


@pytest.mark.parametrize("keys", [{"pairs": 8192}, ALIGNED], ids=["switch", "hold"])
def test_a_noiseless_chip_on_a_locked_source_is_not_stale(go, keys):
    slots = background(source="generator", updates=2, **keys)
    run, rig = go({"foreground": keys}, slots, base="paper", simulation={"source": {"free_running": False}})
    assert (run.status, run.updates, events(run, "skipped")) == ("passed", 3, [])
    assert rig.highest_volts < 1


def test_which_repeats_are_honest(adc, rng):
    tone, noise = 0.9 * np.sin(2 * np.pi * 101 / 2048 * np.arange(2048)), rng.normal(0, 0.3, 2048)

    def pairs(x, noise_lsb):
        chip = Chip.random(adc, np.random.default_rng(1), noise_lsb=noise_lsb)
        return chip.convert(x, rng), chip.convert(x / 2, rng)

    assert is_noiseless_tone(adc, *pairs(tone, 0))
    assert not is_noiseless_tone(adc, *pairs(tone, 1))
    assert not is_noiseless_tone(adc, *pairs(noise, 0))
    seen = StaleDetector()
    for x, noise_lsb in [(tone, 0.2), (np.full(2048, 0.3), 0), (np.full(2048, 0.3), 0.1)] * 10:
        assert seen.stale_share(pairs(x, noise_lsb)[0], periodic=False) == 0
    looped = np.tile(pairs(noise, 1)[0][:512], (4, 1))
    assert StaleDetector().stale_share(looped, periodic=False) == pytest.approx(0.75, abs=0.03)
    assert StaleDetector().stale_share(looped, periodic=True) == 0


def chip(seed):
    return STILL | {"seed": seed}


def rename(rig, clock):
    rig.twins["dut"].identity = "labcal,simulated ADC,OTHER,1"


def swap(rig, clock):
    rig.inject("other-chip")


@pytest.mark.parametrize(("seed", "at", "by"), [(1, {}, "mismatches"), (0, {("start", 1): rename}, "identity")])
def test_another_chip_under_the_same_serial_starts_a_history_of_its_own(go, seed, at, by):
    first, _ = go(FOREGROUND, simulation=chip(0))
    second, _ = go(FOREGROUND, background(updates=2), simulation=chip(seed), at=at)
    assert second.status == "passed"
    assert [event.data for event in events(second, "chip-change")] == [{"previous": first.id, "by": by}]
    assert labcal.drift(second.serial).updates == 3


def test_the_same_chip_after_ageing_and_new_firmware_is_no_other(go):
    def update_firmware(rig, clock):
        rig.twins["dut"].identity += ".1"

    go(FOREGROUND, {"wait": "1 h"})
    run, _ = go(FOREGROUND, at={("start", 1): update_firmware})
    assert kinds(run) == []
    assert labcal.drift(run.serial).change_lsb > 3


@pytest.mark.parametrize(("seed", "at"), [(1, {}), (0, {("start", 1): rename})], ids=["mismatches", "identity"])
def test_a_stored_calibration_is_not_tracked_on_another_chip(go, seed, at):
    go(FOREGROUND, simulation=chip(0))
    with pytest.raises(labcal.InstrumentError, match="another chip"):
        go(background(updates=2, pairs=8192, drift_limit={"max": 1}), simulation=chip(seed), at=at)
    run = labcal.runs()[0]
    assert (run.status, run.updates) == ("error", 0)
    assert [event.data["cause"] for event in events(run, "alarm")] == ["chip"]


def test_a_verify_with_no_limits_does_not_pass_on_another_chip(go):
    go(FOREGROUND, simulation=chip(0))
    run, _ = go({"verify": {"pairs": 16384}}, simulation=chip(1))
    assert run.status == "failed"
    assert "another chip" in run.message


def test_a_failed_run_of_a_new_chip_does_not_fall_back_on_the_old_ones_calibration(go):
    go(FOREGROUND, simulation=chip(0))
    go({"foreground": {"pairs": 16384, "limits": {"alpha": {"min": 0.9}}}}, simulation=chip(1))
    with pytest.raises(labcal.InputError, match="no calibration"):
        go("verify", simulation=chip(1))


@pytest.mark.parametrize("pairs", [512, 2048, 8192])
def test_a_chip_swapped_in_mid_run_stops_it_until_it_is_put_back(go, pairs):
    """A short record knows the new chip only to some 10 LSB, which is enough to tell it from the old one."""
    with pytest.raises(labcal.InstrumentError, match="Put that chip back"):
        go(FOREGROUND, background(updates=4, pairs=pairs), at={2: swap}, simulation=STILL)
    assert labcal.runs()[0].updates == 3
    run = labcal.resume("latest")
    assert (run.status, run.updates) == ("passed", 5)
    assert labcal.drift(run.serial).change_lsb < 1


def test_a_chip_that_jumps_is_no_other_though_a_short_record_knows_it_poorly(go):
    fast = {"chip": {"ageing": {"gain_error": "1 %", "dac_error": "6 LSB", "per": "1000 s"}}}
    run, _ = go(FOREGROUND, background(updates=2, pairs=512, every="1000 s"), simulation=fast)
    assert (run.status, kinds(run)) == ("passed", ["step-change"])
    assert labcal.run_calibration(run.id).remaining_error_lsb > 3


def test_verifying_a_file_leaves_the_runs_own_calibration(go, tmp_path):
    old = labcal.run_calibration(go(FOREGROUND, {"wait": "1 h"})[0].id)
    labcal.save_calibration(old, tmp_path / "old.json")
    run, _ = go(FOREGROUND, {"verify": {"calibration": "old.json"}}, "verify")
    assert np.array_equal(labcal.run_calibration(run.id).theta, labcal.history(run).theta[0])
    _, of_file, of_own = (result.data for result in labcal.results(run))
    assert of_file["figures"]["inl_lsb"] > 3
    assert of_own["figures"]["inl_lsb"] < 1
    assert ("has changed since" in of_file["notes"][0], of_own["notes"]) == (True, [])
    assert (of_file["calibration_file"], "calibration_file" in of_own) == ("old.json", False)
    alone, _ = go({"verify": {"calibration": "old.json", "pairs": 8192}})
    assert np.array_equal(labcal.run_calibration(alone.id).theta, old.theta)


@pytest.mark.parametrize(("change", "message"), [({"serial": "B"}, "for the chip B"), ({"adc": None}, "another ADC")])
@pytest.mark.parametrize("kind", ["verify", "background"])
def test_another_chips_calibration_file_is_refused(tmp_path, request, kind, change, message):
    written = json.loads((request.path.parents[1] / "fixtures/calibration-1.json").read_text("utf-8"))
    (tmp_path / "c.json").write_text(json.dumps(written | {"serial": change.get("serial")}))
    (tmp_path / "a.yaml").write_text("name: a\nsample_rate: 1e8\nfull_scale: 1\nstages: [{bits: 2.5}, {bits: 6}]")
    bench = write_bench(tmp_path, dut={"adc": "a.yaml" if "adc" in change else "paper-13b"})
    with pytest.raises(labcal.InputError, match=message):
        labcal.dry_run({"steps": [{kind: {"calibration": "c.json"}}]}, bench)


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_raises_no_drift_alarm(go, seed):
    """The records are so short that their noise reads as more than the limit."""
    step = background(updates=4, pairs=2048, drift_limit={"max": "0.05 LSB", "action": "stop"})
    run, _ = go(FOREGROUND, step, simulation=chip(seed))
    assert (run.status, events(run, "alarm")) == ("passed", [])
    assert np.nanmax(labcal.history(run).drift_lsb) > 0.05


def test_an_alarm_comes_with_the_first_update_that_is_past_the_limit(go):
    run, _ = go(FOREGROUND, background(updates=12, pairs=8192, every="80 s", drift_limit={"max": "1 LSB"}))
    history, (alarm,) = labcal.history(run), events(run, "alarm")
    first = np.flatnonzero(history.drift_lsb > np.maximum(1, 2 * history.noise_lsb))[0]
    assert alarm.data["drift_lsb"] == history.drift_lsb[first] < 2.5
    assert np.all(history.noise_lsb[1:] >= labcal.results(run)[0].data["remaining_error_lsb"])
    assert set(history.limit_lsb[1:]) == {1}


@pytest.mark.parametrize("seconds", [-3600, 365 * 86400, 5])
def test_a_step_of_the_wall_clock_is_logged_with_the_first_update_after_it(go, seconds):
    run, _ = go(background(updates=4), at={2: lambda rig, clock: clock.step(seconds)})
    (event,) = events(run, "clock-step")
    assert event.data == {"step_s": pytest.approx(seconds), "update": 3}
    assert ("back" in event.message) == (seconds < 0)
    assert np.diff(labcal.history(run).time) == pytest.approx([10, 10 + seconds, 10], abs=0.1)


def test_a_clock_that_is_behind_the_stored_history_is_logged(go, benches):
    with pytest.raises(KeyboardInterrupt):
        go(background(updates=2), at={1: interrupt})
    prepare = labcal.api.running.prepare
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("labcal.api.running.prepare", lambda file, lived: prepare(file, (lived[0] - 600, lived[1] - 600)))
        run = labcal.resume("latest")
    assert [event.data for event in events(run, "clock-step")] == [{"step_s": pytest.approx(-600), "update": 2}]


def test_a_forgotten_bench_is_named_in_the_plan_and_in_the_verdict(cli, tmp_path):
    sequence = write_sequence(tmp_path, {"wait": "1 s"})
    assert labcal.dry_run(sequence).warnings == ()
    bench = write_bench(tmp_path, name="lab.yml", visa="@py", simulation=None)
    for name in (sequence, "drift-90d"):
        assert "--bench" in labcal.dry_run(name).warnings[0]
    assert labcal.dry_run(sequence, "rough").warnings == labcal.dry_run(sequence, bench).warnings == ()
    for flags in ([], ["--dry-run"]):
        printed = cli("run", sequence.name, *flags).stdout
        assert "SIMULATED" in printed
        assert "add --bench lab.yml" in printed


def test_a_record_that_is_far_noisier_than_the_rest_is_skipped(go, benches, rng):
    def spoil_the_next(*ignored):
        dut = benches[-1].bench.dut

        def once(pairs):
            del dut.acquire_pairs
            record = np.array(dut.acquire_pairs(pairs))
            record[:, -2] = rng.permutation(record[:, -2])  # the last stage but one
            return record

        dut.acquire_pairs = once

    run, _ = go(FOREGROUND, background(updates=2, max_error=100), at={1: spoil_the_next}, simulation=STILL)
    (skipped,) = events(run, "skipped")
    assert "far more than before" in skipped.message
    assert max(labcal.history(run).residual_lsb) < 1.5


def test_a_clock_step_just_before_the_end_is_stored_and_does_not_age_a_simulated_chip(go, benches):
    def step_and_stop(rig, clock):
        clock.step(30 * 86400)
        rig.inject("unplugged:dut:0")

    with pytest.raises(labcal.InstrumentError):
        go(FOREGROUND, at={("step", 1): step_and_stop})
    assert len(events(labcal.runs()[0], "clock-step")) == 1
    assert labcal.resume("latest").status == "passed"
    assert benches[-1].rig.world.age < 3600
