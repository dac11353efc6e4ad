"""Several tones on a bench, and the checks that a foreground makes of its own assumptions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from benches import connected
from support import STILL, events, interrupt, write_bench
from watching import report

import labcal
from labcal.acquisition.assumptions import divider_response
from labcal.adc.correction import Correction
from labcal.sim.scoring import band_error, peak_inl, true_table

pytestmark = pytest.mark.usefixtures("store")

FOREGROUND = {"foreground": {"pairs": 32_768}}


def warming(time_constant, dac_error):
    return {"chip": STILL["chip"] | {"warm_up": {"dac_error": dac_error, "time_constant": time_constant}}}


def test_a_chip_that_is_warming_up_is_calibrated_again(go):
    truth = warming("5 s", "15 LSB")
    run, rig = go(FOREGROUND, simulation=truth)
    found = labcal.run_calibration(run)
    assert [event.message.endswith("again in 1 min.") for event in events(run, "warning")] == [True]
    assert peak_inl(rig.world.chip(), found.correction) < found.remaining_error_lsb < 0.6


def test_a_chip_that_never_settles_is_refused(go):
    def heat_with_each_record(rig, _):
        rig.world.temperature = lambda age=None: 25 + rig.world.records

    truth = {"chip": STILL["chip"] | {"per_kelvin": {"dac_error": "0.3 LSB"}}}
    run, _ = go({"foreground": {"pairs": 8192}}, simulation=truth, at={("step", 1): heat_with_each_record})
    assert (run.status, run.updates, len(events(run, "warning"))) == ("failed", 0, 3)
    assert "still changing after 7 min" in run.message


@pytest.mark.parametrize("driver", ["keysight-33500", "rigol-dg4000"])  # the second knows no model's own range
def test_the_dividers_response_is_measured_where_the_generator_reaches(tmp_path, driver):
    truth = STILL | {"divider": {"bandwidth": "200 MHz"}}
    bench, rig = connected(tmp_path, simulation=truth, generator={"driver": driver})
    exact = Correction.from_table(bench.adc, 5, true_table(rig.world.chip()))
    hz, alpha, uncertainty = np.transpose(divider_response(bench, exact, [10.77e6, 32.31e6, 57.93e6, 177.7e6], 0.98))
    assert list(hz) == [10.77e6, 32.31e6, 57.93e6]
    assert np.all(np.abs(alpha - 0.505 / np.hypot(1, hz / 200e6)) < uncertainty)
    assert uncertainty.max() < 3e-4
    assert (rig.output_on, rig.highest_volts < 0.15) == (False, True)


def test_a_divider_that_is_not_flat_is_not_taken_for_the_chips_distortion(go):
    truth = STILL | {"divider": {"bandwidth": "300 MHz"}}
    run, rig = go({"foreground": {"frequency": "10.77 MHz"}}, base="real", simulation=truth)
    found = labcal.run_calibration(run)
    assert peak_inl(rig.world.chip(), found.correction) < found.remaining_error_lsb < 0.6
    assert [hz for hz, *_ in labcal.results(run)[0].data["divider_response"]] == [10.77e6, 21.54e6, 32.31e6]


def test_the_declared_distortion_of_the_scaled_path_is_in_the_remaining_error(go):
    truth = STILL | {"divider": {"distortion": ["-80 dBc"]}}
    step = {"foreground": {"pairs": 16_384, "max_error": 5}}
    run, rig = go(step, simulation=truth, switch={"distortion": "-80 dBc"})
    found = labcal.run_calibration(run)
    assert 0.7 < peak_inl(rig.world.chip(), found.correction) < found.remaining_error_lsb


def test_a_band_in_the_second_nyquist_zone_is_resumed_verified_and_kept(go, benches, cli):
    chip = STILL["chip"] | {"sampling_switch": {"time_constant": "500 ps", "nonlinearity": [0, 0.012]}}
    steps = {"foreground": {"band": ["60 MHz", "90 MHz"], "pairs": 16_384}}, {"verify": {"tones": 2}}
    with pytest.raises(KeyboardInterrupt):
        go(*steps, simulation={"chip": chip}, keep_captures=True, at={("step", 2): interrupt})
    run = labcal.resume("latest")
    found, (foreground, verify) = labcal.run_calibration(run), labcal.results(run)
    assert run.status == "passed"
    assert found.band_hz[0] < 60e6 < 90e6 < found.band_hz[1]
    assert foreground.data["frequencies_hz"] == pytest.approx([60e6, 67.5e6, 75e6, 82.5e6, 90e6], abs=0.2e6)
    truth = benches[-1].rig.world.chip()
    assert band_error(truth, found.correction, (0.6, 0.9)) < 1
    assert [tone["after"]["adc_sndr_db"] > 68 for tone in verify.data["tones"]] == [True, True]
    page = report(run, Path())
    assert all(f"{name} against frequency" in page for name in ("SFDR", "SNDR"))

    kept = [each for each in labcal.write_captures(run, "kept") if each["kind"] == "foreground"]
    files = [(f"kept/{each['direct']}", f"kept/{each['scaled']}") for each in kept]
    again = labcal.fit_band("kept/adc.yaml", files, 0.5, nyquist_zone=kept[0]["nyquist_zone"])
    assert "--nyquist-zone 2" in cli("captures", run.id, "-o", "kept").stdout
    assert again.correction.table == pytest.approx(found.correction.table, abs=0.1 * found.adc.lsb)


def test_a_refusal_in_a_band_names_its_tone(go):
    def add_a_low_pass_filter(rig, _):
        drive = rig.drive
        rig.drive = lambda: drive() if drive().frequency < 30e6 else replace(drive(), peak=0.0)

    step = {"foreground": {"band": ["2 MHz", "40 MHz"], "tones": 2, "pairs": 2048}}
    run, rig = go(step, at={("step", 1): add_a_low_pass_filter})
    assert (run.status, rig.output_on) == ("failed", False)
    assert re.match(r"At 39\.\d+ MHz: No signal on the direct path", run.message)


def test_verify_holds_every_tone_of_a_band_to_the_limits(go):
    chip = STILL["chip"] | {"sampling_switch": {"time_constant": "500 ps", "nonlinearity": [0, 0.012]}}
    limits = {"sfdr": {"min": "80 dB"}}
    verify = {"verify": {"band": ["1 MHz", "40 MHz"], "tones": 2, "pairs": 16_384, "limits": limits}}
    truth = {"chip": chip, "source": {"harmonics": []}}
    run, _ = go({"foreground": {"frequency": "1.07 MHz"}}, verify, simulation=truth, keep_captures=True)
    found = labcal.results(run)[1].data
    low, high = found["tones"]
    assert 1e6 < low["frequency_hz"] < 1.03e6 < 39e6 < high["frequency_hz"] < 40e6
    assert low["after"]["adc_sndr_db"] > low["before"]["adc_sndr_db"] + 15
    assert (run.status, found["figures"]["sfdr_db"]) == ("failed", high["after"]["sfdr_db"])
    assert low["after"]["sfdr_db"] > 80
    assert "frequency_hz" not in found["conditions"]["asked"]
    kept = labcal.write_captures(run, "kept")
    assert [capture["frequency_hz"] for capture in kept] == [1.07e6, low["frequency_hz"], high["frequency_hz"]]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"band": "2 MHz"}, "lowest and the highest frequency"),
        ({"band": ["40 MHz", "2 MHz"]}, "lower frequency first"),
        ({"band": ["2 MHz", "60 MHz"]}, "one Nyquist zone.*ends at 50 MHz"),
        ({"band": ["2 MHz", "40 MHz"], "frequency": "3 MHz"}, "remove `frequency`"),
        ({"band": ["2 MHz", "40 MHz"], "pairing": "aligned"}, "a band needs `phase`"),
        ({"band": ["1.01 GHz", "1.04 GHz"]}, "band: .* outside the generator's range"),
        ({"band": ["10 Hz", "40 MHz"]}, "too few phases"),
        ({"tones": 3}, "needs a `band`"),
    ],
)
@pytest.mark.parametrize("kind", ["foreground", "verify"])
def test_a_wrong_band_is_refused_before_the_run(tmp_path, kind, keys, cause):
    with pytest.raises(labcal.InputError, match=cause):
        labcal.dry_run({"steps": ["foreground", {kind: keys}]}, write_bench(tmp_path))
