"""Showing a run as it goes: a live line on a terminal, plain and sparse lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from labcal.cli.common import say

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

    from labcal.sequencer.state import Progress

_PLAIN_EVERY = 600.0  # s between lines of the same routine kind
_PREFIXES = {"warning": "Warning: ", "alarm": "ALARM: ", "outage": "Outage: ", "skipped": "Skipped a record: "}


class Display:
    def __init__(self, bar: "Bar | None") -> None:
        self.run: str | None = None
        self._bar = bar
        self._task = bar.add_task("", total=None, visible=False) if bar else None
        self._shown: dict[str, tuple[float, int]] = {}

    def __call__(self, progress: "Progress") -> None:
        self.run, kind = progress.run, progress.kind
        if kind == "step":
            self._shown = {}
        if self._bar is not None and self._task is not None and kind in ("update", "tick", "step"):
            total = None if progress.fraction is None else 1
            self._bar.update(
                self._task,
                description=progress.message,
                completed=progress.fraction or 0,
                total=total,
                visible=kind != "step",
            )
            if kind != "step":
                return
        if kind == "relay" or (kind in ("update", "tick", "skipped") and not self._is_due(progress)):
            return
        text = progress.message or f"{progress.fraction:.0%}"
        indent = "" if kind in ("step", "start") else "  "
        say(f"Run {progress.run}: {text}" if kind == "start" else f"{indent}{_PREFIXES.get(kind, '')}{text}")

    def _is_due(self, progress: "Progress") -> bool:
        """The first of a kind, each quarter of a step, and otherwise now and then."""
        now, quarter = time.monotonic(), int(4 * (progress.fraction or 0))
        last = self._shown.get(progress.kind)
        if due := last is None or now - last[0] >= _PLAIN_EVERY or quarter > last[1]:
            self._shown[progress.kind] = (now, quarter)
        return due


@contextmanager
def display() -> Iterator[Display]:
    if not sys.stderr.isatty():
        yield Display(None)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(12), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        yield Display(bar)
