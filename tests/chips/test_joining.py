"""Drift never joins two chips, and takes no step of the clock for time."""

from dataclasses import replace

import numpy as np
import pytest
from support import background
from watching import DAY, QUICK_FOREGROUND, old_store, run_with

import labcal
from labcal.api.runs import status
from labcal.chips.calibrations import find_calibration
from labcal.sim.chip import Chip, Mismatch
from labcal.sim.scoring import true_change_lsb

START = 1.8e9
DAYS = np.arange(40)


@pytest.fixture
def ageing(adc, rng):
    chip, rate = Chip.random(adc, rng), Mismatch.random(adc, rng, 0.0001, 0.05)
    return [chip.drifted(rate, day) for day in DAYS]


def weeks(folder, step_s):
    steps = [QUICK_FOREGROUND, background(every="2 d", updates=24, memory="1 update")]
    folder.mkdir()
    return labcal.drift(run_with(folder, steps, {12: lambda _, clock: clock.step(step_s)}))


def test_a_logged_step_of_the_clock_changes_no_answer(tmp_path):
    steady = weeks(tmp_path / "steady", 0)
    for name, step_s in (("forward", 365 * DAY), ("back", -100 * DAY)):
        found = weeks(tmp_path / name, step_s)
        assert found.change_lsb == pytest.approx(steady.change_lsb)
        assert found.ageing_lsb_per_day.peak == pytest.approx(steady.ageing_lsb_per_day.peak)
        assert found.forecast.time - found.latest_time == pytest.approx(
            steady.forecast.time - steady.latest_time, abs=9
        )
        assert any(f"clock stepped {name}" in note for note in found.notes)


def test_an_old_store_shows_a_step_back_by_itself(ageing, tmp_path):
    store = old_store(tmp_path / "s.db", ageing, START + DAY * (DAYS - 100 * (DAYS > 20)))
    found, truth = labcal.drift("FIXTURE", store=store), true_change_lsb(ageing[-1], ageing[0])
    assert found.change_lsb == pytest.approx(truth, rel=0.05)
    assert found.ageing_lsb_per_day.peak == pytest.approx(truth / DAYS[-1], rel=0.05)


@pytest.mark.parametrize(("events", "doubted"), [([], True), ([(START, "resume", "")], False)])
def test_a_long_gap_in_an_old_store_is_doubted_unless_an_event_explains_it(ageing, tmp_path, events, doubted):
    store = old_store(tmp_path / "s.db", ageing, START + DAY * (DAYS + 365 * (DAYS > 20)), events)
    assert any("set forward" in note for note in labcal.drift("FIXTURE", store=store).notes) == doubted


def test_the_first_interval_of_a_background_is_no_gap(ageing, tmp_path):
    store = old_store(tmp_path / "s.db", ageing[:3], START + np.array([0, 1, 3601]))
    assert not any("set forward" in note for note in labcal.drift("FIXTURE", store=store).notes)


def test_a_chip_swapped_in_the_middle_of_an_old_run(adc, rng, ageing, tmp_path):
    other = Chip.random(adc, rng)
    events = [(START + 20 * DAY + 1, "step-change", "The mismatches jumped.")]
    store = old_store(tmp_path / "s.db", ageing[:20] + [other] * 20, START + DAY * DAYS, events)
    found = labcal.drift("FIXTURE", store=store)
    assert (found.updates, found.reference_time) == (20, START + 20 * DAY)
    assert found.change_lsb < 0.2
    assert "another chip" in found.notes[0]
    assert status(store=store)[0].drift_lsb < 0.2


def test_a_step_within_one_chip_stays_in_its_history(adc, rng, ageing, tmp_path):
    jump = Mismatch.random(adc, rng, 0.006, 3)
    chips = ageing[:20] + [chip.drifted(jump, 1) for chip in ageing[20:]]
    store = old_store(tmp_path / "s.db", chips, START + DAY * DAYS, [(START + 20 * DAY + 1, "step-change", "")])
    assert labcal.drift("FIXTURE", store=store).updates == len(DAYS)


def test_another_chip_is_neither_history_nor_reference(tmp_path):
    first = run_with(tmp_path, [QUICK_FOREGROUND])
    labcal.save_calibration(replace(find_calibration(first), serial=None), tmp_path / "first.json")
    second = run_with(tmp_path, [QUICK_FOREGROUND, background(updates=2)], simulation={"seed": 5})
    found = labcal.drift(second.serial, store=tmp_path / "s.db")
    assert (found.updates, f"Run {first.id} is left out" in found.notes[0]) == (3, True)
    for reference in (first, first.id, tmp_path / "first.json"):
        with pytest.raises(labcal.InputError, match="another chip"):
            labcal.drift(second.serial, reference=reference, store=tmp_path / "s.db")
