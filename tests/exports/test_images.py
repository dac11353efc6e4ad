"""Register images: their files, their refusals, the C header, reading them back, and the guide."""

import json
import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
from export_support import WARNINGS, adc_of, calibration_of, chip_correction, needs_gcc, needs_icarus, run, trying_codes
from support import example
from typer.testing import CliRunner

import labcal
from labcal.adc.terms import terms_of
from labcal.cli.main import app
from labcal.exports.core import Core, CoreOptions
from labcal.exports.image import read_image, write_image


@pytest.fixture(scope="module")
def core():
    return Core(labcal.load_adc("paper-13b"), CoreOptions())


@pytest.fixture
def calibration(core, rng):
    return calibration_of(chip_correction(core, rng), serial="W1")


def command(line):
    """In this process, which saves starting the installed command."""
    done = CliRunner().invoke(app, shlex.split(line.removeprefix("labcal ")), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def address_of(core, name):
    return next(address for table, address in core.addresses.items() if table.name == name)


def test_every_format_holds_the_same_words(tmp_path, calibration):
    words = labcal.register_image(calibration)
    for name in ("a.hex", "a.mem", "a.coe", "a.bin"):
        labcal.export(calibration, tmp_path / name)
        assert np.array_equal(read_image(tmp_path / name), words)
    assert [int(line, 16) for line in (tmp_path / "a.hex").read_text().splitlines()] == words.tolist()
    assert (tmp_path / "a.bin").read_bytes()[:4] == int(words[0]).to_bytes(4, "little")
    coe = r"memory_initialization_radix=16;\nmemory_initialization_vector=\n(\w{8},\n)+\w{8};\n"
    assert re.fullmatch(coe, (tmp_path / "a.coe").read_text())


def test_a_dump_as_firmware_or_a_simulator_writes_it(tmp_path):
    (tmp_path / "dump.txt").write_bytes("\ufeff// 0x00000000\r\n0xDEADBEEF, 0x1\r\n  ff\r\n".encode())
    assert read_image(tmp_path / "dump.txt").tolist() == [0xDEADBEEF, 1, 255]
    (tmp_path / "dump.txt").write_text("1\nxxxxxxxx\n")
    with pytest.raises(labcal.InputError, match="address 1, 'xxxxxxxx'"):
        read_image(tmp_path / "dump.txt")


def test_the_first_word_tells_register_maps_apart_and_chips_not(core, calibration, rng):
    others = [{"fraction_bits": 7}, {"headroom": 1}, {"terms": "all"}, {"terms": "all", "nyquist_zone": 2}]
    layouts = [core.layout, *(Core(core.adc, CoreOptions(**options)).layout for options in others)]
    layouts.append(Core(adc_of("own-gains"), CoreOptions()).layout)
    assert len(set(layouts)) == len(layouts)
    assert core.image(calibration)[0] == core.image(calibration_of(chip_correction(core, rng)))[0] == core.layout


@pytest.mark.parametrize(
    ("terms", "layout", "size", "first_table"),
    [(None, 0xE3303F1E, 125, 78), ("none", 0x9DDF2136, 48, 1), ("all", 0x50822DC0, 135, 88)],
)
def test_the_released_register_maps_do_not_change(core, terms, layout, size, first_table):
    """Cores in users' FPGAs accept only these. The layout word covers each table's name, size, width and point.

    A new term or another prior changes the map. Then keep the old map available, instead of changing these numbers.
    """
    released = Core(core.adc, CoreOptions(terms=terms))
    assert (released.layout, released.size, address_of(released, "table1")) == (layout, size, first_table)


def test_the_image_holds_alpha_and_mu(core, calibration):
    words = core.table_words(core.image(replace(calibration, alpha=0.50507), mu=2**-7))
    assert (words["alpha"] / 2**16, words["mu_shift"]) == (pytest.approx(0.50507, abs=1e-5), 7)


def all_at_their_limit(correction):
    terms = [term for term in terms_of(correction.adc) if not term.needs_later_samples]
    return correction.with_coefficients({term.label: [31 * term.prior.typical] for term in terms})


def too_large(correction, label, size):
    return correction.with_coefficients({label: [size]})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda found: too_large(found, "y^3", 0.1), {}, r"y\^3\) is [\d.]+ times too large"),
        (lambda found: found.with_coefficients({"y^3": [0.04], "y^4": [0.1]}), {}, r"y\^3\) is 1\.\d+ times"),
        (lambda found: found.table_only.rescaled(1.6), {}, r"table1 .* too large"),
        (lambda found: all_at_their_limit(found), {}, "rounding could reach"),
        (lambda found: too_large(found, "r1[n-1]", 1e-3), {"terms": "sag"}, r"terms r1\[n-1\], which this core lacks"),
        (lambda found: too_large(found, "y*d", 1e-4), {}, r"terms y\*d, which this core lacks"),
        (lambda found: replace(too_large(found, "y*d", 1e-4), nyquist_zone=3), {"terms": "all"}, "for Nyquist zone 3"),
        (lambda found: replace(too_large(found, "y*d", 1e-4), nyquist_zone=2), {}, "which this core lacks"),
    ],
)
def test_what_does_not_fit_is_refused_with_an_option_that_helps(calibration, rng, change, options, message):
    calibration = calibration_of(change(calibration.correction))
    with pytest.raises(labcal.InputError, match=message) as refusal:
        labcal.register_image(calibration, **options)
    advice = re.findall(r"--(\S+) (\S+)", re.search(r"Give (.*), both", str(refusal.value))[1])
    advised = {flag.replace("-", "_"): int(value) if value.isdigit() else value for flag, value in advice}
    core = Core(calibration.adc, CoreOptions(**options | advised))
    codes = trying_codes(core.adc, rng)
    outputs = core.datapath.apply(codes, core.table_words(core.image(calibration)))[core.datapath.latency :]
    assert np.abs(outputs / 2**6 - calibration.correction.apply(codes)[: len(outputs)] / core.adc.lsb).max() < 0.1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("core.v", {"fraction_bits": 20}, "more than 32 bits. Lower --fraction-bits"),
        ("core.v", {"headroom": -1}, "must be 0 to"),
        ("core.v", {"nyquist_zone": 0}, "1 or more"),
        ("core.v", {"terms": "memroy"}, "did you mean 'memory'"),
        ("core.v", {"terms": "all", "adapt": True}, "--adapt cannot be combined"),
        ("core.v", {"name": "a b"}, "no identifier"),
        ("core.vhd", {}, "name the file .v"),
    ],
)
def test_a_core_that_cannot_be_made(tmp_path, name, options, message):
    with pytest.raises(labcal.InputError, match=message):
        labcal.write_core("paper-13b", tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.hex", {"mu": 0.001}, "power of two"),
        ("a.hex", {"table_only": True}, "whole calibration"),
        ("a.h", {"terms": "none"}, "belong to an image"),
    ],
)
def test_an_option_that_does_not_suit_the_format(tmp_path, calibration, name, options, message):
    with pytest.raises(labcal.InputError, match=message):
        labcal.export(calibration, tmp_path / name, **options)


@needs_gcc
def test_the_c_header_finds_its_way_in_an_image(tmp_path, core, calibration):
    labcal.write_core(replace(core.adc, name="x\n#error */ ??/\\"), tmp_path / "map.h", name="adc")
    words = ", ".join(f"{word}u" for word in core.image(replace(calibration, alpha=0.25)))
    (tmp_path / "main.c").write_text(f"""#include <stdint.h>\n#include <stdio.h>\n#include "map.h"
        static const uint32_t image[ADC_CORE_WORDS] = {{{words}}};
        int main(void) {{
            double alpha = image[ADC_CORE_ALPHA_ADDRESS] / (double)(1 << ADC_CORE_ALPHA_POINT);
            printf("%d %g", image[ADC_CORE_LAYOUT_ADDRESS] == ADC_CORE_LAYOUT, alpha);
        }}\n""")
    run("gcc", "-std=c99", *WARNINGS, "main.c", "-o", "main", cwd=tmp_path)
    assert run(tmp_path / "main", cwd=tmp_path) == "1 0.25"


@pytest.mark.parametrize("architecture", ["paper", "pipelined-sar", "two-small-channels"])
def test_what_is_read_back_corrects_as_the_core_does(architecture, rng):
    core = Core(adc_of(architecture), CoreOptions(terms="memory,front-end"))
    loaded = calibration_of(chip_correction(core, rng))
    registers = core.image(loaded, 2**-8).astype(np.int32)
    for table, address in core.addresses.items():
        if table.name in core.update.tables:
            registers[address : address + table.size] += rng.integers(
                -table.limit // 500, table.limit // 500, table.size
            )
    found = labcal.read_back(registers, loaded, terms="memory,front-end")
    codes = trying_codes(core.adc, rng)
    outputs = core.datapath.apply(codes, core.table_words(registers.astype(np.uint32))) / 2**core.datapath.fraction_bits
    moved_lsb = np.abs(outputs - loaded.correction.apply(codes) / core.adc.lsb).max()
    assert moved_lsb > 0.5
    # The core's terms still read the loaded tables, and the calibration's read the new ones. These terms have a slope
    # of up to 2 %, so they pass on that much of the change.
    assert np.abs(outputs - found.correction.apply(codes) / core.adc.lsb).max() < 0.02 + 0.02 * moved_lsb
    assert (found.mu, found.remaining_error_lsb) == (2**-8, None)


def test_registers_of_another_core_or_another_calibration_are_refused(core, calibration, rng):
    image = core.image(calibration)
    damaged = image.copy()
    damaged[address_of(core, "table1")] = 2**30
    other = core.image(calibration_of(chip_correction(core, rng)))
    for words, message in [
        (image[1:], "not this core's"),
        ([], "whole numbers"),
        (other, "was loaded"),
        (damaged, "table1"),
    ]:
        with pytest.raises(labcal.InputError, match=message):
            labcal.read_back(words, calibration)


def test_what_is_read_back_joins_the_chips_history_and_can_be_verified(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    foreground = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]}, "paper", serial="W1", store="bench.db")
    labcal.export(foreground, "cal.json")
    labcal.store_calibration(labcal.load_calibration("cal.json"), store="runs.db")
    registers = labcal.register_image("cal.json")
    core = Core(labcal.load_adc("paper-13b"), CoreOptions())
    registers[address_of(core, "table1") + 5] += 2 * 2**core.datapath.total.point
    write_image(registers, "registers.hex")
    done = command("readback registers.hex --loaded cal.json -o adapted.json --store runs.db --json")

    stored = labcal.run_calibration(json.loads(done.stdout)["run"], store="runs.db")
    assert np.allclose(stored.correction.table, labcal.load_calibration("adapted.json").correction.table)
    assert len(labcal.history("W1", store="runs.db").theta) == 2
    assert "2 updates" in command("drift W1 --store runs.db").output
    steps = [{"verify": {"calibration": "adapted.json", "pairs": 8192, "limits": {"inl": {"max": "1 LSB"}}}}]
    assert "inl" in labcal.run({"steps": steps}, "paper", serial="W1", store="bench.db").message


@needs_icarus
def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("init")
    direct, scaled = labcal.example_captures()
    np.savetxt("direct.csv", direct[:1000], "%d", ",")
    labcal.save_calibration(labcal.fit("adc.yaml", direct[:16384], scaled[:16384], 0.5, max_error_lsb=2), "cal.json")
    for line in example("fpga", "sh").splitlines():
        command(line)
    exec(example("fpga", "python"), {})
    (tmp_path / "bench.v").write_text(example("fpga", "verilog"))
    line, printed = example("fpga", "console").splitlines()
    assert run("sh", "-c", line.removeprefix("$ "), cwd=tmp_path).splitlines()[0] == printed

    command("export cal.json -o image.hex --headroom 1")  # for another core, so it is not put in force
    assert not run("vvp", "bench", cwd=tmp_path).startswith(printed)
