import math
import os
import sys

import pytest
from support import FOREGROUND, example, write_bench, write_sequence

import labcal
from labcal.bench.drivers import build_drivers, import_user_module
from labcal.bench.file import load_bench

CHAMBER = {"driver": "watlow-f4t", "resource": "GPIB::3", "min": 0, "max": 70}
SUPPLY = {"driver": "rigol-dp800", "resource": "GPIB::4", "min": 1.6, "max": 2, "current": "1 A"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": {"driver": "keysight-3350"}}, "generator.driver: unknown driver.*did you mean 'keysight-33500'"),
        ({"generator": {"driver": "numato"}}, "not a generator driver"),
        ({"generator": {"lod": "50 ohm"}}, "did you mean 'load'"),
        ({"generator": {"resource": "nonsense"}}, "not a VISA resource"),
        ({"generator": {"resource": None}}, "`resource` is required"),
        ({"switch": {"alpha": 1.5}}, "switch.alpha: α must lie in 0 < α < 1"),
        ({"switch": {"paths": {"direct": "112);OUTP ON;(@1", "scaled": 111}}}, "paths.direct:.*is not a relay"),
        ({"switch": {"paths": {"direct": 12, "scaled": 111}}}, "12 in `paths` is not a channel"),
        ({"switch": {"paths": {"direct": 111, "scaled": 111}}}, "same relay states"),
        ({"switch": {"paths": {"direct": 112, "scaled": 111, "application": "0111"}}}, "same relay states"),
        ({"switch": {"paths": {"direct": "112=ajar", "scaled": 111}}}, "paths.direct:.*is not a relay"),
        ({"generator": {"load": "0 ohm"}}, "at least 1 ohm"),
        ({"chamber": CHAMBER | {"park": -1}}, "`park`, -1 °C, must lie"),
        ({"chamber": CHAMBER | {"park": 71}}, "`park`, 71 °C, must lie"),
        ({"supply": SUPPLY | {"nominal": 1.5}}, "`nominal`, 1.5 V, must lie"),
        ({"supply": SUPPLY | {"nominal": 2.1}}, "`nominal`, 2.1 V, must lie"),
        ({"notify": "json://127.0.0.1\n/a"}, "a URL on one line"),
        ({"mirror": " "}, "a URL on one line"),
        ({"dut": {"driver": "json:loads"}}, "not a dut driver"),
        ({"dut": {"adc": "missing.yaml"}}, "dut.adc: No ADC file"),
        ({"dut": {"max_input": None}}, "max_input: this key is required"),
        ({"dut": {"serial": "a\nb"}}, "must be one line"),
        ({"dut": {"driver": "missing.py:Board"}}, "cannot load"),
        ({"simulation": {"seed": 1}}, "belongs to a simulated bench"),
        ({"thermometer": {"driver": "keysight-34461a", "resource": "GPIB::1", "probe": "x;*RST"}}, "`probe` must be"),
        (
            {"thermometer": {"driver": "keysight-34970", "resource": "TCPIP::127.0.0.1::5026::SOCKET", "channel": 101}},
            "would open the signal's relays",
        ),
    ],
)
def test_errors_name_the_file_and_the_line(tmp_path, change, message):
    bench = write_bench(tmp_path, **{"visa": "@py", "simulation": None} | change)
    with pytest.raises(labcal.InputError, match=rf"bench.yaml, line \d+: .*{message}"):
        labcal.run("two-phase", bench, store=tmp_path / "s.db")
    assert not (tmp_path / "s.db").exists()


@pytest.mark.parametrize(
    ("written", "read"), [("Embedded", "embedded"), ("@PY", "@py"), ("/opt/LibVisa.so", "/opt/LibVisa.so")]
)
def test_letter_case_counts_only_in_the_path_of_a_library(tmp_path, written, read):
    assert load_bench(write_bench(tmp_path, visa=written, simulation=None)).spec.visa == read


@pytest.mark.parametrize(("written", "read"), [("", []), ("json://127.0.0.1", ["json://127.0.0.1"])])
def test_notify_may_be_empty_or_one_url(tmp_path, written, read):
    assert load_bench(write_bench(tmp_path, notify=written)).spec.notify == read


def test_a_load_that_no_generator_can_be_told_of_is_a_high_impedance(tmp_path):
    assert load_bench(write_bench(tmp_path, generator={"load": "1e6 ohm"})).spec.generator.load == math.inf


def test_another_switch_unit_may_measure_in_the_slot_that_has_the_signals_number(tmp_path):
    thermometer = {"driver": "keysight-34970", "resource": "GPIB::9", "channel": 101}
    assert "thermometer" in build_drivers(load_bench(write_bench(tmp_path, thermometer=thermometer)))


def test_a_hold_needs_a_driver_that_can_use_it(tmp_path):
    (tmp_path / "my_board.py").write_text(example("drivers", "python"), "utf-8")
    bench = write_bench(tmp_path, dut={"driver": "my_board.py:MyBoard", "resource": "127.0.0.1:1"})
    with pytest.raises(labcal.InputError, match="hold: needs a driver with `acquire_pairs`"):
        build_drivers(load_bench(bench))


def test_the_guides_own_driver_completes_a_run(tmp_path, labcal_bench):
    (tmp_path / "my_board.py").write_text(example("drivers", "python"), "utf-8")
    port = labcal_bench.resources["dut"].split("::")[2]
    dut = {"driver": "my_board.py:MyBoard", "resource": f"127.0.0.1:{port}", "hold": None}
    run = labcal.run(write_sequence(tmp_path, FOREGROUND), write_bench(tmp_path, labcal_bench.path, dut=dut))
    assert run.status == "passed"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("[[0] * 6]", "only 1 of the 2,048 samples"),
        ("[[9] * 6] * samples", "9 is no code of stage 1"),
    ],
)
def test_a_users_driver_that_fails_leaves_the_generator_off(tmp_path, labcal_bench, body, message):
    methods = ["__init__(self, context): pass", "connect(self): return 'x'", "close(self): pass"]
    (tmp_path / "board.py").write_text(
        "\n  def ".join(["class Board:", *methods, f"acquire(self, samples): return {body}"])
    )
    bench = write_bench(tmp_path, labcal_bench.path, dut={"driver": "board:Board", "hold": None})
    with pytest.raises(labcal.InstrumentError, match=f"dut \\(board:Board\\).*{message}"):
        labcal.run(write_sequence(tmp_path, FOREGROUND), bench)
    assert labcal_bench.highest_volts > 0
    assert not labcal_bench.output_on


@pytest.mark.parametrize("name", ["board.py", "board"])
def test_a_users_driver_imports_the_modules_beside_it(tmp_path, name):
    (tmp_path / f"beside_{len(name)}.py").write_text("BANK = 2")
    (tmp_path / "board.py").write_text(f"from beside_{len(name)} import BANK")
    before = list(sys.path)
    assert import_user_module(name, tmp_path).BANK == 2
    assert sys.path == before
    assert import_user_module("json", tmp_path) is sys.modules["json"]


def test_a_users_file_is_read_again_after_a_quick_edit(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    for bank in (2, 3):
        (tmp_path / "board.py").write_text(f"BANK = {bank}")
        os.utime(tmp_path / "board.py", (0, 0))
        assert bank == import_user_module("board.py", tmp_path).BANK
