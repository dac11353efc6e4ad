from dataclasses import replace

import numpy as np
import pytest
from support import captured, pipeline

import labcal
from labcal import CalibrationError
from labcal.hec.coverage import good_frequency, visits_enough_phases
from labcal.sim.cases import ROUGH
from labcal.sim.scoring import peak_inl

SHORT = replace(ROUGH, samples=16_384)
both_pairings = pytest.mark.parametrize("aligned", [False, True])


def fit(adc, direct, scaled, aligned=False, **options):
    return labcal.fit(adc, direct, scaled, 0.5, pairing="aligned" if aligned else "phase", **options)


@both_pairings
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"amplitude": 0}, "No signal"),
        ({"alpha": 1}, "relay looks stuck"),
        ({"alpha": 0}, "divider looks open"),
        ({"frequency": 1 / 8}, "phases"),
        ({"frequency": 13 / 64}, "phases"),
        ({"amplitude": 1.3}, "overdriven"),
        ({"amplitude": 4}, "overdriven"),
        ({"samples": 100}, "Too few pairs"),
        ({"samples": 300}, "oo few"),
        ({"noise_lsb": 20}, "noise"),
        ({"amplitude": 0.01}, "too small for the noise"),
    ],
    ids=str,
)
def test_a_bad_bench_is_named(adc, aligned, change, cause):
    _, direct, scaled = captured(adc, replace(SHORT, aligned=aligned, **change))
    with pytest.raises(CalibrationError, match=cause):
        fit(adc, direct, scaled, aligned)


@both_pairings
@pytest.mark.parametrize("method", ["robust", "ls", "sgd"])
def test_swapped_and_repeated_files(adc, aligned, method):
    _, direct, scaled = captured(adc, replace(SHORT, aligned=aligned))
    with pytest.raises(CalibrationError, match="swapped"):
        fit(adc, scaled, direct, aligned, method=method)
    with pytest.raises(CalibrationError, match="stuck"):
        fit(adc, direct, direct, aligned, method=method)


@pytest.mark.parametrize("shift", [1, 3, 5, 28, 1000])
def test_records_that_are_not_aligned_but_declared_so(adc, shift):
    _, direct, scaled = captured(adc, replace(ROUGH, aligned=True))
    with pytest.raises(CalibrationError, match="aligned"):
        fit(adc, direct[shift:], scaled[:-shift], aligned=True)


def test_different_tones(adc):
    with pytest.raises(CalibrationError, match=r"different tones: 10\.77 MHz and 10\.9 MHz"):
        fit(adc, captured(adc)[1], captured(adc, replace(ROUGH, frequency=0.109))[2])


@pytest.mark.parametrize("near", [12.5e6, 25e6, 50e6, 100e6, 200.0])
def test_the_suggested_frequency_works(adc, near):
    assert not visits_enough_phases(adc, near, 65_536)
    chip, direct, scaled = captured(adc, replace(ROUGH, frequency=good_frequency(adc, near, 65_536) / 1e8))
    assert peak_inl(chip, fit(adc, direct, scaled).correction) < 0.5


@both_pairings
def test_columns_in_reverse_order(aligned):
    adc = pipeline(*[2.5] * 6)  # all alike, so that no code is out of range
    _, direct, scaled = captured(adc, replace(ROUGH, aligned=aligned))
    with pytest.raises(CalibrationError, match="lsb_first: true"):
        fit(adc, direct[:, ::-1], scaled[:, ::-1], aligned)


def good_or_refused(chip, direct, scaled, cause):
    try:
        found = fit(chip.adc, direct, scaled)
    except CalibrationError as error:
        return any(word in str(error) for word in cause)
    return peak_inl(chip, found.correction) <= 1


@pytest.mark.parametrize("stuck_at", [-9, 9])
@pytest.mark.parametrize("comparator", range(6))
@pytest.mark.parametrize("stage", range(5))
def test_a_stuck_comparator(adc, rng, stage, comparator, stuck_at):
    chip = ROUGH.chip(adc, rng)
    chip.thresholds[stage][comparator] = stuck_at
    assert good_or_refused(chip, *SHORT.records(chip, rng), ["comparator"])


@pytest.mark.parametrize("stage", range(6))
@pytest.mark.parametrize("mask", [0, 0b110, 0b101])
def test_a_stuck_data_line(adc, stage, mask):
    _, direct, scaled = captured(adc, SHORT)
    direct[:, stage] &= mask
    scaled[:, stage] &= mask
    with pytest.raises(CalibrationError, match=r"stuck"):
        fit(adc, direct, scaled)


@pytest.mark.parametrize("stages", [(0, 1), (1, 2)])
def test_two_columns_exchanged(adc, stages):
    _, direct, scaled = captured(adc)
    order = [dict(zip(stages, stages[::-1], strict=True)).get(j, j) for j in range(6)]
    with pytest.raises(CalibrationError, match="order"):
        fit(adc, direct[:, order], scaled[:, order])


def test_dropped_samples_and_bursts(adc):
    _, direct, scaled = captured(adc)
    with pytest.raises(CalibrationError, match="dropped samples"):
        fit(adc, np.delete(direct, 30_000, axis=0), scaled)
    direct[np.arange(len(direct)) % 1000 > 300] = 3
    with pytest.raises(CalibrationError, match="burst"):
        fit(adc, direct, scaled)


@pytest.mark.parametrize("samples", [300, 500, 1000])
def test_a_short_record_never_flatters_itself(adc, samples):
    assert all(good_or_refused(*captured(adc, replace(ROUGH, samples=samples), seed), ["few"]) for seed in range(20))


def test_too_few_stages_for_the_chip(adc):
    with pytest.raises(CalibrationError, match="Calibrate more stages"):
        fit(adc, *captured(adc)[1:], stages=1)


@both_pairings
@pytest.mark.parametrize("method", ["robust", "ls", "als", "sgd"])
@pytest.mark.parametrize("rows", [0, 1, 3, 25, 250])
@pytest.mark.parametrize("kind", ["constant", "random", "top"])
def test_nonsense_never_crashes_or_passes_for_good(adc, rng, aligned, method, rows, kind):
    make = {
        "constant": lambda: np.full((rows, 6), 3),
        "top": lambda: np.tile(adc.levels - 1, (rows, 1)),
        "random": lambda: rng.integers(0, 7, (rows, 6)),
    }[kind]
    try:
        found = fit(adc, make(), make(), aligned, method=method)
    except labcal.LabcalError:
        return
    assert (method, found.remaining_error_lsb, len(found.warnings) > 0) == ("sgd", None, True)
