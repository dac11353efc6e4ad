from dataclasses import replace

import numpy as np
import pytest
from support import captured, pipeline, sar

import labcal
from labcal.hec.records import CHUNK
from labcal.sim.cases import ROUGH
from labcal.sim.chip import Chip
from labcal.sim.scoring import peak_inl


def trial(adc, conditions=ROUGH, seed=0, span=0.95, **options):
    chip, direct, scaled = captured(adc, conditions, seed)
    found = labcal.fit(adc, direct, scaled, 0.5, pairing="aligned" if conditions.aligned else "phase", **options)
    return peak_inl(chip, found.correction, span), found


def test_the_rough_bench_and_its_stated_error(adc):
    trials = [trial(adc, seed=seed) for seed in range(30)]
    true, stated = np.array([(inl, found.remaining_error_lsb) for inl, found in trials]).T
    assert np.median(true) <= 0.125
    assert true.max() <= 0.25
    assert not any(found.terms for _, found in trials)
    assert np.mean(stated >= true) >= 0.9
    assert np.median(stated / true) <= 3
    misses = [(found.alpha - 0.505) / found.alpha_uncertainty for _, found in trials]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 2


@pytest.mark.parametrize("bits", [(1.5,) * 10 + (2,), (3.5, 2.5, 2.5, 1.5, 1.5, 4), (2.5, 1.5, 3.5, 2.5, 1.5, 3)])
def test_other_stage_mixes(bits):
    true = [trial(pipeline(*bits), seed=seed)[0] for seed in range(2)]
    assert np.median(true) <= 0.4
    assert max(true) <= 0.6


@pytest.mark.parametrize("frequency", [0.0003, 0.3077, 1 / 3 + 1e-5, 0.4997, 0.8923, 2.3141, 1021 / 65536])
def test_any_tone_in_any_nyquist_zone(adc, frequency):
    assert trial(adc, replace(ROUGH, frequency=frequency))[0] < 0.5


@pytest.mark.parametrize(
    "change",
    [
        {"aligned": True},
        {"aligned": True, "samples": 2 * CHUNK + 1},
        {"amplitude": 1.04},
        {"alpha": 0.7, "offset_lsb": -100},
        {"harmonics": (0.1, 0.05, 0.03, 0.01), "amplitude": 0.97},
        {"noise_lsb": 0},
        {"jitter": 5e-4},
    ],
    ids=str,
)
def test_other_benches(adc, change):
    true, found = trial(adc, replace(ROUGH, **change), span=0.8)
    assert true <= found.remaining_error_lsb < 0.7
    assert found.alpha == pytest.approx(change.get("alpha", 0.505), abs=2e-4)


def test_a_wandering_source_and_records_of_unequal_length(adc, rng):
    chip = ROUGH.chip(adc, rng)

    def sine(n, frequency):
        k = np.arange(n)
        return 0.98 * np.sin(2 * np.pi * frequency * k + rng.uniform(0, 6) + 0.02 * np.sin(k / 9000))

    direct, scaled = ROUGH.pairs(chip, rng, sine(65_536, 0.10771), sine(50_000, 0.10771 * (1 + 2e-5)))
    assert peak_inl(chip, labcal.fit(adc, direct, scaled, 0.5).correction) < 0.5


def test_glitches_are_left_out(adc, rng):
    chip, direct, scaled = captured(adc)
    for record in (direct, scaled):
        record[rng.integers(0, len(record), 60)] = rng.integers(0, 7, (60, 6))
    found = labcal.fit(adc, direct, scaled, 0.5)
    assert peak_inl(chip, found.correction) < 0.5
    assert "glitches" in found.warnings[0]


def test_the_overall_gain_is_held_until_the_user_removes_its_error(adc):
    chip, direct, scaled = captured(adc, replace(ROUGH, noise_lsb=2))
    found = labcal.fit(adc, direct, scaled, 0.5)
    x = np.linspace(-0.95, 0.95, 5000)
    codes = chip.trace(x)[0]
    assert np.polyfit(adc.output(codes), labcal.apply(found, codes), 1)[0] == pytest.approx(1, abs=5e-4)
    exact = labcal.remove_gain_error(found, direct, 0.98)
    assert np.polyfit(x, labcal.apply(exact, codes), 1)[0] == pytest.approx(1, abs=2e-5)


def test_a_chip_with_errors_in_one_stage_gets_few_stages(adc, rng):
    chip = ROUGH.chip(adc, rng)
    chip.mismatch.zeta[1:], chip.mismatch.dac[7:] = 0, 0
    assert labcal.fit(adc, *ROUGH.records(chip, rng), 0.5).stages <= 2


def test_a_small_signal_states_what_it_did_not_cover(adc):
    true, found = trial(adc, replace(ROUGH, amplitude=0.3), span=0.28)
    assert true < 0.4
    assert found.covered_range == pytest.approx((-0.3, 0.3), abs=0.02)
    assert {(1, 0), (1, 1), (1, 5), (1, 6)} <= set(found.unseen_levels)
    with pytest.warns(labcal.CoverageWarning, match="2 of 3 samples"):
        labcal.apply(found, [[3] * 6, [4, 5, 3, 3, 3, 3], [5, 0, 1, 3, 3, 3]])


def test_whole_bit_stages_calibrate_and_own_up_to_their_dead_zones():
    adc = pipeline(2, 2, 2, 2, 2, 3)
    true, found = trial(adc)
    assert 10 < true <= found.remaining_error_lsb < 3 * true
    assert "no redundancy" in found.warnings[0]
    with pytest.raises(labcal.CalibrationError, match="no redundancy"):
        trial(adc, max_error_lsb=1)


def test_a_sar(rng):
    adc = sar([1940, 1110, 635, 365, 210, 120, 70, 40, 24, 14, 8, 5, 3, 2, 1])
    chip = Chip.random(adc, rng, gain_error=0.01, dac_error_lsb=5, noise_lsb=1)
    assert peak_inl(chip) > 5
    assert peak_inl(chip, labcal.fit(adc, *ROUGH.records(chip, rng), 0.5).correction) < 0.4


def test_a_tone_with_fewer_phases_than_the_chip_has_codes_shows_no_dead_zone():
    stages = [{"bits": 2.5, "count": 2}, {"levels": 1027}]
    adc = labcal.load_adc({"name": "wide", "sample_rate": 1e8, "full_scale": 1, "stages": stages})
    calibration = labcal.fit(adc, *captured(adc, ROUGH)[1:], 0.5)
    assert calibration.remaining_error_lsb < 1
    assert not calibration.warnings
