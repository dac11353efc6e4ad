"""Kinds of file that invite a wrong guess. Each is read right, or refused with the option that settles it."""

import shutil
import subprocess
import wave

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io.wavfile
from capture_forms import BITS, CODES, TIMES, VOLTS, lines, saved, written
from support import sar

import labcal
from labcal import CaptureOptions, InputError
from labcal.adc.ramp import ideal_codes
from labcal.adc.wiring import pack
from labcal.captures.reader import read_values

INDEX = np.arange(len(CODES))
NAMES = ",".join(f"B{bit}" for bit in range(9, -1, -1))


def values(folder, content, **options):
    return read_values(written(folder, content), CaptureOptions(**options))


def sar_of(bits, **keys):
    return sar([2**bit for bit in range(bits - 1, -1, -1)], **keys)


@pytest.mark.parametrize(
    ("extra", "adc"), [("ENABLE", None), ("LED", None), ("CH1", None), ("adc_clk", sar_of(11)), ("nCS", sar_of(11))]
)
def test_a_column_is_not_a_bit_against_its_name(tmp_path, extra, adc):
    path = written(tmp_path, [f"{NAMES},{extra}", *lines(*BITS.T, INDEX // 3 % 2)])
    with pytest.raises(InputError, match=rf"column 11 \({extra}\).*--columns 1,2,3,4,5,6,7,8,9,10\."):
        labcal.measure(path, adc=adc)
    assert np.array_equal(read_values(path, CaptureOptions(columns="1-10")).values, CODES)


def test_an_msb_without_a_number_is_a_bit(tmp_path):
    assert np.array_equal(values(tmp_path, [NAMES.replace("B9", "MSB"), *lines(*BITS.T)]).values, CODES)


@pytest.mark.parametrize("others", [(VOLTS, VOLTS, 0 * VOLTS + 4.6), (VOLTS / 9, 0 * VOLTS + 1e3, 0 * VOLTS + 0.5)])
def test_analogue_columns_are_not_bits(tmp_path, others):
    with pytest.raises(InputError, match="choose one with --columns"):
        values(tmp_path, lines(CODES + 0.0, *others))


@pytest.mark.parametrize("header", [0x9 + 0 * INDEX, 8 + INDEX % 8], ids=["constant", "counter"])
@pytest.mark.parametrize("form", ["{}", "{:#x}"])
def test_a_word_with_a_header_is_not_cut_in_two(tmp_path, header, form):
    path = written(tmp_path, lines(header << 28 | CODES << 14 | 5, form=form))
    assert np.array_equal(labcal.read_capture(path, sar_of(24, mask=2**24 - 1))[:, :10], BITS)


def with_notes(rows, notes):
    return [row + notes.get(number, "") for number, row in enumerate(rows)]


NOTES = {0: ",,Device,XY", 1: ",,Sample rate,80,MHz", 2: ",,2048", 700: ",looks odd", 1024: ",,end"}


@pytest.mark.parametrize(
    "content",
    [
        with_notes(["n,code", *lines(INDEX, CODES)], NOTES),
        with_notes(lines(INDEX, CODES), NOTES),
        with_notes(["n,code", *lines(INDEX, CODES)], {0: ",Device,XY", 1: ",Date,today"}),
        with_notes(lines(CODES), {0: ",,Sample rate,80", 1: ",,Date"}),
        with_notes(["code,remark", *lines(CODES, form="{},")], {1: "start", 2: "warm"}),
        with_notes(["n,code", *lines(INDEX, CODES)], {1: ',,"Sample\nrate",80'}),
        [row.replace(",", ";") for row in with_notes(["word", *lines(CODES, form="{:03x}")], NOTES)],
    ],
    ids=["header", "no header", "no gap", "one column", "a column of remarks", "a line break", "hexadecimal"],
)
def test_notes_beside_the_samples_cost_no_row(tmp_path, content):
    found = values(tmp_path, content)
    assert np.array_equal(found.values, CODES)
    assert found.warnings == ()


@pytest.mark.parametrize("note", [",,Rate,80", ",warm"])
@pytest.mark.parametrize("damage", ["n/a", ""])
def test_a_damaged_first_sample_is_not_hidden_by_its_note(tmp_path, damage, note):
    with pytest.raises(InputError, match="line 2, column 2"):
        values(tmp_path, ["n,code", f"0,{damage}{note}", *lines(INDEX, CODES)[1:]])


def test_any_cell_beside_the_samples_of_a_sheet_is_a_note(tmp_path):
    book = openpyxl.Workbook()
    for code in CODES[:200].tolist():
        book.active.append([code])
    book.active["B50"], book.active["E1"] = 3.5, "mean"
    assert np.array_equal(values(tmp_path, saved(book.save)).values, CODES[:200])


def test_every_row_that_is_left_out_is_accounted_for(tmp_path):
    rows = lines(INDEX, CODES)
    summary = values(tmp_path, ["title", "n,code", "0,XXX", *rows[1:9], "# pause", ",", *rows[9:], "End"]).summary
    for part in ("from line 3", "1 closing line left", "2 empty or comment lines left", "1 undefined row left"):
        assert part in summary
    assert "Line 1 begins like a sample" in values(tmp_path, ["512 first sample", *lines(CODES)]).warnings[0]
    with pytest.raises(InputError, match=r"title or a sample.*--skip 1"):
        values(tmp_path, ["1024,samples follow", *lines(CODES)])


@pytest.mark.parametrize(("marks", "option"), [([0, 0, 0, 1], "--strobe 2"), ([1, 0, 0, 1], "--strobe 2")])
def test_an_unused_flag_that_marks_the_samples_is_named(tmp_path, marks, option):
    trials = np.column_stack([512 + 0 * CODES, CODES & 512 | 256, CODES & 768 | 128, CODES]).ravel()
    path = written(tmp_path, ["register,ready", *lines(trials, np.tile(marks, len(CODES)))])
    with pytest.raises(InputError, match=option):
        labcal.measure(path, options=CaptureOptions(columns="register"))
    assert labcal.measure(path, options=CaptureOptions(strobe=2)).samples == len(CODES)
    unmarked = labcal.measure(trials)
    assert "--strobe" in " ".join(unmarked.warnings)
    assert "interleaved" not in " ".join(unmarked.warnings)


@pytest.mark.parametrize("period", [6, 10, 14])
def test_equal_samples_around_a_crest_are_not_repeated_rows(period):
    noise = np.random.default_rng(0).normal(0, 0.25, 3000)
    codes = np.rint(512 + 496 * np.sin(2 * np.pi * np.arange(3000) / period) + noise)
    assert labcal.measure(codes).samples == 3000


@pytest.mark.parametrize(
    ("codes", "advice", "options"),
    [
        ((CODES[:40] - 512) % 1024, "--coding signed --bits 10", {"coding": "signed", "bits": 10}),
        (CODES ^ CODES >> 1, "--coding gray", {"coding": "gray"}),
    ],
)
def test_codes_in_another_coding_are_refused_until_it_is_given(codes, advice, options):
    with pytest.raises(InputError, match=advice):
        labcal.measure(codes)
    assert labcal.measure(codes, options=CaptureOptions(**options)).enob > 9.5


@pytest.mark.parametrize("cycles", [1.6, 4.3, 20.5])
def test_inl_comes_from_whole_cycles(cycles):
    codes = np.floor(128 + 127 * np.sin(2 * np.pi * cycles * np.arange(30_000) / 30_000 + 0.7))
    assert labcal.measure(codes).inl_lsb < 0.2


@pytest.mark.parametrize("word", ["i24be", "i24le", "u24be", "i40le", "u48be", "i56be"])
def test_raw_words_of_any_number_of_bytes(tmp_path, word):
    size, is_signed = int(word[1:3]) // 8, word[0] == "i"
    codes = (CODES - 512 * is_signed) * 8191
    order = "big" if word.endswith("be") else "little"
    data = b"".join(code.to_bytes(size, order, signed=is_signed) for code in codes.tolist())
    assert np.array_equal(values(tmp_path, data, raw=word).values, codes)


def test_wav_files(tmp_path):
    codes = (CODES - 512) * 8191
    with wave.open(str(tmp_path / "24.wav"), "wb") as sound:
        sound.setparams((1, 3, 48_000, 0, "NONE", ""))
        sound.writeframes(b"".join(code.to_bytes(3, "little", signed=True) for code in codes.tolist()))
    assert np.array_equal(values(tmp_path, (tmp_path / "24.wav").read_bytes()).values, codes)
    stereo = saved(scipy.io.wavfile.write, 48_000, np.column_stack([-VOLTS, VOLTS]).astype("f4"))
    assert np.array_equal(values(tmp_path, stereo, columns=2).values, VOLTS)
    with pytest.raises(InputError, match=r"channel 1.*--columns"):
        values(tmp_path, stereo)
    assert "may have been cut" in values(tmp_path, stereo[:-800], columns=2).warnings[0]


CIRCUIT = """tone
v1 out 0 sin(0 1 67k)
r1 out 0 1k
.control
op
tran 1u 1m 0 0.1u
linearize v(out)
write binary.raw v(out)
set filetype=ascii
write text.raw v(out)
quit
.endc
"""


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_what_ngspice_writes(tmp_path):
    subprocess.run(["ngspice", "-b", written(tmp_path, CIRCUIT)], cwd=tmp_path, capture_output=True, check=True)
    for name in ("binary.raw", "text.raw"):
        data = (tmp_path / name).read_bytes()
        assert values(tmp_path, data).values == pytest.approx(np.sin(2 * np.pi * 0.067 * np.arange(1001)), abs=1e-3)
        with pytest.raises(InputError, match="cut short"):
            values(tmp_path, data[:-800])
        with pytest.raises(InputError, match="2 transient analyses"):
            values(tmp_path, data + data)


@pytest.mark.parametrize("by_variable", [False, True])
def test_an_imitation_of_ltspice(tmp_path, by_variable):
    header = (
        f"Title: a\nDate: b\nPlotname: Transient Analysis\nFlags: real forward{' fastaccess' * by_variable}\n"
        "No. Variables: 2\nNo. Points: 1024\nOffset: 0\nCommand: Linear Technology Corporation LTspice XVII\n"
        "Variables:\n\t0\ttime\ttime\n\t1\tV(out)\tvoltage\nBinary:\n"
    )
    points = np.rec.fromarrays([TIMES * (-1) ** INDEX, VOLTS], dtype=[("time", "<f8"), ("out", "<f4")])
    body = points["time"].tobytes() + points["out"].tobytes() if by_variable else points.tobytes()
    assert np.array_equal(values(tmp_path, header.encode("utf-16-le") + body).values, VOLTS)


def test_hdf5_after_a_large_user_block_of_text(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w", userblock_size=2**16) as container:
        container["codes"] = CODES
    with (tmp_path / "c.h5").open("r+b") as stream:
        stream.write(b"1,2\n" * 2**14)
    assert np.array_equal(read_values(tmp_path / "c.h5", CaptureOptions()).values, CODES)


def test_two_numbered_phases_are_not_bits_of_the_bus_beside_them(tmp_path):
    path = written(tmp_path, [f"{NAMES},phi1,phi2", *lines(*BITS.T, INDEX % 2, 1 - INDEX % 2)])
    with pytest.raises(InputError, match=r"column 11 \(phi1\), 12 \(phi2\) holds no data"):
        labcal.measure(path)


def test_thousands_separators_are_named_as_the_cause(tmp_path):
    rows = [f'"{1_000_000 + code:,}"' for code in CODES]
    with pytest.raises(InputError, match=r"thousands separators.*--decimal point"):
        values(tmp_path, rows)
    assert np.array_equal(values(tmp_path, rows, decimal="point").values, 1_000_000 + CODES)


def test_the_noise_on_a_dc_input_is_not_taken_for_reversed_bits(tmp_path):
    adc = labcal.load_adc("paper-13b")
    codes = ideal_codes(adc, adc.lsb * np.random.default_rng(0).normal(1027.5, 0.3, 2048))
    assert np.array_equal(labcal.read_capture(written(tmp_path, lines(pack(adc, codes))), adc), codes)


def test_the_noise_on_a_dc_input_is_not_taken_for_repeated_rows(tmp_path):
    adc, rng = labcal.load_adc("paper-13b"), np.random.default_rng(0)
    words = rng.choice([0x1486A, 0x14863, 0x1488B, 0x1488C, 0x1486B], 512)  # on both sides of a stage's threshold
    words[::9] = 0x14840 + rng.integers(0, 56, 57)
    assert np.array_equal(pack(adc, labcal.read_capture(written(tmp_path, lines(words)), adc)), words)
