"""Calibrations over a band, true figures at one tone, and faults of the bench that must not become terms."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import captured, pipeline

import labcal
from labcal.adc.signals import SLOPE_REACH, slope_filter_response, unfolded
from labcal.hec.fit import calibrate, make_tracker
from labcal.hec.records import RecordGroup
from labcal.hec.settings import Settings
from labcal.sim.analog import Analog
from labcal.sim.cases import CIRCUIT, REAL, ROUGH, SKEWED
from labcal.sim.chip import FlippingLine, Mismatch
from labcal.sim.scoring import band_error, peak_inl, pure_sine, two_tone_error, worst_sfdr

TONES = (0.02013, 0.11371, 0.20771, 0.30371, 0.39871)  # of the sample rate; the last is near 2/5
ADC = labcal.load_adc("paper-13b")


def at_tones(conditions, tones=TONES, adc=ADC, samples=16_384):
    rng, conditions = np.random.default_rng(1), replace(conditions, samples=samples)
    chip = conditions.chip(adc, rng)
    return chip, [conditions.records(chip, rng, tone) for tone in tones]


def kinds(calibration):
    return {term.kind for term in calibration.terms}


@pytest.fixture(scope="module")
def circuit():
    chip, captures = at_tones(CIRCUIT)
    return chip, captures, labcal.fit_band(ADC, captures, 0.5)


def test_a_sampling_switch_is_corrected_over_the_band(circuit):
    chip, _, found = circuit
    assert "sampling" in kinds(found)
    assert band_error(chip, found.correction) < found.remaining_error_lsb < 0.7
    assert found.after.adc_sfdr_db < worst_sfdr(chip, found.correction)
    assert worst_sfdr(chip, found.correction) > 90
    assert found.band_hz == pytest.approx((1.91e6, 41.4e6), rel=0.01)
    assert found.correction.latency == SLOPE_REACH


def test_a_chip_without_such_errors_gets_no_such_terms():
    chip, captures = at_tones(ROUGH, samples=65_536)  # whose harmonics near 2/5 look like a phase that wanders
    found = labcal.fit_band(ADC, captures, 0.5)
    assert not found.terms
    assert peak_inl(chip, found.correction) < 0.15


@pytest.mark.parametrize(("tones", "zone"), [(TONES[::2], 1), ((0.6037, 0.7537, 0.9071), 2)])
def test_timing_skew_is_corrected_in_any_nyquist_zone(tones, zone):
    chip, captures = at_tones(SKEWED, tones, replace(ADC, channels=2))
    captures[1] = captures[1][0][1:], captures[1][1]  # this one starts on the other channel
    found = labcal.fit_band(chip.adc, captures, 0.5, nyquist_zone=zone)
    true_s = np.array([channel.analog.skew for channel in chip.channels]) / ADC.sample_rate
    assert found.timing_skew_s == pytest.approx(true_s - true_s.mean(), abs=0.05e-12)
    assert "skew" in kinds(found)
    assert band_error(chip, found.correction, (tones[0], tones[-1])) < found.remaining_error_lsb < 0.8
    assert found.table_error_lsb > 2


def test_the_band_ends_where_the_slope_filter_does():
    chip, captures = at_tones(SKEWED, (0.11371, 0.30371, 0.4813), replace(ADC, channels=2))
    found = labcal.fit_band(chip.adc, captures, 0.5)
    assert 42e6 < found.band_hz[1] < 46e6
    assert "narrowed" in found.warnings[-1]
    assert band_error(chip, found.correction, np.divide(found.band_hz, 1e8)) < found.remaining_error_lsb


@pytest.mark.parametrize("zone", [1, 2, 3])
def test_the_slope_filter_gives_the_slope_of_the_input_itself(zone):
    seen = np.linspace(0.09, 0.41, 50)
    assert slope_filter_response(seen, zone) == pytest.approx(2j * np.pi * unfolded(seen, zone), abs=0.01)
    assert np.all(np.abs(unfolded(seen, zone)) // 0.5 == zone - 1)


def test_a_divider_with_a_pole_is_found_from_the_tones():
    chip, captures = at_tones(replace(ROUGH, tilt=0.002))
    found = labcal.fit_band(ADC, captures, 0.5)
    assert not found.terms
    assert peak_inl(chip, found.correction) < 0.25


def test_two_tones_cannot_vouch_for_the_band_between_them(circuit):
    with pytest.raises(labcal.CalibrationError, match="Use more tones"):
        labcal.fit_band(ADC, [circuit[1][0], circuit[1][-1]], 0.5)


def test_one_tone_gives_true_figures_near_it_and_says_so():
    chip, direct, scaled = captured(ADC, CIRCUIT)
    found = labcal.fit(ADC, direct, scaled, 0.5)
    assert found.band_hz == pytest.approx((10.23e6, 11.31e6), rel=0.001)
    assert (
        np.abs(two_tone_error(chip, found.correction, np.divide(found.band_hz, 1e8))[1]).max()
        < found.remaining_error_lsb
    )
    assert 80 < found.after.adc_sfdr_db < pure_sine(chip, found.correction, 0.98, CIRCUIT.frequency).sfdr_db
    assert "only near the tone" in found.assumptions[0]
    assert not any("not flat" in warning for warning in found.warnings)
    assert found.correction.latency == 0


def test_apply_warns_of_a_signal_outside_the_band(circuit):
    chip, captures, found = circuit
    with warnings.catch_warnings(action="error"):
        labcal.apply(found, captures[2][1])
    with pytest.warns(labcal.CoverageWarning, match=r"outside the calibration's band.*near 47 MHz"):
        labcal.apply(found, replace(CIRCUIT, samples=4096).records(chip, np.random.default_rng(0), 0.47)[1])


@pytest.mark.parametrize("pairing", ["aligned", "phase"])
def test_the_tracker_keeps_the_bands_terms_and_is_not_biased_by_them(circuit, rng, pairing):
    chip, _, anchor = circuit
    tracker, bench = make_tracker(ADC, Settings(0.5, pairing=pairing), anchor), replace(CIRCUIT, samples=8192)
    now = chip.drifted(Mismatch.random(ADC, rng, 0.006, 3), 0.5)
    for _ in range(3):
        records = (
            bench.held_pairs(now, rng, rng.normal(0, 0.4, 8192)) if pairing == "aligned" else bench.records(now, rng)
        )
        latest = tracker.update(RecordGroup.single(*records), keep=0.9).calibration
    assert band_error(now, latest.correction) < latest.remaining_error_lsb < band_error(now, anchor.correction)
    assert latest.correction.coefficients["y^2*d"] == pytest.approx(anchor.correction.coefficients["y^2*d"], rel=0.01)
    assert latest.band_hz == anchor.band_hz


def test_many_short_records_do_as_well_as_one_long_one(rng):
    chip, direct, scaled = captured(ADC, REAL)
    pieces = [list(rng.permutation(record.reshape(64, 1024, -1))) for record in (direct, scaled)]
    short, long = calibrate(ADC, [RecordGroup(*pieces)], Settings(0.5)), labcal.fit(ADC, direct, scaled, 0.5)
    assert peak_inl(chip, short.correction) < 1.3 * peak_inl(chip, long.correction)
    assert short.after.adc_sfdr_db == pytest.approx(long.after.adc_sfdr_db, abs=3)


def test_distortion_in_the_scaled_path_is_named_and_its_bound_is_added():
    chip, direct, scaled = captured(ADC, replace(ROUGH, path_distortion=(1e-4,)))
    found = labcal.fit(ADC, direct, scaled, 0.5)
    assert found.remaining_error_lsb < 1 < peak_inl(chip, found.correction)  # no estimator can know better
    assert float(re.search(r"Distortion of (\S+) dBc", " ".join(found.assumptions))[1]) == pytest.approx(-80, abs=2)
    with pytest.raises(labcal.CalibrationError, match="may distort as much as was declared"):
        labcal.fit(ADC, direct, scaled, 0.5, path_distortion_dbc=-80)
    bounded = labcal.fit(ADC, direct, scaled, 0.5, path_distortion_dbc=-80, max_error_lsb=3)
    assert peak_inl(chip, bounded.correction) < bounded.remaining_error_lsb
    assert bounded.after.adc_sfdr_db < pure_sine(chip, bounded.correction).sfdr_db


@pytest.mark.parametrize(
    ("stage", "bit", "share"), [(6, 1, 0.03), (6, 2, 0.05), (5, 0, 0.03), (6, 1, 0.01), (6, 1, 0.015)]
)
def test_a_data_line_that_flips_is_named(stage, bit, share):
    _, direct, scaled = captured(ADC, replace(REAL, flipping_line=FlippingLine(stage - 1, bit, share)))
    with pytest.raises(labcal.CalibrationError, match=f"data line for bit {bit} of stage {stage}"):
        labcal.fit(ADC, direct, scaled, 0.5)


def test_hum_is_named_only_when_it_is_there():
    short = replace(ROUGH, samples=4096)
    for bench, named in ((replace(short, hum_lsb=60), True), (replace(short, noise_lsb=6), False)):
        slow = replace(ADC, sample_rate=1e6)
        with pytest.raises(labcal.CalibrationError, match="could be") as refusal:
            labcal.fit(slow, *captured(slow, bench)[1:], 0.5)
        assert ("mains hum" in str(refusal.value)) == named


def test_the_advice_of_a_refusal_works_when_it_is_followed():
    """A limit that the user sets also counts dead zones, which the default limit leaves out."""
    adc = labcal.load_adc({"name": "plain", "sample_rate": 1e8, "full_scale": 1, "stages": [{"bits": 2, "count": 6}]})
    records = captured(adc, replace(ROUGH, samples=16_384, comparator_offset=0.002))[1:]
    with pytest.raises(labcal.CalibrationError) as refusal:
        labcal.fit(adc, *records, 0.5, stages=1)
    advised = float(re.search(r"--max-error (\S+),", str(refusal.value))[1])
    assert "no redundancy" in labcal.fit(adc, *records, 0.5, stages=1, max_error_lsb=advised).warnings[0]


@pytest.mark.parametrize(
    ("captures", "options", "message"),
    [
        ([], {}, "one pair"),
        ("direct.csv", {}, "one pair"),
        ([([], [])] * 101, {}, "at most 100 tones"),
        ([([], [])], {"nyquist_zone": 0}, "Nyquist zone"),
        ([([], [])], {"path_distortion_dbc": 100}, "below 0 dBc"),
    ],
)
def test_wrong_arguments(captures, options, message):
    with pytest.raises(labcal.InputError, match=message):
        labcal.fit_band(ADC, captures, 0.5, **options)


def test_the_command_takes_a_pair_of_files_for_each_tone(circuit, cli, tmp_path):
    _, captures, found = circuit
    words = ["fit", "--adc", "paper-13b", "--alpha", 0.5, "-o", "cal.json", "--path-distortion=-110dBc", "--json"]
    for number, records in enumerate(captures):
        for path, codes in zip(("direct", "scaled"), records, strict=True):
            np.save(tmp_path / f"{path}{number}.npy", codes)
            words += [f"--{path}", f"{path}{number}.npy"]
    printed = json.loads(cli(*words).stdout)
    assert printed["band_hz"] == pytest.approx(found.band_hz)
    assert "-110 dBc" in " ".join(printed["assumptions"])
    loaded = labcal.load_calibration(tmp_path / "cal.json")
    assert json.loads((tmp_path / "cal.json").read_text())["format_version"] == 3
    assert labcal.apply(loaded, captures[0][1]) == pytest.approx(labcal.apply(found, captures[0][1]), abs=1e-9)
    assert "one --scaled for each --direct" in cli(*words[:-2], status=2).stderr


@pytest.mark.parametrize("tone", [0.0271, 0.0631, 0.4283])
def test_no_mixture_of_terms_is_used_as_a_noise_filter(tone):
    chip, (captures,) = at_tones(REAL, [tone], pipeline(*[1.5] * 10, 2), samples=65_536)
    found = labcal.fit(chip.adc, *captures, 0.5)
    assert not kinds(found) & {"sampling", "reference"}
    assert peak_inl(chip, found.correction) < 0.6


def test_many_short_captures_of_one_tone_are_as_good_as_a_long_one():
    chip, captures = at_tones(ROUGH, [0.0979091] * 16, samples=1024)
    found = labcal.fit_band(ADC, captures, 0.5)
    assert not found.terms
    assert peak_inl(chip, found.correction) < found.remaining_error_lsb < 0.5


@pytest.mark.parametrize(("bench", "seed"), [(ROUGH, 17), (REAL, 12)])  # those of 30 chips whose residual is skewed
def test_a_wide_flash_is_not_taken_for_a_data_line_that_flips(bench, seed):
    adc, rng = pipeline(*[2.5] * 3, 6), np.random.default_rng(seed)
    chip = bench.chip(adc, rng)
    assert peak_inl(chip, labcal.fit(adc, *bench.records(chip, rng), 0.5).correction) < 0.5


def test_reference_terms_that_cancel_at_one_tone_count_as_doubt():
    """They imitate an error that no term models: here, memory of three clocks."""

    class LongMemory(Analog):
        def amplify(self, amplifier, linear, level, growth):
            output = super().amplify(amplifier, linear, level, growth)
            return output + 3e-4 * np.roll(output, 3) * (amplifier == 0)

    for seed in range(4):
        rng, bench = np.random.default_rng(seed), replace(ROUGH, frequency=0.1771)
        chip = bench.chip(ADC, rng)
        chip = replace(chip, analog=LongMemory(**vars(chip.analog)))
        found = labcal.fit(ADC, *bench.records(chip, rng), 0.5, max_error_lsb=100)
        near = tuple(np.divide(found.band_hz, ADC.sample_rate))
        assert band_error(chip, found.correction, near) < max(found.remaining_error_lsb, 1)
