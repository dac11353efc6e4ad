"""What a low reading finds of the cables, and how far the level may climb to get one."""

import re
from itertools import pairwise
from unittest.mock import Mock

import numpy as np
import pytest
from benches import TONE, connected, settings_of, take

import labcal
from labcal.acquisition import amplitude
from labcal.acquisition.acquirer import Acquirer, Acquisition
from labcal.acquisition.amplitude import Reading, blind_setting, generator_range, low_reading, read
from labcal.acquisition.check import check_bench
from labcal.analysis.layout import LayoutError


def reading(setting, volts, peak=None, steady=True, heard=True):
    return Reading(setting, volts, peak or volts, steady, heard)


@pytest.mark.parametrize(
    ("direct", "cause"),
    [
        (reading(0.1, 0.1, peak=0.5), "overdriven at the lowest amplitude"),
        (reading(1e-4, 1e-6, heard=False), "too little for the ADC to see"),
        (reading(0.1, 1e-4, heard=False), "No signal on the direct path: "),
        (reading(0.1, 1e-3, peak=0.3, steady=False, heard=False), "not one steady sine"),
        (reading(0.1, 0.1, steady=False), "not one steady sine"),
    ],
    ids=["offset", "behind a large pad", "no cable", "the application's signal", "burst"],
)
def test_a_direct_path_that_is_not_fit_to_be_raised(tmp_path, direct, cause):
    bench, _ = connected(tmp_path, dut={"max_input": "0.5 V"})
    amplitude.check_direct(bench, reading(1e-4, 1e-4))
    with pytest.raises(labcal.CalibrationError, match=cause):
        amplitude.check_direct(bench, direct)


@pytest.mark.parametrize(("gain", "where"), [(0.5, "the divider"), (1, "one path"), (0.2, "one path")])
def test_a_stuck_relay_is_blamed_on_the_divider_only_at_its_gain(gain, where):
    with pytest.raises(labcal.CalibrationError, match=f"stuck on {where}"):
        amplitude.check_relay(reading(0.1, 0.1 * gain), reading(0.1, 0.1 * gain), alpha=0.5)


def test_behind_a_pad_the_level_climbs_in_small_steps_to_one_that_can_be_measured(tmp_path):
    bench, _ = connected(tmp_path, generator={"loss": "50 dB"}, simulation={"chip": {"gain_error": 0, "dac_error": 0}})
    settings = settings_of(bench)
    low_reading(bench, "direct", TONE, 0.12)
    assert (settings[0], settings[-1]) == (blind_setting(bench), 0.12 / 8)
    assert all(1 < later / earlier <= 4 for earlier, later in pairwise(settings))


def test_the_level_does_not_climb_while_the_adc_hears_nothing(tmp_path):
    """The pad may be missing too, and the cable come back."""
    bench, _ = connected(tmp_path, generator={"loss": "30 dB"}, simulation={"source": {"loss": "120 dB"}})
    settings = settings_of(bench)
    assert not low_reading(bench, "direct", TONE, 0.15).heard
    assert settings == [blind_setting(bench)]


def test_a_low_reading_is_no_lower_than_the_generator_can_go(tmp_path):
    bench, _ = connected(tmp_path)
    assert low_reading(bench, "direct", TONE, 0.002).setting == generator_range(bench).lowest_peak


@pytest.mark.parametrize(("path", "heard"), [("scaled", True), ("direct", False)])
def test_only_the_divider_may_make_a_signal_small(tmp_path, path, heard):
    truth = {"source": {"loss": "15 dB" if path == "direct" else "9 dB"}}
    bench, _ = connected(tmp_path, simulation=truth)
    bench.select(path)
    assert read(bench, TONE, 0.5).heard == heard


@pytest.mark.parametrize("offset", [-0.2, 0.2])
@pytest.mark.parametrize("polarity", [-1, 1])
def test_a_dc_reading_has_the_peak_of_its_further_end(tmp_path, offset, polarity):
    bench, rig = connected(tmp_path)
    rig.world._at_adc = lambda source, plain=rig.world._at_adc: plain(source).through(lambda x: polarity * x + offset)
    bench.select("direct")
    found = read(bench, None, 0.5)
    assert (found.amplitude, found.peak) == pytest.approx((0.5, 0.7), rel=0.05)


@pytest.mark.parametrize("end", [0, -1], ids=["bottom", "top"])
def test_a_dc_step_that_clips_at_either_end_is_an_overdrive(tmp_path, end):
    bench, _ = connected(tmp_path)
    clipped = np.array([[range(levels)[end] for levels in bench.adc.levels]] * 4, dtype=np.uint8)
    with pytest.raises(labcal.CalibrationError, match="a DC step reads"):
        amplitude.check_dc_step(bench, clipped, reading(0.9, 0.9))


def test_a_switch_that_fell_back_between_two_records_is_set_again(tmp_path):
    bench, rig = connected(tmp_path)
    acquirer, held = Acquirer(bench, Mock()), Acquisition("hold", 1024, 0.5, TONE, 0.9)
    moves = []
    bench.on_move = moves.append
    acquirer.take(held)
    bench.confirm_path()  # as a run does after each acquisition
    rig.exchange("switch", b"ROUT:CLOS (@111)")
    acquirer.take(held)
    assert (rig.path, rig.output_on) == ("direct", False)
    assert moves == ["direct"]


STAGES = [{"bits": 2.5}] * 5 + [{"bits": 3}]


@pytest.mark.parametrize(
    ("stage", "keys", "advice", "depth"),
    [
        (5, {"delay": 1}, "stage 6: {delay: 1}", None),
        (0, {"invert": True}, "invert", 1024),
        (2, {"coding": "gray"}, "stage 3: {coding: gray}. This record does not show every stage fully", 1024),
        (None, {"lsb_first": True}, "lsb_first: true", None),
    ],
    ids=[
        "a late flash, which does not spoil the amplitude",
        "an inverted first stage, which does",
        "a Gray code, which gives impossible codes",
        "columns in reverse order, of which the last does not move at first",
    ],
)
def test_a_wrong_layout_is_named_and_not_blamed_on_the_bench(tmp_path, stage, keys, advice, depth):
    bench, rig = connected(tmp_path, dut={"depth": depth})
    stages = [each | keys if number == stage else each for number, each in enumerate(STAGES)]
    at_the_top = keys if stage is None else {}
    rig.world._adc = labcal.load_adc({"name": "a", "sample_rate": 1e8, "full_scale": 1, "stages": stages} | at_the_top)
    (finding,) = check_bench(bench, None).findings
    assert (finding.name, finding.verdict, advice in finding.advice) == ("layout", "fault", True)
    with pytest.raises(LayoutError, match=re.escape(advice)):
        take(bench)
    assert rig.highest_volts <= 1.1
