"""The open bench: the one place that turns the generator on, and that sees it off again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from labcal.adc.wiring import decode, latency
from labcal.arrays import Codes
from labcal.bench.file import BenchFile
from labcal.bench.roles import Role
from labcal.clock import Clock
from labcal.errors import InputError, InstrumentError, LabcalError


class OutputMayBeOn(InstrumentError):
    """The generator could not be switched off."""


class Bench:
    """Levels are peak volts at the ADC's input, by the bench file's own figures."""

    def __init__(self, file: BenchFile, drivers: dict[Role, Any], clock: Clock) -> None:
        self.file, self.adc, self.clock = file, file.adc, clock
        self.identities: dict[str, str] = {}
        self.path: str | None = None
        self.on_move: Callable[[str], None] = lambda path: None
        self._drivers = drivers
        self._may_be_on = False
        self._on = False

    def has(self, role: Role, method: str = "connect") -> bool:
        return hasattr(self._drivers.get(role), method)

    @contextmanager
    def _driver(self, role: Role) -> Iterator[Any]:
        try:
            yield self._drivers[role]
        except LabcalError:
            raise
        except Exception as error:  # a user's driver may raise anything
            raise InstrumentError(f"{self._name(role)}: {type(error).__name__}: {error}") from error

    def _name(self, role: Role) -> str:
        section = self.file.sections[role]
        return f"{role} ({section.driver})" + (f" at {section.resource}" if section.resource else "")

    def connect(self, *, thermometer: bool = True) -> None:
        """Identify every instrument, and make the bench safe before all else. Also mends an outage."""
        self.path = None
        for role in self._drivers:
            if role != "thermometer" or thermometer:
                with self._driver(role) as driver:
                    self.identities[role] = str(driver.connect())
            if role == "generator":
                self._may_be_on = True  # whatever an earlier run or a person left
                self.output_off()

    def close(self) -> None:
        """Switch the generator off, whatever else fails."""
        try:
            self.output_off()
        except LabcalError as error:
            raise OutputMayBeOn(f"THE GENERATOR'S OUTPUT MAY STILL BE ON. Switch it off by hand. {error}") from error
        finally:
            for driver in self._drivers.values():
                with suppress(Exception):  # nothing is left to protect
                    driver.close()

    def output_off(self) -> None:
        self._on = False
        if self._may_be_on:
            with self._driver("generator") as generator:
                generator.set_output(False)
            self._may_be_on = False

    def select(self, path: str) -> None:
        """Move the switch with the generator off: between contacts the ADC may lose its termination."""
        if path == self.path or self.file.spec.switch is None:
            return
        self.output_off()
        self.path = None
        with self._driver("switch") as switch:
            switch.select(path)
        self.clock.sleep(self.file.spec.switch.settle)
        self.path = path
        self.on_move(path)

    def sine(self, frequency: float, level: float) -> None:
        with self._driving(level) as (generator, volts):
            generator.set_sine(frequency, volts)

    def dc(self, level: float) -> None:
        with self._driving(level) as (generator, volts):
            generator.set_dc(volts)

    @contextmanager
    def _driving(self, level: float) -> Iterator[tuple[Any, float]]:
        section = self.file.spec.generator
        # The last line of defence: the sequencer's own checks come first, and explain more.
        if section is None or not abs(level) <= self.file.spec.dut.max_input or self.path == "application":
            raise InstrumentError(f"Refusing to drive {level:g} V on the {self.path} path.")
        with self._driver("generator") as generator:
            yield generator, level * 10 ** (section.loss / 20)
            if not self._on:
                self._may_be_on = True
                generator.set_output(True)
                self._on = True
        self.clock.sleep(section.settle)

    def record(self, samples: int) -> Codes:
        rows = samples + latency(self.adc)
        with self._driver("dut") as dut:
            return self._decoded(dut.acquire(rows), rows)

    def held_pairs(self, pairs: int) -> tuple[Codes, Codes]:
        """Each held sample converted direct, and through the chip's own divider."""
        wanted = pairs + (latency(self.adc) + 1) // 2
        with self._driver("dut") as dut:
            codes = self._decoded(dut.acquire_pairs(wanted), 2 * wanted)[: 2 * pairs]
        return np.ascontiguousarray(codes[0::2]), np.ascontiguousarray(codes[1::2])

    def _decoded(self, reported: object, rows: int) -> Codes:
        array = np.asarray(reported)
        if array.shape != (rows, len(self.adc.stages)):
            raise InstrumentError(
                f"{self._name('dut')}: it gave shape {array.shape} for {rows} rows of {len(self.adc.stages)} stages."
            )
        try:
            return decode(self.adc, array, f"{self._name('dut')}: its record")
        except InputError as error:
            raise ImpossibleCodes(str(error)) from None

    def temperature(self) -> float | None:
        if "thermometer" not in self._drivers:
            return None
        with self._driver("thermometer") as thermometer:
            reading = thermometer.temperature()
            return float(reading) if reading is not None and np.isfinite(reading) else None


class ImpossibleCodes(InstrumentError):
    """The DUT answered, but with codes that name no level."""
