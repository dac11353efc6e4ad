"""`call` functions, installed steps, and errors in a user's own code."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from support import FOREGROUND, STILL, sweep, write_bench, write_sequence

import labcal

pytestmark = pytest.mark.usefixtures("store")

GUIDE = (Path(__file__).parents[2] / "docs/characterisation.md").read_text("utf-8")


def block(language, containing):
    (found,) = (text for text in re.findall(f"```{language}\n(.*?)```", GUIDE, re.DOTALL) if containing in text)
    return found


@pytest.fixture
def call(tmp_path):
    def step(body, **keys):
        (tmp_path / "mine.py").write_text(f"import labcal, numpy\ndef f(context):\n    {body}\n")
        return {"call": {"function": "mine.py:f", **keys}}

    return step


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a module and its entry points where Python finds installed packages."""

    def package(module, source, points):
        (tmp_path / f"{module}.py").write_text(source, "utf-8")
        info = tmp_path / f"{module}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        lines = [f"{name} = {target}" for name, target in points.items()]
        (info / "entry_points.txt").write_text("\n".join(["[labcal.steps]", *lines]))
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, module, raising=False)

    return package


def test_the_guides_step_is_installed_swept_and_limited(go, install):
    points = tomllib.loads(block("toml", "labcal.steps"))["project"]["entry-points"]["labcal.steps"]
    install("my_package", block("python", "class Divider"), points)
    steps = yaml.safe_load(block("yaml", "- divider:"))
    assert labcal.dry_run({"steps": [FOREGROUND, *steps]}).relay_moves == 7
    run, rig = go(FOREGROUND, *steps, simulation=STILL, keep_captures=True)
    results = labcal.results(run)[1:]
    assert (run.status, rig.moves, rig.output_on) == ("passed", 6, False)
    assert [result.data["conditions"]["asked"]["frequency_hz"] for result in results] == [1.07e6, 21.7e6]
    assert [result.data["limits"][0]["value"] for result in results] == pytest.approx([0.505, 0.505], abs=1e-3)
    with pytest.raises(labcal.InputError, match="no calibration"):
        labcal.run({"steps": steps}, serial="NEW")


def test_the_guides_function_loads_the_chip(go, benches, tmp_path):
    loaded = []

    def add_port(*ignored):
        benches[-1].bench.dut.write_bank = lambda bank, theta: loaded.append((bank, len(theta)))

    (tmp_path / "my_steps.py").write_text(block("python", "def load_chip"), "utf-8")
    run, _ = go(FOREGROUND, *yaml.safe_load(block("yaml", "my_steps.py:load_chip")), at={("step", 2): add_port})
    assert (run.status, loaded) == ("passed", [(2, len(labcal.history(run).labels))])


def test_the_guides_notebook_example(tmp_path):
    names = {}
    exec(block("python", "hot and cold"), names)
    assert [result.passed for result in labcal.results(names["run"])] == [True] * 5 + [False]
    assert (tmp_path / "sweep.png").stat().st_size > 10_000


def test_options_are_numbers_unless_they_are_quoted_or_ambiguous(call, tmp_path):
    call("open('seen', 'w').write(repr((context.serial, context.calibration, context.options)))")
    options = '{a: 2, b: "2", c: 010, d: no, e: true, f: [1e-3, NaN], g: {h: ~}}'
    (tmp_path / "s.yaml").write_text(f"steps:\n- call: {{function: 'mine.py:f', options: {options}}}")
    assert labcal.run("s.yaml", serial="007").status == "passed"
    typed = {"a": 2, "b": "2", "c": "010", "d": "no", "e": True, "f": [0.001, "NaN"], "g": {"h": None}}
    assert (tmp_path / "seen").read_text() == repr(("007", None, typed))


@pytest.mark.parametrize(
    ("body", "failure"),
    [
        ("return {'mA': numpy.float32(3), 'ok': numpy.True_}", ""),
        ("return {'mA': 2}", ""),
        ("return {'mA': 5}", "mA is 5, above its max of 3."),
        ("return {'mA': 1}", "mA is 1, below its min of 2."),
        ("return {'mA': float('nan')}", "The limit on mA fails, since it was not measured."),
        ("pass", "The limit on mA fails, since it was not measured."),
        ("raise labcal.CalibrationError('No.')", "No. The limit on mA fails, since it was not measured."),
    ],
)
def test_a_functions_figures_meet_their_limits_or_fail_the_run(go, call, body, failure):
    run, _ = go(call(body, limits={"mA": {"min": 2, "max": 3}}))
    assert (run.status, run.message) == ("failed" if failure else "passed", failure)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return context.options['bank']", r"KeyError: 'bank' \(mine.py, line 3\)"),
        ("numpy.linalg.inv(numpy.zeros((2, 2)))", r"LinAlgError: .* \(mine.py, line 3\)"),
        ("raise SystemExit(0)", "SystemExit"),
        ("return 3", "returned a int"),
        ("return {'a': 'three'}", "A figure is a named number"),
    ],
)
def test_a_faulty_function_is_named_and_can_be_mended(go, call, body, message):
    with pytest.raises(labcal.InputError, match=message):
        go(call(body))
    call("return {'mended': 1}")
    assert labcal.runs()[0].status == "error"
    assert labcal.results(labcal.resume("latest"))[0].data["figures"] == {"mended": 1}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("f", "name a file"),
        ("none.py:f", "cannot load"),
        ("mine.py:g", "no attribute"),
        ("mine.py:numpy", "not a func"),
    ],
)
def test_a_function_is_found_before_the_run(call, name, message):
    with pytest.raises(labcal.InputError, match=message):
        labcal.dry_run({"steps": [call("pass", function=name)]})


def test_a_resumed_run_needs_no_file_that_it_is_past(go, call, tmp_path):
    def stop(*ignored):
        (tmp_path / "mine.py").unlink()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        go(sweep(call("pass"), {"wait": 1}, level=0.5), at={("step", 3): stop})
    assert labcal.resume("latest").status == "passed"


STEPS = """
from labcal.steps import Outcome, Step
class Plain: pass
class Early(Step):
    def __init__(self, keys, planning): 1 / 0
    def run(self, run): pass
class Late(Step):
    def run(self, run): [][0]
class Wordy(Step):
    def run(self, run): return "fine"
class Odd(Step):
    def run(self, run): return Outcome(details={"a": object()})
class Silent(Step):
    def run(self, run): pass
"""


def test_faulty_installed_steps(go, install):
    names = ("Plain", "Early", "Late", "Wordy", "Odd", "Silent", "Gone")
    install("faulty", STEPS, {name.lower(): f"faulty:{name}" for name in names} | {"wait": "faulty:Late"})
    for kind, message in {
        "plain": "not a subclass",
        "gone": "cannot load faulty:Gone",
        "early": r"line \d: steps.early: ZeroDivisionError: .* \(faulty.py, line 5\)",
        "late": r"IndexError: .* \(faulty.py, line 8\)",
        "wordy": "where an Outcome or None is expected",
        "odd": "JSON cannot hold",
    }.items():
        with pytest.raises(labcal.InputError, match=message):
            go(kind)
    assert go({"wait": 1}, "silent")[0].status == "passed"
    assert go({"silent": {"limits": {"x": {"max": 1}}}})[0].status == "failed"


def test_a_drivers_error_gives_its_line_and_with_v_its_traceback(executable, cli, tmp_path):
    source = "class Board:\n def __init__(s, c): print('hello')\n def close(s): pass\n def acquire(s, n): pass\n"
    (tmp_path / "board.py").write_text(source + " def connect(s): return {}['id']\n")
    dut = {"driver": "board.py:Board", "resource": None, "hold": None}
    bench = write_bench(tmp_path, visa="@py", simulation=None, generator=None, switch=None, dut=dut)
    arguments = ["run", write_sequence(tmp_path, {"wait": 0}), "--bench", bench, "--json"]
    assert "KeyError: 'id' (board.py, line 5)" in json.loads(cli(*arguments, status=3).stdout)["message"]
    verbose = subprocess.run([executable, *arguments, "-v"], capture_output=True, text=True)
    assert 'board.py", line 5, in connect' in verbose.stderr
