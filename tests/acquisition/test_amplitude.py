"""No record, missing part or earlier user leads the level search past `max_input`."""

import re
from contextlib import suppress
from itertools import count
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from benches import FULL, TONE, after_each_command, connected, settings_of, take

import labcal
from labcal.acquisition.acquirer import Acquirer, Acquisition
from labcal.acquisition.amplitude import (
    Reading,
    amplitude_warning,
    blind_setting,
    check_generator_range,
    highest_setting,
    read,
)
from labcal.acquisition.check import check_bench
from labcal.bench import SineRange

RECORDS_TO_A_SINE = 8  # of the search and of both paths, with the relay's proof


def strike_after(rig, records, *faults):
    waiting = list(faults)

    def look(role, command):
        while waiting and rig.world.records >= records:
            rig.inject(waiting.pop())

    after_each_command(rig, look)
    return waiting


@pytest.mark.parametrize("records", range(RECORDS_TO_A_SINE))
def test_no_single_weak_record_carries_the_level_past_the_limit(tmp_path, records):
    bench, rig = connected(tmp_path, simulation={"input_impedance": "high-z"})
    waiting = strike_after(rig, records, "weak-record")
    with suppress(labcal.CalibrationError):
        take(bench)
    assert not waiting
    assert rig.highest_volts < 1.0


def test_a_foreground_and_a_verify_take_fourteen_records(tmp_path):
    bench, rig = connected(tmp_path)
    acquirer, counts = Acquirer(bench, Mock()), []
    for tone in (TONE, 0.93 * TONE):
        acquirer.take(Acquisition("switch", 4096, 0.5, tone, FULL))
        counts.append(rig.world.records)
    assert counts == [RECORDS_TO_A_SINE, 14]


@pytest.mark.parametrize("faults", [["missing-pad"], ["missing-pad", "weak-record"]], ids=" ".join)
def test_a_gain_that_is_known_is_not_relied_on_once_the_pad_has_gone(tmp_path, faults):
    bench, rig = connected(tmp_path, generator={"loss": "12 dB"})
    acquirer, wanted = Acquirer(bench, Mock()), Acquisition("switch", 2048, 0.5, TONE, FULL)
    acquirer.take(wanted)
    for fault in faults:
        rig.inject(fault)
    with suppress(labcal.CalibrationError):
        acquirer.take(wanted)
    assert rig.highest_volts < 1.02


def test_a_weak_record_does_not_hide_a_terminator_that_came_off_with_it(tmp_path):
    bench, rig = connected(tmp_path)
    strike_after(rig, 3, "weak-record", "high-impedance")  # the next setting is half the target
    with pytest.raises(labcal.CalibrationError, match="Two readings of one amplitude"):
        take(bench)
    assert rig.highest_volts < 1.1


@pytest.mark.parametrize("frequency", [TONE, None], ids=["sine", "dc"])
@pytest.mark.parametrize("load", ["50 ohm", "high-z"])
@pytest.mark.parametrize(("loss", "level"), [(12, FULL), (20, 0.45), (40, 0.045), (60, 0.0045)])
def test_a_declared_loss_that_is_not_there_does_no_harm(tmp_path, loss, level, load, frequency):
    truth = {"source": {"loss": "0 dB"}, "input_impedance": load}
    bench, rig = connected(tmp_path, generator={"loss": f"{loss} dB"}, simulation=truth)
    with suppress(labcal.CalibrationError, labcal.InstrumentError):
        take(bench, level, frequency)
    assert 0 < rig.highest_volts <= 1.1


def test_behind_a_large_loss_that_is_there_the_level_is_reached(tmp_path):
    bench, rig = connected(tmp_path, generator={"loss": "30 dB"})
    take(bench, 0.15)
    assert rig.highest_volts == pytest.approx(0.15, rel=0.1)


@pytest.mark.parametrize("move", [1, 2, 3])
def test_a_pad_that_is_left_out_at_a_move_does_no_harm(tmp_path, move):
    """As an operator may, who plugs each path by hand."""
    bench, rig = connected(tmp_path, generator={"loss": "12 dB"})
    moves = []
    bench.on_move = lambda path: moves.append(path) or (len(moves) == move and rig.inject("missing-pad"))
    with suppress(labcal.CalibrationError):
        take(bench)
    assert len(moves) >= move
    assert rig.highest_volts <= 1.1


def test_dc_steps_stop_when_the_terminator_has_come_off(tmp_path):
    bench, rig = connected(tmp_path)
    strike_after(rig, 110, "high-impedance")  # near 0 V
    with pytest.raises(labcal.CalibrationError, match="a DC step reads"):
        take(bench, frequency=None, dc_levels=200)
    assert 0.95 < rig.highest_volts < 1.1


@pytest.mark.parametrize("frequency", [TONE, None], ids=["sine", "dc"])
@pytest.mark.parametrize("staleness", ["stale", "alternating", "partly-stale", "lagging"])
def test_stale_records_never_lead_the_level_up(tmp_path, staleness, frequency):
    truth = {"input_impedance": "high-z", "faults": [f"{staleness}-records"]}
    bench, rig = connected(tmp_path, simulation=truth)
    with pytest.raises(labcal.CalibrationError, match="stale" if frequency else None):
        take(bench, frequency=frequency)
    assert rig.highest_volts < 1.1


def test_the_level_keeps_headroom_for_the_adcs_own_error(tmp_path):
    truth = {"source": {"harmonics": ["-25 dBc"]}, "chip": {"gain_error": 0, "dac_error": 0}}
    bench, rig = connected(tmp_path, dut={"max_input": "0.8 V"}, simulation=truth)
    take(bench, 0.8)
    assert rig.highest_volts == pytest.approx(0.98 * 0.8, rel=0.003)


def test_a_little_loss_is_made_up_for_within_max_input(tmp_path):
    truth = {"source": {"loss": "1.5 dB"}}
    bench, rig = connected(tmp_path, simulation=truth)
    take(bench, 0.8)
    assert rig.highest_volts == pytest.approx(0.8, rel=0.03)
    bench, rig = connected(tmp_path, dut={"max_input": "0.8 V"}, simulation=truth)
    with pytest.raises(labcal.CalibrationError, match=r"weak.*leave room for"):
        take(bench, 0.8)
    assert rig.drive().peak / 2 <= 0.8


@pytest.mark.parametrize(
    ("generator", "frequency", "level", "cause"),
    [
        ({"loss": "40 dB"}, TONE, FULL, "more than the generator can put on the ADC.*50 mV"),
        ({"loss": "40 dB"}, None, FULL, "more than the generator can"),
        ({}, 121e6, 0.5, "outside the generator's range, which ends at 120 MHz"),
        ({"driver": "rohde-schwarz-sma100b"}, 1e3, 0.5, "ends at 8 kHz"),
        ({}, TONE, 0.0009, "approached from below.*less than 500 [uµμ]V"),
    ],
)
def test_what_the_generator_cannot_give_is_refused_untried(tmp_path, generator, frequency, level, cause):
    bench, rig = connected(tmp_path, generator=generator)
    check_generator_range(bench, 1e6, 0.04)
    with pytest.raises(ValueError, match=cause):
        check_generator_range(bench, frequency, level)
    assert rig.log == []


def test_check_names_a_tone_that_the_generator_cannot_give():
    (finding,) = labcal.check("rough", frequency=131.07e6).findings
    assert (finding.verdict, "ends at 120 MHz" in finding.advice) == ("fault", True)


@pytest.mark.parametrize("full_scale", [0.25, 4])
def test_every_guard_scales_with_the_converters_range(tmp_path, full_scale):
    adc = f"name: a\nsample_rate: 100 MHz\nfull_scale: {full_scale} V\nstages: [{{bits: 2.5, count: 5}}, {{bits: 3}}]"
    (tmp_path / "adc.yaml").write_text(adc)
    bench, rig = connected(tmp_path, dut={"adc": "adc.yaml", "max_input": 1.1 * full_scale})
    assert check_bench(bench, None).passed
    assert rig.highest_volts == pytest.approx(0.45 * full_scale, rel=0.05)
    take(bench, FULL * full_scale, None)
    assert rig.highest_volts == pytest.approx(FULL * full_scale, rel=0.02)
    strike_after(rig, rig.world.records + 24 + 25, "high-impedance")  # after the level search, near 0 V
    with pytest.raises(labcal.CalibrationError, match="a DC step reads"):
        take(bench, FULL * full_scale, None, dc_levels=50)
    assert rig.highest_volts < 1.1 * full_scale


def test_dc_steps_may_go_right_to_full_scale(tmp_path):
    bench, _ = connected(tmp_path)
    direct, _ = take(bench, 1.0, None)
    assert bench.adc.output(direct).min() < -0.995


@pytest.mark.parametrize(
    ("truth", "cause"),
    [({"source": {"loss": "6 dB"}}, r"gets (5\.[89]|6\.[012]) dB less"), ({"source": {"loss": "60 dB"}}, "No signal")],
)
def test_check_says_how_much_signal_is_missing(tmp_path, truth, cause):
    thermometer = {"driver": "keysight-34461a", "resource": "GPIB::9"}
    bench, _ = connected(tmp_path, simulation=truth, thermometer=thermometer)
    temperature, gain = check_bench(bench, None).findings
    assert (temperature.value, temperature.verdict) == (25, "ok")
    assert (gain.name, gain.verdict) == ("direct gain", "fault")
    assert re.search(cause, gain.advice)


def test_check_without_a_generator_still_takes_a_record(tmp_path):
    bench, rig = connected(tmp_path, generator=None)
    assert check_bench(bench, None).passed
    assert rig.world.records == 1


@pytest.mark.parametrize("clamp", [0.3, 0.6])
def test_a_clamp_stops_the_level_from_rising(tmp_path, clamp, monkeypatch):
    bench, rig = connected(tmp_path)
    monkeypatch.setattr(
        rig.world,
        "_at_adc",
        lambda source, plain=rig.world._at_adc: plain(source).through(lambda x: x.clip(-clamp, clamp)),
    )
    with pytest.raises(labcal.CalibrationError, match="Look for a clamp"):
        take(bench)
    assert rig.drive().peak / 2 < 1.7 * clamp


@pytest.mark.parametrize(
    ("frequency", "free_running"), [(20.3e3, True), (49.98e6, True), (5.3e3, False), (49.995e6, False)]
)
def test_a_reading_spans_whole_cycles(tmp_path, frequency, free_running):
    """Slow tones, and tones near half the sample rate. A locked source starts at a zero crossing."""
    bench, _ = connected(tmp_path, simulation={"source": {"free_running": free_running}})
    bench.select("direct")
    reading = read(bench, frequency, 0.5)
    assert reading.heard
    assert reading.peak == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("truth", [{"frequency": 31.3e6}, {"frequency": 10.2e6}, {"amplitude": 0.02}], ids=str)
def test_neither_another_tone_nor_crosstalk_is_taken_for_the_generator(tmp_path, truth):
    bench, rig = connected(tmp_path)
    bench.select("direct")
    after_each_command(rig, lambda role, command: role == "generator" and command == "OUTP1?" and meddle())

    def meddle():
        if rig.output_on:
            rig.generator.set(*next(iter(truth.items())))

    assert not read(bench, TONE, 0.1).heard


@pytest.mark.parametrize("loss", [2.4, 6])
def test_more_than_a_little_loss_is_not_made_up_for_however_much_the_chip_takes(tmp_path, loss):
    truth = {"source": {"loss": f"{loss} dB"}, "chip": {"gain_error": 0, "dac_error": 0}}
    bench, _ = connected(tmp_path, dut={"max_input": "5 V"}, simulation=truth)
    settings = settings_of(bench)
    with pytest.raises(labcal.CalibrationError, match="The signal is weak"):
        take(bench)
    assert max(settings) < 0.7


def dimmed_at(bench, rig, reading, decibels):
    """The cable loses this much more during one of the level search's readings, counted from 1."""
    numbers, sine = count(1), bench.sine

    def dimmed(frequency, level):
        rig.world.loss_db = decibels if next(numbers) == reading else 0.0
        sine(frequency, level)

    bench.sine = dimmed


def test_one_reading_that_is_a_little_low_does_not_lead_past_the_limit(tmp_path):
    truth = {"input_impedance": "high-z", "chip": {"gain_error": 0, "dac_error": 0}}
    bench, rig = connected(tmp_path, dut={"max_input": "0.8 V"}, simulation=truth)
    dimmed_at(bench, rig, 3, 0.7)  # halfway
    take(bench, 0.8)
    assert 0.75 < rig.highest_volts <= 0.8


def test_a_gain_that_rises_with_the_level_is_not_trusted(tmp_path):
    bench, rig = connected(tmp_path)
    dimmed_at(bench, rig, 4, -1.5)
    with pytest.raises(labcal.CalibrationError, match=r"gain went from (0\.9|1\.0)\d to 1\.[12]"):
        take(bench, 0.5)


def test_the_generator_is_not_asked_for_more_than_it_has(tmp_path):
    truth = {"source": {"loss": "21.5 dB"}}
    bench, _ = connected(tmp_path, generator={"loss": "20 dB"}, simulation=truth)
    with pytest.raises(labcal.CalibrationError, match="leave room for"):
        take(bench, 0.49)


def test_a_low_load_setting_is_allowed_for_before_the_first_reading(tmp_path):
    """Told of 10 Ω, a generator gives an open input six times its setting."""
    truth = {"source": {"loss": "0 dB"}, "input_impedance": "high-z"}
    bench, rig = connected(tmp_path, generator={"load": "10 ohm", "loss": "12 dB"}, simulation=truth)
    with pytest.raises(labcal.CalibrationError):
        take(bench, 0.4)
    assert 0.9 < rig.highest_volts <= 1.1


def test_check_stays_far_below_a_max_input_that_is_less_than_full_scale(tmp_path):
    bench, rig = connected(tmp_path, dut={"max_input": "0.6 V"})
    assert check_bench(bench, None).passed
    assert rig.highest_volts == pytest.approx(0.45 * 0.6, rel=0.06)


@pytest.mark.parametrize(
    ("setting", "amplitude", "words"),
    [
        (0.25, 0.5, "the voltage doubles"),
        (0.35, 0.5, "check `load`, `loss` and `full_scale`"),
        (0.1, 0.5, "check `load`, `loss` and `full_scale`"),
        (0.45, 0.45, "limited to 450 mV"),
    ],
)
def test_a_level_that_is_not_as_the_file_says_is_remarked_on(setting, amplitude, words):
    assert words in amplitude_warning(Reading(setting, amplitude, amplitude, steady=True, heard=True), target=0.5)
    assert amplitude_warning(Reading(0.5, 0.49, 0.49, steady=True, heard=True), target=0.5) is None


@pytest.mark.parametrize(
    ("missing", "found"),
    [
        ({"switch": None}, ["direct gain", "hold alpha", "noise", "source distortion"]),
        ({"dut": {"hold": None}}, ["direct gain", "alpha", "noise", "source distortion"]),
        ({"switch": None, "dut": {"hold": None}}, ["direct gain"]),
    ],
    ids=["switch", "hold", "both"],
)
def test_check_measures_what_a_bench_has(tmp_path, missing, found):
    checked = check_bench(connected(tmp_path, **missing)[0], None)
    assert (checked.passed, [finding.name for finding in checked.findings]) == (True, found)


def test_a_generators_driver_need_not_know_its_range(tmp_path):
    bench, rig = connected(tmp_path)
    whole = bench.instruments.drivers["generator"]
    bench.instruments.drivers["generator"] = SimpleNamespace(set_sine=whole.set_sine, set_output=whole.set_output)
    take(bench)
    assert rig.highest_volts == pytest.approx(FULL, rel=0.03)


def test_the_first_setting_is_safe_if_it_doubles_whatever_the_load(tmp_path):
    bench, _ = connected(tmp_path, generator={"load": "high-z"})
    assert 2 * blind_setting(bench) < bench.file.spec.dut.max_input


def test_a_level_is_refused_if_the_generator_cannot_go_as_low_as_is_safe_unseen(tmp_path):
    bench, _ = connected(tmp_path, generator={"loss": "20 dB"})
    bench.instruments.drivers["generator"].sine_range = lambda: SineRange(lowest_peak=0.6)
    with pytest.raises(ValueError, match="approached from below"):
        check_generator_range(bench, TONE, 0.4)


def test_a_loss_is_made_up_for_by_two_decibels_at_most():
    assert highest_setting(0.5, max_input=5) == pytest.approx(0.63, abs=0.001)


def test_one_record_that_is_sent_twice_does_not_count_as_two_readings(tmp_path):
    bench, rig = connected(tmp_path)
    bench.select("direct")
    rig.inject("lagging-records")
    strike_after(rig, 1, "high-impedance")
    with pytest.raises(labcal.CalibrationError, match="Two readings"):
        read(bench, TONE, 0.1)
