"""The guides' examples, run as they are written."""

import shlex
import subprocess
import sys

from support import example

import labcal


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_calibrating_from_files(cli, tmp_path):
    cli("init")
    python(tmp_path, "-c", example("from-files", "python"))
    for line in example("from-files", "sh").splitlines():
        cli(*shlex.split(line, comments=True)[1:])
    assert labcal.load_calibration(tmp_path / "cal.json").remaining_error_lsb < 0.6


def test_the_api_page(cli, tmp_path):
    assert python(tmp_path, "-c", example("api", "python")).startswith("passed (101, 31)")


def test_the_pytest_fixture(tmp_path):
    (tmp_path / "test_mine.py").write_text(example("ci", "python"), "utf-8")
    assert "2 passed" in python(tmp_path, "-m", "pytest", "--strict-markers")
