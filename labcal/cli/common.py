"""What the commands share: options, and where their words go."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from labcal.errors import InputError

DEFAULT_STORE = Path("labcal.db")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Store = Annotated[Path, typer.Option("--store", envvar="LABCAL_STORE", help="The run store.")]
Verbose = Annotated[bool, typer.Option("-v", "--verbose", help="Show the instrument traffic.")]

_T = TypeVar("_T")


def say(message: str) -> None:
    """Progress and remarks go to standard error."""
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


def quantity(flag: str, text: str, parse: Callable[[object], _T]) -> _T:
    """An option's value, read by one of the parsers in `labcal.config.units`."""
    try:
        return parse(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None


def show_traffic(verbose: bool) -> None:
    if verbose:
        import logging

        logger = logging.getLogger("labcal")
        logger.addHandler(logging.StreamHandler(sys.stderr))
        logger.setLevel(logging.DEBUG)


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
