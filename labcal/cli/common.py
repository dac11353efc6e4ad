"""What the commands share: options, and where their words go."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, NoReturn, TypeVar, overload

import typer

from labcal.errors import InputError

DEFAULT_STORE = Path("labcal.db")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Store = Annotated[Path, typer.Option("--store", envvar="LABCAL_STORE", help="The run store.")]
Verbose = Annotated[bool, typer.Option("-v", "--verbose", help="Show the instrument traffic.")]

_T = TypeVar("_T")


def say(message: str) -> None:
    """Progress and remarks go to standard error. A closed terminal or a full disk there must not end a run."""
    with suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"Warning: {message}")


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Mapping[str, object]) -> None:
    """NaN and infinity, which JSON lacks, become null."""
    print(json.dumps(_finite(result), indent=2, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def fail(error: BaseException, **about: object) -> NoReturn:
    """End the command for a foreseeable failure or a signal, with no traceback."""
    stopped, status = isinstance(error, KeyboardInterrupt), getattr(error, "exit_status", 130)
    message = str(error) or "interrupted"
    say("\n".join([f"{'Stopped' if stopped else 'Error'}: {message}", *getattr(error, "__notes__", [])]))
    if "--json" in sys.argv[1:]:
        word = "interrupted" if stopped else "failed" if status == 1 else "error"
        print_json({"run": None, **about, "status": word, "message": message})
    sys.exit(status)


@overload
def quantity(flag: str, text: str, parse: Callable[[object], _T]) -> _T: ...
@overload
def quantity(flag: str, text: str | None, parse: Callable[[object], _T]) -> _T | None: ...
def quantity(flag: str, text: str | None, parse: Callable[[object], _T]) -> _T | None:
    """An option's value, read by one of the parsers in `labcal.config.units`."""
    try:
        return None if text is None else parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None


def show_log(name: str, level: str) -> None:
    import logging

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    logging.getLogger(name).handlers = [Handler()]
    logging.getLogger(name).setLevel(level)


def show_traffic(verbose: bool) -> None:
    if verbose:
        show_log("labcal.traffic", "DEBUG")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A callback for (done, total). On a terminal it draws a bar; elsewhere a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    import time

    due = time.monotonic() + 2

    def line(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 10
            say(f"{label}: {done / max(total, 1):.0%}")

    yield line
