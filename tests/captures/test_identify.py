"""Layouts: the ADC file's code maps, one path for every shape of capture, and finding a layout from a sine."""

import json
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from capture_forms import lines, written
from support import captured, pipeline
from typer.testing import CliRunner

import labcal
from labcal import CalibrationError, CaptureOptions, CaptureWarning, InputError
from labcal.adc.file import adc_to_dict
from labcal.adc.ramp import ideal_codes
from labcal.adc.wiring import as_columns, encode, latency, pack, packed_bits
from labcal.analysis.layout import LayoutError, check_layout
from labcal.captures.reader import read_stages
from labcal.cli.main import app
from labcal.sim.cases import REAL, ROUGH

PAPER = labcal.load_adc("paper-13b")
GRAY = [0, 1, 3, 2, 6, 7, 5, 4]


@cache
def record(name="paper-13b", **conditions):
    return captured(labcal.load_adc(name), replace(REAL, samples=3000, **conditions))[1]


def wired(name="paper-13b", stages=(), **keys):
    """A shipped ADC with more keys, at the top and for the stages with the given numbers."""
    data = adc_to_dict(labcal.load_adc(name)) | keys
    for number, entry in dict(stages).items():
        data["stages"][number - 1] |= entry
    return labcal.load_adc(data)


def test_what_a_chip_reports_is_written_out_by_hand():
    adc = wired(stages={1: {"coding": "gray"}, 2: {"invert": True, "delay": 1}, 6: {"codes": GRAY[::-1]}})
    reported = np.array([[7, 9, 1, 2, 3, 4], [2, 0, 1, 2, 3, 0], [9, 5, 9, 9, 9, 9]]) % [8, 7, 7, 7, 7, 8]
    assert labcal.read_capture(reported, adc).tolist() == [[5, 6, 1, 2, 3, 0], [3, 1, 1, 2, 3, 7]]


SCRAMBLED = wired(
    stages={1: {"coding": "signed"}, 2: {"coding": "gray", "invert": True}, 3: {"delay": -2}, 6: {"codes": GRAY}},
    mask=0x7FDFF,
)
OLD_KEYS = wired(coding="signed", skew=1)
SKEWED = wired(skew=1)


def shapes(adc, codes):
    columns, words = encode(adc, codes), pack(adc, codes)
    bits = pack(replace(adc, mask=None), codes)[:, None] >> np.arange(packed_bits(adc))[::-1] & 1
    return {"columns": columns, "rows": columns.T, "list": columns.tolist(), "words": words, "bits": bits}


@pytest.mark.parametrize("adc", [SCRAMBLED, OLD_KEYS, SKEWED, wired(lsb_first=True)], ids=range(4))
@pytest.mark.parametrize("shape", ["columns", "rows", "list", "words", "bits"])
def test_files_bytes_arrays_and_boards_are_decoded_alike_and_once(tmp_path, adc, shape):
    codes = record()
    capture, expected = shapes(adc, codes)[shape], codes[: len(codes) - latency(adc)]
    np.save(path := tmp_path / "c.npy", capture)
    for source in (capture, path, path.read_bytes()):
        for from_board in (False, True):
            found = read_stages(source, adc, from_board=from_board)
            assert np.array_equal(found.codes[:], expected)
            assert found.warnings == ()
    once = labcal.read_capture(path, adc)
    assert np.array_equal(read_stages(once[5:], adc, CaptureOptions(skew=3), from_board=True).codes, expected[5:])


@pytest.mark.parametrize("adc", [SCRAMBLED, OLD_KEYS, SKEWED], ids=range(3))
def test_decoded_codes_that_were_saved_and_loaded_are_not_decoded_again(adc):
    assert np.array_equal(labcal.read_capture(record().copy(), adc), record())


def test_an_array_that_reads_both_ways_keeps_its_old_meaning_with_a_warning():
    rows = [[1, 2, 3, 4, 5, 6]] * 3 + [[2, 3, 4, 5, 6, 7]] * 3
    with pytest.warns(CaptureWarning, match="already decoded.*decoded=False"):
        assert labcal.read_capture(rows, SKEWED).tolist() == rows
    with warnings.catch_warnings(action="error"):
        assert labcal.read_capture(rows, SKEWED, CaptureOptions(decoded=True)).tolist() == rows
        assert labcal.read_capture(rows, SKEWED, CaptureOptions(decoded=False)).tolist() == [[1, 2, 3, 5, 6, 7]]


def test_arithmetic_on_decoded_codes_gives_a_plain_array():
    assert type(labcal.read_capture(record(), SKEWED) - 3) is np.ndarray


@pytest.mark.parametrize("name", ["paper-13b", "dithered-sar"])
def test_a_board_s_words_for_a_negative_dc_step_are_not_taken_for_output_codes(name, rng):
    adc = labcal.load_adc(name)
    codes = ideal_codes(adc, -0.875 + adc.lsb * rng.normal(size=500))
    assert np.array_equal(read_stages(pack(adc, codes), adc, from_board=True).codes, codes)


def test_a_board_s_bits_are_not_reordered_to_suit_the_signal():
    bits = shapes(PAPER, record())["bits"][:, ::-1]
    assert np.array_equal(read_stages(bits, PAPER).codes, record())
    with pytest.raises(InputError, match="`lsb_first: true`"):
        read_stages(bits, PAPER, from_board=True)


@pytest.mark.parametrize("levels", [257, 511, 1027])
def test_a_back_end_with_any_number_of_levels(levels):
    adc = pipeline(stages=[{"bits": 2.5}, {"levels": levels, "gain": 256, "coding": "gray"}])
    columns = np.column_stack([np.full(levels, 3), np.arange(levels)])
    assert adc.output(columns) == pytest.approx((np.arange(levels) - (levels - 1) / 2) / 256 / 4)
    assert labcal.load_adc(adc_to_dict(adc)) == adc
    for capture in (encode(adc, adc.checked(columns)), pack(adc, adc.checked(columns))):
        assert np.array_equal(as_columns(adc, read_stages(capture, adc, from_board=True).codes), columns)


def test_a_chip_with_1027_levels_is_calibrated():
    adc = pipeline(stages=[{"bits": 2.5, "count": 2}, {"levels": 1027}])
    # The tone visits every code, so that any gap between them would be the decoding's.
    _, direct, scaled = captured(adc, replace(ROUGH, frequency=(5**0.5 - 2) / 2))
    calibration = labcal.fit(adc, as_columns(adc, direct), scaled, 0.5)  # one column, and the simulator's own bits
    assert calibration.before.inl_lsb > 5
    assert calibration.remaining_error_lsb < 1
    values = labcal.apply(calibration, as_columns(adc, scaled)[:999])
    for shape in shapes(adc, scaled[:999]).values():
        assert np.array_equal(labcal.apply(calibration, shape, options=CaptureOptions(decoded=False)), values)


LAYOUTS = [
    ("paper-13b", {"stages": {6: {"delay": 1}}}, ["stage 6: {delay: 1}"]),
    ("paper-13b", {"stages": {2: {"delay": -8, "invert": True}}}, ["stage 2: {invert: true, delay: -8}"]),
    ("paper-13b", {"stages": {1: {"coding": "gray"}}}, ["stage 1: {coding: gray}"]),
    ("paper-13b", {"stages": {1: {"codes": [3, 0, 6, 1, 5, 2, 4]}}}, ["stage 1: {codes: [3, 0, 6, 1, 5, 2, 4]}"]),
    ("paper-13b", {"stages": {3: {"lsb_first": True}}}, ["stage 3: {lsb_first: true}"]),
    ("interleaved", {"stages": {4: {"delay": 4}}, "lsb_first": True}, ["lsb_first: true", "stage 4: {delay: 4}"]),
    ("wide-back-end", {"stages": {3: {"coding": "gray", "delay": 2}}}, ["stage 3: {coding: gray, delay: 2}"]),
    ("pipelined-sar", {"stages": {2: {"invert": True, "delay": 3}}}, ["stage 2: {invert: true, delay: 3}"]),
    ("dithered-sar", {"skew": 1}, ["skew: 1"]),
]


@pytest.mark.parametrize("form", [encode, pack])
@pytest.mark.parametrize(("name", "keys", "changes"), LAYOUTS, ids=[changes[-1] for _, _, changes in LAYOUTS])
def test_identify_finds_a_layout_and_the_layout_test_names_it(name, keys, changes, form):
    stated, true = labcal.load_adc(name), wired(name, **keys)
    capture = form(true, record(name))
    found = labcal.identify(capture, stated)
    assert (list(found.changes), found.undecided) == (changes, ())
    assert found.adc == true
    with pytest.raises((LayoutError, InputError)) as refusal:
        check_layout(stated, read_stages(capture, stated).codes)
    assert f"Add these keys to it: {'; '.join(changes)}." in str(refusal.value) or "`lsb_first" in str(refusal.value)


def test_packed_thermometer_codes_are_found():
    true = wired(coding="thermometer")
    assert labcal.identify(pack(true, record()), PAPER).adc == true


@pytest.mark.parametrize("name", ["paper-13b", "own-gains", "mdac-sar", "pipelined-sar"])
@pytest.mark.parametrize(
    "conditions",
    [{"amplitude": 1.2}, {"amplitude": 0.1}, {"noise_lsb": 30}, {"frequency": 0.002}, {"frequency": 1 / 3 + 1e-4}],
    ids=str,
)
def test_a_right_layout_is_not_refused(name, conditions):
    check_layout(labcal.load_adc(name), record(name, **conditions))


def test_what_cannot_be_decided_is_said_and_left_as_it_was():
    codes = record().copy()
    codes[:, 5] = np.random.default_rng(0).integers(0, 8, len(codes))
    found = labcal.identify(codes, PAPER)
    assert found.changes == ()
    assert ["stage 6" in sentence for sentence in found.undecided] == [True]
    with pytest.raises(CalibrationError, match="simple fraction"):
        labcal.identify(record(frequency=1 / 8), PAPER)


def test_the_command_writes_an_adc_file_that_reads_the_capture(tmp_path):
    capture = written(tmp_path, lines(pack(SCRAMBLED, record()), form="{:#x}"))
    arguments = ["identify", str(capture), "--adc", "paper-13b", "--mask", "0x7FDFF", "-o", str(tmp_path / "a.yaml")]
    done = CliRunner().invoke(app, arguments)
    assert "stage 3: {delay: -2}" in done.stdout
    assert np.array_equal(labcal.read_capture(capture, tmp_path / "a.yaml"), record()[:-2])
    again = CliRunner().invoke(app, ["identify", str(capture), "--adc", str(tmp_path / "a.yaml"), "--json"])
    assert json.loads(again.stdout)["changes"] == []


@pytest.mark.parametrize(("amplitude", "offset"), [(0.123, 0.003), (0.13, 0.01), (0.135, 0)])
def test_a_sine_that_moves_the_first_stage_only_at_its_crests_shows_the_layout(amplitude, offset):
    """A bench starts at an eighth of full scale, which is just where a stage of 2.5 bits has its first thresholds."""
    codes = ideal_codes(PAPER, offset + amplitude * np.sin(0.61518 * np.arange(1024)))
    layout = labcal.identify(encode(wired(stages={2: {"coding": "gray"}, 4: {"delay": 2}}), codes), PAPER)
    assert layout.changes == ("stage 2: {coding: gray}", "stage 4: {delay: 2}")
    assert "does not reach all codes of the first stage" in layout.undecided[-1]
