"""A capture board that is read by running a program, such as a logic analyser's command-line tool."""

import difflib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

import labcal
from labcal.bench import Context
from labcal.bench.board import RecordReader
from labcal.config.model import Text
from labcal.errors import InstrumentError
from labcal.exports.image import write_image

from ._board import POLL_S, QUIET_S, CoreKeys, Images, parse_options, quote, version_of, wait_until_written

if TYPE_CHECKING:
    from labcal import Calibration

_PLACEHOLDERS = ("{samples}", "{file}")
_FILE_AND_SUFFIX = re.compile(r"\{file\}(\.\w+)?")
_LOAD_SUFFIXES = (".hex", ".mem", ".coe", ".bin", ".json")
_SHELL_OPERATORS = {"|", ">", ">>", "<", "&&", "||", ";", "&", "2>&1"}
_UNFINISHED_LINE = re.compile(rb"\n[ -~\t]+\Z")
_LARGEST_OUTPUT = 2**30  # bytes; a program that writes more has run away


def _split(written: object) -> object:
    """Split a command line at spaces, outside quotes. A backslash is an ordinary character, as in Windows paths."""
    if not isinstance(written, str):
        return written
    words = shlex.shlex(written, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    return list(words)


def _check_placeholders(words: list[str]) -> list[str]:
    for written in re.findall(r"\{\w+\}", " ".join(words)):
        meant = difflib.get_close_matches(written.lower(), _PLACEHOLDERS, cutoff=0.75)
        if meant and written not in _PLACEHOLDERS:
            raise ValueError(f"{written} is not a placeholder; did you mean {meant[0]}?")
    return words


def _suffix(words: list[str]) -> str:
    """The suffix that a command line puts after ``{file}``, if any."""
    found = _FILE_AND_SUFFIX.search(" ".join(words))
    return found[1] if found and found[1] else ""


def _check_load(words: list[str]) -> list[str]:
    if not any("{file}" in word for word in words):
        raise ValueError("must contain {file}, which stands for the file to load")
    if _suffix(words) not in ("", *_LOAD_SUFFIXES):
        raise ValueError(f"{{file}} may be followed by {', '.join(_LOAD_SUFFIXES)}, but not by {_suffix(words)}")
    return words


_CommandLine = Annotated[list[str], Field(min_length=1), BeforeValidator(_split), AfterValidator(_check_placeholders)]


class _Options(CoreKeys):
    run: _CommandLine
    file: Text | None = None
    pairs: _CommandLine | None = None
    load: Annotated[_CommandLine, AfterValidator(_check_load)] | None = None
    read_back: _CommandLine | None = None


class Command:
    """Runs a program for each record, with no shell, in the bench file's folder.

    Each run gets a new, empty folder for its ``{file}``, so that it can never return an earlier record.
    """

    usual_timeout_s = 60.0

    def __init__(self, context: Context) -> None:
        self._options = options = parse_options(_Options, context)
        self._folder, self._timeout = context.folder, context.timeout
        self._reader = RecordReader(context.adc, context.capture)
        self._images = Images(context.adc, options)
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self.last_output = ""
        self.acquire_pairs = self._acquire_pairs if options.pairs else None
        self.load = self._load if options.load else None
        self.holds = self._holds if options.read_back else None

    def connect(self) -> str:
        options = self._options
        for words in filter(None, (options.run, options.pairs, options.load, options.read_back)):
            self._program(words[0])
        return "a board that is read by a program"  # not the command line: editing that does not change the chip

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.cleanup()
            self._scratch = None

    def acquire(self, samples: int) -> Path:
        return self._capture(self._options.run, samples)

    def _acquire_pairs(self, pairs: int) -> Path:
        assert self._options.pairs
        return self._capture(self._options.pairs, 2 * pairs)

    def _load(self, calibration: "Calibration") -> None:
        words = self._options.load
        assert words
        stem = self._new_folder() / "calibration"
        path = stem.with_suffix(_suffix(words) or ".hex")
        if path.suffix == ".json":
            labcal.export(calibration, path)
        else:
            write_image(np.array(self._images.words(calibration), np.uint32), path)
        self._run(words, file=stem if _suffix(words) else path)

    def _holds(self, calibration: "Calibration") -> bool:
        words = self._options.read_back
        assert words
        folder = self._new_folder()
        self._run(words, file=folder / "unused")
        printed = (folder / "stdout").read_bytes()
        try:
            return self._images.matches(calibration, (int(word, 16) for word in printed.split()))
        except ValueError:
            raise self._failure(words, "must print the board's words in hexadecimal", printed) from None

    # Finding the record

    def _capture(self, words: list[str], samples: int) -> Path:
        folder = self._new_folder()
        deadline = time.monotonic() + self._timeout
        fixed = None if self._options.file is None else self._folder / self._options.file
        old_version = fixed and version_of(fixed)

        def written() -> Path | None:
            if fixed is not None:
                return None if version_of(fixed) in (None, old_version) else fixed
            if not any("{file}" in word for word in words):
                return folder / "stdout" if (folder / "stdout").stat().st_size else None
            return _record_file(folder, _suffix(words))

        process = self._run(words, folder / "record", samples)
        # A launcher may end while a process that it started is still writing.
        left_running = _group_exists(process)
        while written() is None and _group_exists(process) and time.monotonic() < deadline:
            time.sleep(POLL_S)
        if (path := written()) is None:
            what = f"did not write {fixed.name} again" if fixed and old_version else "wrote no record"
            raise self._failure(words, f"ended without an error, but {what}")
        while left_running:
            if not wait_until_written(path, deadline):
                _kill_group(process)
                raise self._failure(words, f"was still writing its record after {self._timeout:g} s, and was stopped")
            left_running = _group_exists(process)
            path = written() or path  # it may have been renamed
            if self._is_whole(path, samples):
                break
            if left_running and time.monotonic() > deadline:
                _kill_group(process)
                raise self._failure(words, f"had not finished its record after {self._timeout:g} s, and was stopped")
            time.sleep(QUIET_S if left_running else 0)
        return path

    def _is_whole(self, path: Path, samples: int) -> bool:
        """Whether a file that has stopped changing holds the record. Its writer may only have paused."""
        try:
            self._reader.read(path, samples, path.name)
        except InstrumentError:
            return False
        return not _UNFINISHED_LINE.search(_tail(path))

    def _new_folder(self) -> Path:
        self.close()
        self._scratch = tempfile.TemporaryDirectory(prefix="labcal-", ignore_cleanup_errors=True)
        return Path(self._scratch.name)

    # Running a program

    def _program(self, name: str) -> list[str]:
        """The start of the command line. A program in the bench file's folder comes before one on the PATH."""
        local = self._folder / Path(name).expanduser()
        if found := shutil.which(local) or shutil.which(name):
            return [os.path.abspath(found)]
        if local.suffix == ".py" and local.is_file():
            return [sys.executable, str(local)]
        cause = "is not executable" if local.is_file() else f"is neither in {self._folder} nor on the PATH"
        raise InstrumentError(f"dut (command): the program {name!r} {cause}.")

    def _run(self, words: list[str], file: Path, samples: int = 0) -> subprocess.Popen[bytes]:
        """Run a program to its end, and raise unless it succeeds. Its output goes to files beside `file`."""
        arguments = [word.replace("{samples}", str(samples)).replace("{file}", str(file)) for word in words[1:]]
        out, err = file.with_name("stdout"), file.with_name("stderr")
        with out.open("wb") as stdout, err.open("wb") as stderr:
            process = subprocess.Popen(
                [*self._program(words[0]), *arguments],
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        try:
            problem = self._wait(process, file.parent)
        finally:
            if process.poll() is None:  # also after Ctrl-C, which does not reach the program's own session
                _kill_group(process)
        record_on_stdout = samples and not self._options.file and not any("{file}" in word for word in words)
        self.last_output = quote(_tail(err))
        if problem or not record_on_stdout:
            self.last_output = self.last_output or quote(_tail(out))
        if problem:
            raise self._failure(words, problem)
        return process

    def _wait(self, process: subprocess.Popen[bytes], folder: Path) -> str:
        """Wait for the program to end. Returns what went wrong, or an empty string."""
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(POLL_S)
                return f"failed with exit status {status}" if status else ""
            with suppress(FileNotFoundError):  # it may rename a file at this moment
                if sum(path.stat().st_size for path in folder.iterdir()) > _LARGEST_OUTPUT:
                    return "wrote more than 1 GiB, and was stopped"
        return f"did not end within the `timeout` of {self._timeout:g} s, and was stopped"

    def _failure(self, words: list[str], problem: str, output: bytes = b"") -> InstrumentError:
        message = f"dut (command): `{' '.join(words)}` {problem}."
        if said := quote(output) or self.last_output:
            message += f' Its output was: "{said}".'
        if _SHELL_OPERATORS.intersection(words):
            message += " No shell is used, so put pipes and redirections in a script."
        return InstrumentError(message)


def _record_file(folder: Path, suffix: str) -> Path | None:
    """The file that was asked for. If the program adds suffixes of its own, the record is the largest of its files."""
    if (asked := folder / f"record{suffix}").is_file():
        return asked
    sizes = {path: version[1] for path in folder.glob("record*") if (version := version_of(path))}
    return max(sizes, key=sizes.__getitem__, default=None)


def _tail(path: Path) -> bytes:
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 4096, 0))
        return stream.read(4096)


def _group_exists(process: subprocess.Popen[bytes]) -> bool:
    """Whether a process that the program started is still running. Windows cannot tell."""
    if sys.platform == "win32":
        return False
    try:
        os.killpg(process.pid, 0)
    except OSError:
        return False
    return True


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):  # a process that is stuck in a device driver cannot be killed
        process.wait(1)
