"""The capture board in use: its records as stage codes, and loading a calibration into it."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.wiring import latency
from labcal.analysis.layout import LayoutError
from labcal.arrays import Codes
from labcal.bench.drivers import Instruments
from labcal.bench.file import BenchFile
from labcal.captures.decoding import WrongLayout
from labcal.captures.options import CaptureOptions
from labcal.captures.reader import Capture, DecodedCodes, StageCapture, read_stages, read_start
from labcal.captures.text.header import HeaderOrSample
from labcal.errors import InputError, InstrumentError
from labcal.hec.calibration import Calibration

_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*)(?: (\w*\d(?:,?\w)*))?")  # with its value, if it has one
_MOST_WARNINGS = 5  # about how records were read; a long run could otherwise log one for each


class ImpossibleCodes(InstrumentError):
    """The board answered, but its record cannot be read as stage codes."""


class RecordReader:
    """Decodes what one board's driver returns.

    A board writes all its records in the same way, so what one record shows settles what a later one leaves open.
    """

    def __init__(self, adc: Adc, options: CaptureOptions) -> None:
        self._adc, self._options = adc, options
        self._has_read = False

    def read(self, reported: Capture, rows: int, name: str) -> tuple[Codes, tuple[str, ...]]:
        """The stage codes of the first `rows` rows, and the warnings about them. Messages call the record `name`.

        Raises `InstrumentError`, or `LayoutError` if the ADC file is at fault.
        """

        def reworded(message: str) -> str:
            """A temporary file's name is of no use, and the reader names its options as the command line does."""
            if isinstance(reported, str | Path):
                message = message.replace(str(reported), name)
            message, keys = _FLAG.subn(_as_key, message)
            return f"{message} In the bench file, such keys go under the DUT's `capture`." if keys else message

        samples = rows - latency(self._adc)
        try:
            found = self._read(reported, self._options, rows, name)
            codes = np.array(found.codes[:samples])  # a copy, since a driver may use its buffer again
        except WrongLayout as error:
            raise LayoutError(reworded(str(error))) from None
        except InputError as error:
            raise ImpossibleCodes(reworded(str(error))) from None
        if len(codes) < samples:
            raise InstrumentError(
                f"{name} has only {len(codes) + latency(self._adc):,} of the {rows:,} samples that were asked for. "
                "If that is the board's record length, declare it as `depth`."
            )
        self._has_read = True
        if found.has_hex_words:  # the words of a DC input may have no letter
            self._options = replace(self._options, radix="hex")
        return codes, tuple(map(reworded, found.warnings))

    def _read(self, reported: Capture, options: CaptureOptions, rows: int, name: str) -> StageCapture:
        try:
            return read_stages(reported, self._adc, options, name=name, from_board=True)
        except HeaderOrSample as doubt:
            if not self._has_read:
                raise
            return self._read(reported, replace(options, skip=doubt.lines_above), rows, name)  # earlier ones had none
        except WrongLayout:
            raise
        except InputError:
            if not isinstance(reported, DecodedCodes):
                with suppress(InputError):  # perhaps only the surplus rows are at fault
                    start = read_start(reported, self._adc, options, rows, name)
                    if len(start.codes) + latency(self._adc) >= rows:
                        return start
            raise


def _as_key(flag: re.Match[str]) -> str:
    key, value = flag[1].replace("-", "_"), flag[2]
    if value and "," in value:
        value = f"[{value}]"
    return f"`{key}: {value}`" if value else f"`{key}`"


class Board:
    """The DUT's driver, with the bench file's `depth` and `capture` applied.

    Parameters
    ----------
    instruments : Instruments
        The bench's drivers.
    file : BenchFile
        Describes the board and its ADC.
    confirm_power : callable
        Called after each record. It raises if the chip's supply has failed, which makes the record worthless.
    warn : callable
        Gets the reader's warnings, each only once.

    Attributes
    ----------
    latest : array or None
        What `record` returned last.
    """

    def __init__(
        self, instruments: Instruments, file: BenchFile, confirm_power: Callable[[], None], warn: Callable[[str], None]
    ) -> None:
        self._instruments, self._confirm_power = instruments, confirm_power
        self.latest: Codes | None = None
        self._warn = warn
        self._warnings: set[str] = set()
        self._adc, self._section = file.adc, file.spec.dut
        self._reader = RecordReader(file.adc, file.spec.dut.capture)

    def longest_record(self, *, held: bool = False) -> int | None:
        """The most samples, or sample-and-hold pairs, that one record gives. None if there is no limit.

        For an interleaved chip it is a whole number of turns through the channels.
        """
        if self._section.depth is None:
            return None
        samples = self._section.depth - latency(self._adc)
        if held:
            samples //= 2
        return samples - samples % self._adc.channels

    def record(self, samples: int) -> Codes:
        """Consecutive samples, with a row for each sample and a column for each stage."""
        with self._instruments.using("dut") as dut:
            reported = dut.acquire(samples + latency(self._adc))
        self.latest = self._decoded(reported, samples + latency(self._adc))
        return self.latest

    def held_pairs(self, pairs: int) -> tuple[Codes, Codes]:
        """Each sample converted twice by the chip: directly, and through its own divider."""
        with self._instruments.using("dut") as dut:
            reported = dut.acquire_pairs(pairs + (latency(self._adc) + 1) // 2)
        codes = self._decoded(reported, 2 * pairs + latency(self._adc))
        return np.ascontiguousarray(codes[0::2]), np.ascontiguousarray(codes[1::2])

    def _decoded(self, reported: Capture, rows: int) -> Codes:
        self._confirm_power()
        name = self._instruments.name("dut")
        try:
            codes, warnings = self._reader.read(reported, rows, "its record")
        except InstrumentError as error:
            output = getattr(self._instruments.drivers["dut"], "last_output", "")
            raise type(error)(f"{name}: {error}" + (f' Its output was: "{output}".' if output else "")) from None
        except LayoutError as error:
            raise LayoutError(f"{name}: {error}") from None
        for warning in warnings:
            if len(self._warnings) < _MOST_WARNINGS and warning not in self._warnings:
                self._warnings.add(warning)
                self._warn(f"{name}: {warning}")
        return codes

    @property
    def can_load(self) -> bool:
        return getattr(self._instruments.drivers["dut"], "load", None) is not None

    @property
    def can_read_back(self) -> bool:
        return getattr(self._instruments.drivers["dut"], "holds", None) is not None

    def load(self, calibration: Calibration) -> None:
        """Send a calibration to the board, and read it back if the driver can."""
        with self._instruments.using("dut") as dut:
            dut.load(calibration)
        if self.can_read_back and not self.holds(calibration):
            raise InstrumentError(
                f"{self._instruments.name('dut')}: the calibration that it reads back is not the one that was loaded. "
                "Check that the DUT's `options` are those with which its core was made, and that it is not adapting."
            )

    def holds(self, calibration: Calibration) -> bool:
        """Whether the board says that this calibration is in force. Only for a driver that `can_read_back`."""
        with self._instruments.using("dut") as dut:
            return bool(dut.holds(calibration))
