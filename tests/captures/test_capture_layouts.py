"""Output codes as instruments, simulators and people write them."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from capture_forms import BITS, CODES, SLOW, TIMES, VOLTS, clocked, lines, vcd, written
from support import captured, pipeline, sar

import labcal
from labcal import CaptureOptions, InputError
from labcal.captures.reader import read_stages, read_values

SAR = sar([2**bit for bit in range(9, -1, -1)])
NOISE = np.random.default_rng(0).normal(0, 1e-5, BITS.shape)
LEVELS = 1.2 * BITS + NOISE
INDEX = np.arange(len(CODES))


def bit_names(form, order=range(9, -1, -1)):
    return ",".join(form.format(bit) for bit in order)


def in_rows(words, count):
    return [" ".join(words[start : start + count]) for start in range(0, len(words), count)]


def wide(lanes, bits, codes=CODES, order=1):
    """Hexadecimal cells of so many samples, the first in the lowest bits."""
    cells = [
        sum(code % 2**bits << bits * n for n, code in enumerate(row[::order]))
        for row in codes.reshape(-1, lanes).tolist()
    ]
    return [f"{cell:0{-(-lanes * bits // 4)}x}" for cell in cells]


def ila(name, radix, cells):
    head = [f"Sample in Buffer,Sample in Window,TRIGGER,{name}", f"Radix - UNSIGNED,UNSIGNED,UNSIGNED,{radix}"]
    return [*head, *(f"{n},{n},0,{cell}" for n, cell in enumerate(cells))]


def transient():
    """A simulator's run: bits with edges of 20 to 60 ns, in steps that are short on the edges and random between."""
    rng = np.random.default_rng(1)
    offsets = np.hstack([np.tile([0, 0.02, 0.04, 0.06], (1024, 1)), np.sort(rng.uniform(0.1, 0.95, (1024, 2)))])
    time = (INDEX[:, None] + offsets).ravel()
    corners = [(INDEX[:, None] + [0.02 + 0.004 * bit, 1]).ravel() for bit in range(10)]
    volts = [np.interp(time, corners[bit], np.repeat(1.8 * BITS[:, bit], 2)) for bit in range(10)]
    return time * 1e-6, volts, 1.8 * (time % 1 > 0.05)


def skewed(hold):
    """A logic analyser's rows, in which every other bit arrives one row late."""
    rows = np.repeat(BITS, hold, axis=0)
    rows[1:, ::2] = rows[:-1, ::2].copy()
    return rows


def on_change(codes):
    rows = np.flatnonzero(np.diff(codes, prepend=-1))
    return rows, codes[rows]


HEX = [f"{code:03x}" for code in CODES]
TIME, TRANSIENT, CLOCK = transient()
ALPHABETICAL = np.array([0, 1, 10, 11, 2, 3, 4, 5, 6, 7, 8, 9])
SETTINGS = ["Record Length,1024,Points", "Sample Interval,1e-6,s", "Source,CH1,", ",,", "Vertical Units,V,"]

FORMS = {
    "one line": ",".join(map(str, CODES)),
    "one line, under a header": ["# run 7", "samples", ";".join(map(str, CODES)) + ";", "done"],
    "one line, labelled": "ch1," + ",".join(map(str, CODES)),
    "a printed list": f"data = {CODES.tolist()};",
    "one line of hex": " ".join(f"0x{word}" for word in HEX),
    "one line of floats": "\t".join(f"{code:.18e}" for code in CODES),
    "a line for each bit": [",".join(map(str, row)) for row in BITS.T],
    "a line of times and one of codes": [",".join(map(str, row)) for row in (TIMES, CODES)],
    "eight words a line": in_rows(HEX, 8),
    "a list that ends along a row": ["{", *(f"{row.replace(' ', ', ')}," for row in in_rows(lines(CODES), 10)), "};"],
    "a SCPI block": "#9000012345" + ",".join(f"{code:.5e}" for code in CODES),
    "Verilog's decimals": [f"10'd{code}" for code in CODES],
    "SPICE's suffixes": ["time (s),v (V)", *(f"{n}u,{code}000m" for n, code in enumerate(CODES))],
    "a closing rule and tally": [*lines(CODES), "-----", "1024 samples", "#END"],
    "End": [*lines(CODES), "End"],
    "closing lines": ["start", *lines(CODES), "", "Captured 1024 samples.", "tb.v:20: $finish called at 10240 (1ns)"],
    "a closing total": ["time,code", *lines(TIMES, CODES), "Total,1024"],
    "a closing semicolon": [*lines(CODES[:-1], form="{},"), f"{CODES[-1]};"],
    "a C array": ["const int samples[] = {", *lines(CODES, form="  {},"), "};"],
    "hex and a closing word": [*HEX, "END"],
    "units": ["time,code", "s,-", *lines(TIMES, CODES)],
    "units, with the time last": ["code,time", "-,s", *lines(CODES, TIMES)],
    "units in brackets": ["time\tcode", "[s]\t[1]", *lines(TIMES, CODES, separator="\t")],
    "a unit of one": ["t;code", "s;1", *lines(TIMES, CODES, separator=";")],
    "a rule": ["code", "-", *lines(CODES)],
    "Keysight": ["x-axis,1", "second,Volt", "-2e-6,", "-1e-6,", *lines(TIMES, CODES, form="{:+E}"), "1.024e-3,"],
    "Keysight settings": ["Revision,0", "Points,1024", "X Units,second", "Min Bandwidth,0", *lines(TIMES, CODES)],
    "Rigol": ["X,CH1,Start,Increment,", "Sequence,VOLT,-5e-4,1e-6", *(f"{row}," for row in lines(INDEX, CODES))],
    "Rigol without a time": ["CH1V,t0 = -5e-04s, tInc = 1e-06,", *lines(CODES, form="{:e},,")],
    "Tektronix": [f"{(SETTINGS + [',,'] * 1024)[n]},{row}," for n, row in enumerate(lines(TIMES, CODES))],
    "Tektronix preamble": ["Model,MSO54", "", "Record Length,1024", "Label,", "TIME,CH1", *lines(TIMES, CODES)],
    "a host's time stamps": lines(TIMES + np.random.default_rng(2).uniform(0, 9e-7, 1024), CODES),
    "a decimal index beside hex": [f"{n},{word}" for n, word in enumerate(HEX)],
    "bit 0 first": [bit_names("D{}", range(10)), *lines(*BITS.T[::-1])],
    "bit 0 first, and most significant": [bit_names("b{}", range(10)), *lines(*BITS.T)],
    "bits from 1": [bit_names("B{}", range(1, 11)), *lines(*BITS.T)],
    "bits in any order": [bit_names("q[{}]", INDEX[:10] * 3 % 10), *lines(*BITS.T[9 - INDEX[:10] * 3 % 10])],
    "low bit first, unnamed": lines(*BITS.T[::-1]),
    "sigrok": ["; CSV generated by libsigrok", "; Samplerate: 1 MHz", ",".join(["logic"] * 10), *lines(*BITS.T[::-1])],
    "volts": lines(*LEVELS.T),
    "volts about zero": lines(*(0.9 * (2 * BITS - 1) + 3000 * NOISE).T),
    "whole volts": lines(*(5 * BITS).T),
    "Virtuoso": [bit_names("/D<{0}> X,/D<{0}> Y"), *lines(*(c for bit in LEVELS.T for c in (TIMES, bit)))],
    "ngspice": lines(*(c for bit in LEVELS.T[::-1] for c in (TIMES, bit)), form="{: .8e}", separator=" "),
    "a transient": ["time," + bit_names("V(d{})"), *lines(TIME, *TRANSIENT)],
    "held": ila("d[9:0]", "UNSIGNED", np.repeat(CODES, 4)[3:]),
    "held twice": lines(np.repeat(CODES, 2)),
    "held for 3⅓ rows": lines(CODES[(np.arange(3413) * 0.3).astype(int)]),
    "held, with skewed bits": lines(*skewed(8).T),
    "changes of a fast tone": lines(*on_change(CODES)),
    "128-bit cells": ila("adc[127:0]", "HEX", wide(8, 16)),
    "512-bit cells, the highest first": wide(32, 16, order=-1),
    "cells of 10-bit samples": wide(16, 10),
    "64-bit cells in decimal": ila("adc[63:0]", "UNSIGNED", [int(cell, 16) for cell in wide(4, 16)]),
    "32-bit cells": [f"0x{cell}" for cell in wide(2, 16)],
    "$writememh": ["// 0x00000000", *HEX[:16], "// 0x00000010", *HEX[16:], "xxx", "xxx"],
    "$writememh with addresses": [f"@{8 * n:x} {row} // eight" for n, row in enumerate(in_rows(HEX, 8))],
    "$writememb": ["/* a", "dump */", "@0", *(f"{code:011_b}" for code in CODES)],
    "ModelSim": [
        "// memory data file (do not edit the following line - required for mem load use)",
        "// format=mti addressradix=d dataradix=u version=1.0 wordsperline=4",
        *(f"{4 * n}: {row}" for n, row in enumerate(in_rows(lines(CODES), 4))),
    ],
    "coe": ["; a comment", "memory_initialization_radix=16;", f"memory_initialization_vector={', '.join(HEX)};"],
    "coe of a filter": ["Radix = 10;", "CoefData =", *lines(CODES, form="{},"), ";"],
    "VCD": vcd({"c": (1, "clk"), "d": (10, "dout [9:0]")}, clocked(CODES)),
    "VCD with a faster clock": vcd({"c": (1, "sys_clk"), "d": (10, "q")}, clocked(np.repeat(CODES, 3))),
    "VCD with no clock": vcd({"d": (10, "q")}, [(125 * n, "d", code) for n, code in enumerate(CODES)]),
    "VCD of single bits": vcd(
        {chr(65 + bit): (1, f"D{bit}") for bit in range(10)},
        [(9 * n, chr(65 + bit), row[9 - bit]) for n, row in enumerate(BITS) for bit in range(10)],
    ),
}


def values(folder, content, **options):
    return read_values(written(folder, content), CaptureOptions(**options))


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_need_no_option(tmp_path, form):
    assert np.array_equal(values(tmp_path, FORMS[form]).values, CODES)


@pytest.mark.parametrize("form", ["Virtuoso", "a transient", "bit 0 first", "VCD", "coe", "128-bit cells", "one line"])
def test_the_same_as_stage_decisions(tmp_path, form):
    assert np.array_equal(labcal.read_capture(written(tmp_path, FORMS[form]), SAR), BITS)


TWO_BUSES = vcd(
    {"c": (1, "ck"), "d": (10, "dout [9:0]"), "e": (10, "other [9:0]"), "v": (1, "ok")},
    sorted(
        [*clocked([x for code in CODES for x in (code, "z")]), *((10 * n + 5, "v", 1 - n % 2) for n in range(2048))]
    ),
)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,0,1e-6,", *lines(INDEX, VOLTS, CODES)], {"columns": "CH2"}),
        (["x-axis,1,2", "second,Volt,Volt", *lines(TIMES, CODES, VOLTS)], {"columns": [2]}),
        (lines(np.column_stack([CODES, -CODES, 0 * CODES]).ravel()), {"every": 3}),
        (lines(*BITS.T[::-1]), {"lsb_first": True}),
        (lines(BITS @ 2 ** np.arange(10)), {"lsb_first": True, "bits": 10}),
        (lines(*(BITS * np.linspace(0.5, 2, 10)).T), {"threshold": 0.25}),
        (["t,clk," + bit_names("d{}"), *lines(TIME, CLOCK, *TRANSIENT)], {"strobe": "clk"}),
        (["clk,d", *(f"{high},{code * (1 - high)}" for code in CODES for high in (0, 0, 1))], {"clock": "clk"}),
        (TWO_BUSES, {"signal": "dout", "clock": "tb.ck", "valid": "ok"}),
        (["@0", "3ff", "0", *HEX], {"skip": 2}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_forms_that_need_one(tmp_path, content, options):
    found = values(tmp_path, content, **options)
    assert np.array_equal(found.values, CODES)
    assert found.warnings == ()


@pytest.mark.parametrize("codes", [SLOW, SLOW // 6, np.clip(SLOW, 20, 200)], ids=["slow", "slower", "clipped"])
@pytest.mark.parametrize("step", [1, 2.5e-8])
def test_rows_only_on_a_change(tmp_path, codes, step):
    rows, changes = on_change(codes)
    found = values(tmp_path, ["Time [s],Value", *lines(rows * step, changes)])
    assert np.array_equal(found.values, codes[: rows[-1] + 1])


def test_a_slow_signal_keeps_its_own_repeats_and_loses_held_ones(tmp_path):
    ramp = np.repeat(np.arange(64), 16)
    for codes in (SLOW, ramp, np.clip(2 * CODES - 512, 0, 1023), np.tile([7, 7, 1, 1], 99)):
        assert np.array_equal(values(tmp_path, lines(codes)).values, codes)
    held = values(tmp_path, lines(np.repeat(SLOW, 5)))
    assert np.array_equal(held.values, SLOW)
    assert "repeats for 5 rows" in held.warnings[0]
    assert len(values(tmp_path, lines(np.repeat(CODES, 4)), every=1).values) == 4096


def test_names_decide_where_the_data_cannot(tmp_path):
    bits = np.random.default_rng(3).integers(0, 2, (300, 12))
    text = [bit_names("D{}", ALPHABETICAL), *lines(*bits.T[11 - ALPHABETICAL])]
    assert np.array_equal(labcal.read_capture(written(tmp_path, text), sar([2**n for n in range(11, -1, -1)])), bits)


def test_signed_samples_in_wide_cells(tmp_path):
    found = values(tmp_path, ila("adc[127:0]", "HEX", wide(8, 16, CODES - 512)), coding="signed")
    assert np.array_equal(found.values, CODES - 512)


def test_packed_stages_in_wide_cells(tmp_path):
    adc = pipeline(2.5, 2.5, 2.5, 6)
    codes = captured(adc)[1][:1024]
    words = codes.astype(int) @ [1 << 12, 1 << 9, 1 << 6, 1]
    for order in (1, -1):
        path = written(tmp_path, ila("adc[127:0]", "HEX", wide(8, 16, words, order)))
        assert np.array_equal(labcal.read_capture(path, adc), codes)


def test_one_radix_for_the_file(tmp_path):
    adc = pipeline(4.5, 3.5, 2.5, 4)
    codes = np.random.default_rng(4).integers([16, 0, 0, 0], [26, 15, 7, 16], (200, 4))
    text = [f"{n},{row}" for n, row in enumerate(lines(*codes.T, form="{:02x}"))]
    assert np.array_equal(labcal.read_capture(written(tmp_path, text), adc), codes)
    codes[:, 1] = np.tile([0, 1, 10, 11], 50)
    assert np.array_equal(labcal.read_capture(written(tmp_path, lines(*codes.T, form="{:02d}")), adc), codes)


@pytest.mark.parametrize(
    ("shifted", "options"),
    [((CODES - 512) * 64, {}), (CODES * 4, {}), ((CODES - 512) * 64 % 2**16, {"coding": "signed"})],
)
def test_left_justified_codes(shifted, options):
    found = labcal.measure(shifted, options=CaptureOptions(bits=10, **options))
    assert (found.enob, found.level_dbfs) == pytest.approx((10, -0.2), abs=0.05)


def test_a_wide_back_end_and_a_sar_in_every_shape(tmp_path):
    adc = pipeline(stages=[{"bits": 2.5}, {"bits": 10}])
    first = np.random.default_rng(5).integers(0, 7, 1024)
    columns = np.column_stack([first, CODES])
    words = first << 10 | CODES
    for text in (lines(first, CODES), lines(first, *BITS.T), lines(words)):
        assert np.array_equal(labcal.read_capture(written(tmp_path, text), adc), columns)
    late = written(tmp_path, lines(np.append(first - 3, 0), np.append(0, CODES - 512)))
    assert np.array_equal(labcal.read_capture(late, adc, CaptureOptions(coding="signed", skew=1)), columns)
    with_sar = pipeline(stages=[{"bits": 2.5}, {"weights": [2**bit for bit in range(9, -1, -1)]}])
    assert np.array_equal(labcal.read_capture(written(tmp_path, lines(first, CODES)), with_sar)[:, 1:], BITS)


UNEVEN = np.cumsum(np.random.default_rng(6).uniform(0.2, 1.8, 1024))
JITTERED = INDEX + np.random.default_rng(7).uniform(-0.1, 0.1, 1024)
KEPT = INDEX != 500


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lines(UNEVEN, np.sin(0.41 * UNEVEN).round(3)), {}, "time steps are uneven.*--clock"),
        (lines(JITTERED, np.sin(0.41 * JITTERED).round(3), INDEX % 2), {"columns": [2]}, "time steps are uneven"),
        (lines(TIMES[KEPT], CODES[KEPT]), {}, "line 501, column 1: the time jumps"),
        (lines(CODES[(np.arange(1280) * 0.8).astype(int)]), {}, "repeat for an uneven number of rows.*--strobe"),
        (lines(*np.repeat(BITS, 2, axis=0).T, np.arange(2048) % 2), {}, "column 11 looks like a clock.*--strobe 11"),
        (lines(TIME, 1.8 * (TIME * 1e6 % 1 > 0.05), *TRANSIENT), {}, "column 2 looks like a clock.*--clock 2"),
        (lines(*BITS.T[::-1]), {"columns": "1-10"}, "reverse order.*--lsb-first"),
        (lines(*BITS.T), {"lsb_first": True}, "reverse order"),
        (
            lines(*(c for n, bit in enumerate(LEVELS.T) for c in (TIMES + n * 2e-7, bit))),
            {},
            "column 7: its time is not",
        ),
        (["time,volts", *lines(TIMES, form="{},")], {}, r"column 2 \(volts\) is empty"),
        (["x,y", *lines(TIMES, form="{},")], {"columns": "y"}, r"column 2 \(y\) is empty"),
        (["time", *lines(TIMES)], {}, "no column holds samples"),
        (lines(TIMES, form="{:.6f},"), {}, "a time or an index"),
        (["".join(map(str, row[::-1])) for row in BITS], {}, "reverse order.*--lsb-first --bits 10"),
        ([*lines(CODES[:500]), "51m", *lines(CODES[500:])], {}, "line 501, column 1: '51m' is not"),
        ([*lines(TIMES, CODES), "1.024e-3,"], {}, "line 1025, column 2: .* It is the last row"),
        (lines(CODES), {"bits": 8}, "codes exceed 8 bits"),
        ([*lines(CODES), "NaN", "512"], {}, "line 1025, column 1"),
        ([*lines(CODES[:500]), "End", *lines(CODES[500:])], {}, "line 501, column 1: 'End' is not"),
        (",".join(lines(CODES)).replace(",962,", ",9x2,", 1), {}, "value 3, column 1: '9x2' is not"),
        (["@0", *HEX[:500], "@200", *HEX[500:]], {}, "line 502: the address jumps"),
        (["@0", *HEX[:500], "xxx", *HEX[500:]], {}, "line 502, column 1: 'xxx' is not"),
        (["memory_initialization_radix=8;", "memory_initialization_vector=1,2;"], {}, "radix of 2, 10 or 16"),
        (["f" * 129] * 99, {}, "limit of 512 bits"),
        (wide(8, 16, np.random.default_rng(8).permutation(CODES)), {}, "several samples.*--bits"),
        (TWO_BUSES, {}, r"which signal.*--signal: tb.ck, tb.dout\[9:0\]"),
        (TWO_BUSES, {"signal": "dot"}, "no signal 'dot'; did you mean 'dout'"),
        (TWO_BUSES, {"signal": "dout", "clock": "ck"}, "time #24, column 1 .*x or z"),
        (TWO_BUSES[:4], {}, "cut short"),
        ("时间,电压\n".encode("gbk") + "\n".join(lines(TIMES, CODES)).encode(), {"columns": "电压"}, "UTF-8"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        labcal.measure(written(tmp_path, content), options=CaptureOptions(**options))


def test_times_with_units_put_changes_on_the_clock(tmp_path):
    rows, codes = on_change(SLOW)
    found = values(tmp_path, [f"{10 * row} ns,{code}" for row, code in zip(rows, codes, strict=True)]).values
    assert np.array_equal(found, SLOW[: len(found)])
    assert len(found) > rows[-1]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (["time,code", f"n/a,{CODES[0]}", *lines(TIMES, CODES)[1:]], "(time) has a damaged cell"),
        ([bit_names("D{}", range(10)), *lines(*BITS.T[:0:-1])], "Column 10 (D9) is empty"),
    ],
)
def test_a_column_that_could_not_be_used_is_named(tmp_path, content, warning):
    assert warning in values(tmp_path, content).warnings[0]


def test_mirrored_words_of_a_sar_are_refused_until_the_option_says_so(tmp_path):
    path = written(tmp_path, ["".join(map(str, row[::-1])) for row in BITS])
    with pytest.raises(InputError, match=r"reverse order.*say --lsb-first"):
        labcal.read_capture(path, SAR)
    assert np.array_equal(labcal.read_capture(path, SAR, CaptureOptions(lsb_first=True)), BITS)


@pytest.mark.parametrize(
    ("record", "adc", "warning"),
    [
        (np.repeat(BITS, 4, axis=0), SAR, "repeats for 4 rows"),
        (np.repeat(VOLTS, 8) + np.random.default_rng(3).normal(0, 1e-3, 8192), None, "nearly still for about 8 rows"),
        (on_change(SLOW)[1], None, "no code ever repeats"),
    ],
)
def test_measure_says_when_rows_may_not_be_samples(record, adc, warning):
    found = labcal.measure(record, adc=adc)
    assert warning in " ".join(found.warnings)
    assert found.channels == 1


@pytest.mark.parametrize("filler", [np.nan, 65535])
def test_bad_ends_need_not_be_codes(filler):
    found = labcal.measure(np.r_[filler, filler, CODES, filler], options=CaptureOptions(bits=10))
    assert (found.samples, round(found.enob, 1)) == (1024, 10.0)
    assert "Left out" in found.warnings[0]


def test_a_damaged_line_of_a_long_file_is_found_among_its_blocks(tmp_path):
    rows = lines(*np.tile(BITS, (40, 1)).T)
    for number in (20_000, len(rows)):
        path = written(tmp_path, [*rows[: number - 1], "1,0,1", *rows[number:]])
        with pytest.raises(InputError, match=f"line {number}, column 4: the row is cut short"):
            labcal.read_capture(path, SAR)
    path = written(tmp_path, [*rows[:20_000], "# a pause", "", *rows[20_000:], "End"])
    assert np.array_equal(labcal.read_capture(path, SAR), np.tile(BITS, (40, 1)))


EVERY_OPTION = {
    "columns": "10-1",
    "lsb_first": True,
    "threshold": 2.0,
    "valid": 1,
    "strobe": 1,
    "clock": 1,
    "every": 2,
    "skip": 2,
    "skip_empty": True,
    "signal": "q",
    "sheet": "a",
    "raw": "u8",
    "lanes": "2x8le",
    "radix": "hex",
    "delimiter": "tab",
    "decimal": "comma",
    "bits": 12,
    "mask": 0x1FF,
    "coding": "signed",
    "skew": 1,
    "decoded": True,
}


def test_the_options_tried_here_are_all_there_are():
    assert set(EVERY_OPTION) == set(vars(CaptureOptions()))


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.parametrize("kind", ["array", "file"])
@pytest.mark.parametrize(("array", "adc"), [(CODES, None), (BITS, SAR)], ids=["values", "stages"])
def test_an_option_changes_the_result_or_is_reported(tmp_path, name, kind, array, adc):
    capture = array
    if kind == "file":
        np.save(capture := tmp_path / "c.npy", array)
    plain = labcal.measure(capture, adc=adc)
    try:
        found = labcal.measure(capture, adc=adc, options=CaptureOptions(**{name: EVERY_OPTION[name]}))
    except labcal.LabcalError:
        return
    reported = f"Ignored --{name.replace('_', '-')}" in " ".join(found.warnings)
    unchanged = np.array_equal(found.spectrum.values, plain.spectrum.values) and found.enob == plain.enob
    assert reported == unchanged


def test_skip_holds_for_an_array_that_is_read_in_chunks(tmp_path):
    bits = np.tile(BITS, (130, 1)).astype(np.uint8)
    np.save(tmp_path / "c.npy", bits[:, ::-1])
    record = read_stages(tmp_path / "c.npy", SAR, CaptureOptions(skip=3)).codes
    assert len(record) == len(bits) - 3
    assert np.array_equal(record[len(record) - 9 :], bits[-9:])


TEST_BENCH = """
module converter(input clk, input [9:0] sample, output reg [9:0] dout);
  always @(posedge clk) dout <= sample;
endmodule
module tb;
  reg clk = 0;
  reg [9:0] sine [0:1023], taken [0:1030];
  integer n = 0;
  wire [9:0] dout;
  converter dut(clk, sine[n], dout);
  initial begin
    $readmemh("sine.hex", sine);
    $dumpfile("dump.vcd");
    $dumpvars(0, tb);
    for (n = 0; n < 1024; n = n + 1) begin #5 clk = 1; #5 clk = 0; taken[n] = dout; end
    $writememh("taken.hex", taken);
    $writememb("taken.bin", taken);
  end
endmodule
"""


@pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")
def test_what_icarus_writes(tmp_path):
    written(tmp_path, HEX, "sine.hex")
    written(tmp_path, TEST_BENCH, "tb.v")
    subprocess.run(["iverilog", "-o", "tb", "tb.v"], cwd=tmp_path, check=True)
    subprocess.run(["vvp", "tb"], cwd=tmp_path, check=True, capture_output=True)
    for name in ("taken.hex", "taken.bin"):
        assert np.array_equal(labcal.read_capture(tmp_path / name, SAR), BITS)
    assert np.array_equal(labcal.read_capture(tmp_path / "dump.vcd", SAR, CaptureOptions(signal="dout")), BITS)
    with pytest.raises(InputError, match=re.escape("--signal: tb.dout[9:0]")):
        labcal.measure(tmp_path / "dump.vcd")
