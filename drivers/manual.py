"""An operator in place of an instrument: moving the cable, setting the generator, or saving each capture."""

import math
import os
import re
import signal
import sys
import threading
import time
from pathlib import Path

from labcal.bench import Context
from labcal.bench.board import RecordReader
from labcal.config.units import format_duration, format_si
from labcal.errors import InstrumentError

from ._board import POLL_S, version_of, wait_until_written

_PATH_REQUESTS = {
    "direct": "Connect the direct path: the generator straight to the ADC's input.",
    "scaled": "Connect the scaled path: the generator through the divider to the ADC's input.",
    "application": "Connect the application path: its own signal to the ADC's input.",
}
_TRIES = 5  # for one record


class _Operator:
    def __init__(self, context: Context) -> None:
        self._context = context

    def connect(self) -> str:
        return "the operator"

    def close(self) -> None:
        """Nothing was opened."""

    def _ask_in_time(self, request: str) -> str:
        """Ask, and give up after the timeout. Only the main thread of a POSIX system can interrupt the wait."""
        context = self._context
        if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
            return context.ask(request)

        def give_up(*_: object) -> None:
            raise InstrumentError(
                f"{context.role} (manual): no answer within the `timeout` of {format_duration(context.timeout)}."
            )

        handler = signal.signal(signal.SIGALRM, give_up)
        timer = signal.setitimer(signal.ITIMER_REAL, context.timeout)
        try:
            return context.ask(request)
        finally:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, handler)


class Manual(_Operator):
    """No switch at all: the operator moves the cable, with the generator off."""

    def select(self, path: str) -> None:
        self._context.ask(_PATH_REQUESTS[path])


class ManualGenerator(_Operator):
    """A generator with no remote control. The operator is asked only for what has to change."""

    usual_timeout_s = 600.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._wanted = self._set = ""  # the sine in words: as labcal wants it, and as the operator has confirmed it
        self._off = False

    def connect(self) -> str:
        self._set, self._off = "", False  # anything may have happened since
        return super().connect()

    def set_sine(self, frequency: float, peak: float) -> None:
        load = self._context.load
        into = "a high impedance" if math.isinf(load) else f"{load:g} ohm"
        self._wanted = (
            f"a sine of {format_si(frequency, 'Hz', 9)} at {format_si(peak, 'V', 4)} peak "
            f"({format_si(2 * peak, 'Vpp', 4)}) into {into}, with no offset"
        )

    def set_output(self, on: bool) -> None:
        was_off, self._off = self._off, False
        if not on:
            if not was_off:
                self._ask_in_time("Switch the generator's output off.")
            self._off = True
        elif self._wanted != self._set:
            then = ", and then switch its output on" if was_off else ""
            self._ask_in_time(f"Set the generator to {self._wanted}{then}.")
            self._set = self._wanted
        elif was_off:
            self._ask_in_time("Switch the generator's output on, and leave its settings as they are.")


class ManualBoard(_Operator):
    """A board that is read by hand: the operator saves each capture, and names its file."""

    usual_timeout_s = 1800.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._reader = RecordReader(context.adc, context.capture)
        self._latest: Path | None = None
        self._used: set[object] = set()  # the versions of the files that have been taken

    def acquire(self, samples: int) -> Path:
        return self._ask_for_file(f"capture at least {samples:,} samples now", samples)

    def acquire_pairs(self, pairs: int) -> Path:
        return self._ask_for_file(f"capture at least {2 * pairs:,} samples of sample-and-hold pairs now", 2 * pairs)

    def _ask_for_file(self, request: str, rows: int) -> Path:
        asked_at, problem = time.time(), ""
        request = f"Record {len(self._used) + 1}: {request}"
        for _ in range(_TRIES):
            default = f" (or nothing for {self._latest})" if self._latest else ""
            answer = self._ask_in_time(f"{problem} {request}, save them, and type the file's name{default}.".lstrip())
            try:
                return self._checked(answer, asked_at, rows)
            except InstrumentError as error:
                problem = str(error)
        raise InstrumentError(f"dut (manual): no usable file in {_TRIES} tries. {problem}")

    def _checked(self, answer: str, asked_at: float, rows: int) -> Path:
        context = self._context
        path = self._named(answer.strip("'\""))  # a file that is dragged into a terminal comes in quotes
        self._latest = path
        if not wait_until_written(path, time.monotonic() + context.timeout):
            raise InstrumentError(f"{path} is still being written.")
        # A file's time comes from a coarse clock, so it can lag by a moment.
        if version_of(path) in self._used or path.stat().st_mtime < asked_at - POLL_S:
            raise InstrumentError(f"{path} was saved before this request, so it shows an earlier signal.")
        self._reader.read(path, rows, str(path))
        self._used.add(version_of(path))
        return path

    def _named(self, name: str) -> Path:
        if not name and self._latest is not None:
            name = str(self._latest)
        unescaped = re.sub(r"\\(.)", r"\1", name)  # as macOS writes a file that is dragged into a terminal
        for path in (Path(os.path.expanduser(name)), self._context.folder / name, Path(unescaped)):
            if os.path.isfile(path):
                return path
        raise InstrumentError(f"There is no file {name!r}.")
