import csv
import json
import re
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest
import typer
from store_support import command
from support import FOREGROUND, captured, write_sequence

import labcal
from labcal.api.demo import Score
from labcal.cli.main import app


@pytest.fixture
def quick_cli(tmp_path, monkeypatch):
    """As `cli`, but in this process, which saves a second of imports for each command."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LABCAL_STORE", raising=False)

    def run(*words, status=0):
        monkeypatch.setattr("sys.argv", ["labcal", *map(str, words)])
        return command(*words, status=status)

    return run


def test_the_demo_and_what_follows_from_it(cli, quick_cli, tmp_path, monkeypatch):
    labcal.run({"steps": [{"wait": "1 s"}]}, serial="SIM-REAL")  # as an earlier demo, whose serial is not used again
    demo = json.loads(cli("demo", "--json").stdout)
    assert demo["status"] == "passed"
    assert demo["before"]["inl_lsb"] > 10
    assert demo["after"]["inl_lsb"] < 1 < demo["frozen"]["inl_lsb"]
    assert demo["after"]["sfdr_db"] > demo["before"]["sfdr_db"] + 20
    assert (tmp_path / "labcal-demo.png").read_bytes().startswith(b"\x89PNG")

    rows = list(csv.DictReader(cli("log", demo["run"]).stdout.splitlines()))
    assert [row["update"] for row in rows] == [str(n) for n in range(1, 102)]
    assert [row["phase"] for row in rows] == ["foreground"] + ["background"] * 100
    assert datetime.fromisoformat(rows[0]["time"]).tzinfo == UTC
    late = json.loads(
        quick_cli("log", demo["run"], "--since", rows[-3]["time"], "--until", rows[-2]["time"], "--json").stdout
    )
    assert [row["update"] for row in late["updates"]] == [99, 100]
    assert "relay,application" in quick_cli("log", demo["run"], "--events").stdout

    cli("export", demo["run"], "--format", "json", "-o", "cal.json")
    saved = json.loads((tmp_path / "cal.json").read_text())
    assert [float(rows[-1][f"theta_{label}"]) for label in saved["labels"]] == saved["theta"]
    assert json.loads(quick_cli("drift", "SIM-REAL-2", "--json").stdout)["change_lsb"] > 3
    assert "Ageing" in quick_cli("drift", "SIM-REAL-2").stdout
    resumed = quick_cli("resume", demo["run"], "--json")
    assert json.loads(resumed.stdout)["updates"] == 101
    assert "nothing to resume" in resumed.stderr
    assert "above the limit of 1 LSB" in quick_cli("export", demo["run"], "-o", "tracked.json").stderr

    scores = {name: Score(**demo[name]) for name in ("before", "frozen", "after")}
    monkeypatch.setattr("labcal.api.demo.demo", lambda *_: (labcal.runs()[0], scores))  # the same result, as text
    assert re.search(rf"ENOB\n(.*\n)+after, tracked .* {scores['after'].enob:.2f}\n", quick_cli("demo").stdout)
    listed = json.loads(quick_cli("runs", "--json").stdout)["runs"]
    assert [run["serial"] for run in listed] == ["SIM-REAL-2", "SIM-REAL"]
    assert "is a database" in cli("report", demo["run"], "-o", "labcal.db", status=2).stderr


def test_the_starter_files_run_as_they_are(cli, tmp_path):
    cli("init", "my bench")
    files = ("my bench/sequence.yaml", "--bench", "my bench/bench.yaml")
    assert "source distortion" in cli("check", *files[1:]).stdout
    assert "Relay moves:      20" in cli("run", *files, "--dry-run").stdout
    assert not (tmp_path / "labcal.db").exists()
    done = cli("run", *files, "--json", "--store", "other.db")
    assert json.loads(done.stdout)["status"] == "passed"
    assert len(done.stderr.splitlines()) < 20
    assert "\x1b" not in done.stderr
    assert "Nothing was written" in cli("init", "my bench", status=2).stderr


def test_a_failed_run_exits_with_1(cli, tmp_path):
    sequence = write_sequence(tmp_path, FOREGROUND, {"verify": {"limits": {"residual": {"max": "0.1 LSB"}}}})
    done = cli("run", sequence, "--json", status=1)
    assert json.loads(done.stdout)["status"] == "failed"
    assert "above its max of 0.1" in done.stderr


@pytest.fixture
def fit(adc, tmp_path):
    _, direct, scaled = captured(adc)
    np.savetxt(tmp_path / "d.csv", direct, "%d", ";")
    np.save(tmp_path / "s.npy", scaled)
    np.save(tmp_path / "short.npy", scaled[:999])
    return ["fit", "--adc", "paper-13b", "--direct", "d.csv", "--scaled", "s.npy", "--alpha", "0,5", "-o", "cal.json"]


def test_from_two_files_to_firmware(cli, quick_cli, fit, tmp_path):
    assert "d.csv: 65,536 samples; semicolon-separated" in cli(*fit, "--amplitude", "980 mV").stderr
    cli("apply", "cal.json", "d.csv", "-o", "out.csv")
    quick_cli("apply", "cal.json", "d.csv", "-o", "out.npy")
    assert np.array_equal(np.loadtxt(tmp_path / "out.csv"), np.load(tmp_path / "out.npy"))
    before, after, again = (
        json.loads(quick_cli("measure", *arguments, "--json").stdout)
        for arguments in (
            ["d.csv", "--adc", "paper-13b"],
            ["d.csv", "--cal", "cal.json", "--plot", "m.png"],
            ["out.csv", "--adc", "paper-13b"],
        )
    )
    assert after["snr_db"] > before["snr_db"] + 10
    assert after["level_dbfs"] == pytest.approx(20 * np.log10(0.98), abs=1e-3)
    assert again["sndr_db"] == pytest.approx(after["sndr_db"])
    assert (tmp_path / "m.png").stat().st_size > 10_000
    assert "window" in cli("measure", "out.npy").stdout
    cli("export", "cal.json", "-o", "cal.v")
    assert "module labcal_paper_13b" in (tmp_path / "cal.v").read_text()
    np.save(tmp_path / "top.npy", [[6, 6, 6, 6, 6, 7]])
    assert "outside the range" in quick_cli("apply", "cal.json", "top.npy", "-o", "out.npy").stderr


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (["--direct", "none.csv"], 2, "Cannot read none.csv"),
        (["--alpha", "1"], 2, "0 < α < 1"),
        (["--method", "sdg"], 2, "did you mean 'sgd'"),
        (["--scaled", "short.npy", "--pairing", "aligned"], 2, "d.csv and short.npy: Aligned records must"),
        (["--method", "sgd", "--mu", "0.9"], 2, "stability bound"),
        (["--scaled", "d.csv"], 1, "relay looks stuck"),
        (["-o", "d.csv"], 2, "also an input"),
        (["-o", "no/cal.json"], 2, "does not exist"),
    ],
    ids=str,
)
def test_a_failed_fit_leaves_the_output_as_it_was(quick_cli, fit, tmp_path, change, status, message):
    (tmp_path / "cal.json").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    words = list(fit)
    if change[0] in ("--direct", "--scaled"):  # a second one would add a tone
        del words[words.index(change[0]) : words.index(change[0]) + 2]
    done = quick_cli(*words, *change, "--json", status=status)
    assert message in done.stderr
    assert message in json.loads(done.stdout)["message"]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_usage_error_is_json_too(cli):
    assert json.loads(cli("run", "--json", status=2).stdout)["status"] == "error"


def test_a_closed_pipe_is_not_a_failed_limit(executable, tmp_path):
    with subprocess.Popen(
        [executable, "run", "two-phase", "--dry-run"], cwd=tmp_path, stdout=subprocess.PIPE
    ) as process:
        process.stdout.close()
    assert process.returncode == 141


def test_commands_on_a_missing_store_create_nothing(cli, tmp_path):
    assert json.loads(cli("runs", "--json").stdout) == {"runs": []}
    for words in (
        ["log", "abc"],
        ["resume", "abc"],
        ["drift", "abc"],
        ["report", "abc"],
        ["export", "abc", "-o", "x"],
    ):
        assert "no run store" in cli(*words, status=2).stderr
    assert not list(tmp_path.iterdir())
    assert labcal.__version__ in cli("--version").stdout


def test_help_lists_the_capture_options_apart(quick_cli):
    own, shared = quick_cli("fit", "--help").stdout.split("How to read a capture")
    assert ("--alpha" in own, "--columns" in own, "--columns" in shared) == (True, False, True)
    assert "How to read a capture" not in quick_cli("run", "--help").stdout


def test_help_groups_the_commands_and_each_has_an_example_with_real_options(cli):
    overview = cli("--help").stdout
    commands = typer.main.get_command(app).commands
    assert "Calibrate on a bench:" in overview
    assert "..." not in overview.split("Options:")[1]
    for name, found in commands.items():
        assert f"\n  {name} " in overview
        example = re.search(rf"Example: labcal {name}\b(.*)", found.help)
        options = {option for parameter in found.params for option in parameter.opts + parameter.secondary_opts}
        assert set(re.findall(r" (--?[a-z][\w-]*)", example[1].split("|")[0].split("&&")[0])) <= options
