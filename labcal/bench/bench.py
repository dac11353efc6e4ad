"""The open bench: the one place that turns the generator on, and that sees it off again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from labcal.adc.wiring import decode, latency
from labcal.arrays import Codes
from labcal.bench.file import BenchFile
from labcal.bench.link import LinkError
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
        self.before_use: Callable[[], None] = lambda: None  # may raise, to stop between two operations
        self._drivers = drivers
        self._may_be_on = False
        self._on = False
        self._broken: set[Role] = set()

    def has(self, role: Role, method: str = "connect") -> bool:
        return hasattr(self._drivers.get(role), method)

    @contextmanager
    def _driver(self, role: Role) -> Iterator[Any]:
        self.before_use()
        try:
            yield self._drivers[role]
        except Exception as error:  # a user's driver may raise anything
            self._broken.add(role)
            if isinstance(error, LabcalError):
                raise
            raise InstrumentError(f"{self._name(role)}: {type(error).__name__}: {error}") from error

    def _name(self, role: Role) -> str:
        section = self.file.sections[role]
        return f"{role} ({section.driver})" + (f" at {section.resource}" if section.resource else "")

    def connect(self) -> None:
        """Identify every instrument, and make the bench safe before all else."""
        for role in self._drivers:
            with self._driver(role) as driver:
                self.identities[role] = str(driver.connect())
            if role == "generator":
                self._may_be_on = True  # whatever an earlier run or a person left
                self.output_off()

    def mend(self) -> None:
        """After an outage, connect again to the instruments that failed."""
        self.output_off()
        for role in sorted(self._broken - {"thermometer"}):
            self._mend(role)

    def _mend(self, role: Role) -> None:
        if role in self._broken:
            with self._driver(role) as driver:
                identity = str(driver.connect())
            if identity != self.identities.get(role):
                raise InstrumentError(f"{self._name(role)}: it now identifies as {identity!r}.")
            self._broken.discard(role)

    def close(self) -> None:
        """Switch the generator off, whatever else fails."""
        try:
            self.output_off()
        finally:
            for driver in self._drivers.values():
                with suppress(Exception):  # nothing is left to protect
                    driver.close()

    def output_off(self) -> None:
        self._on = False
        if not self._may_be_on:
            return
        try:
            try:
                self._switch_off()
            except LinkError:
                raise  # the link has been reopened already
            except LabcalError:
                self._mend("generator")
                self._switch_off()
        except LabcalError as error:
            raise OutputMayBeOn(f"THE GENERATOR'S OUTPUT MAY STILL BE ON. Switch it off by hand. {error}") from error
        self._may_be_on = False

    def _switch_off(self) -> None:
        with self._driver("generator") as generator:
            generator.set_output(False)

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

    def reselect(self) -> None:
        """Command the present path again, in case a switch that lost power has fallen back to another."""
        switch = self.file.spec.switch
        if switch and switch.paths and self.path:
            self.output_off()
            with self._driver("switch") as driver:
                driver.select(self.path)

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
            reported = np.asarray(dut.acquire(rows))
        return self._decoded(reported, rows)

    def held_pairs(self, pairs: int) -> tuple[Codes, Codes]:
        """Each held sample converted direct, and through the chip's own divider."""
        wanted = pairs + (latency(self.adc) + 1) // 2
        with self._driver("dut") as dut:
            reported = np.asarray(dut.acquire_pairs(wanted))
        codes = self._decoded(reported, 2 * wanted)[: 2 * pairs]
        return np.ascontiguousarray(codes[0::2]), np.ascontiguousarray(codes[1::2])

    def _decoded(self, array: np.ndarray, rows: int) -> Codes:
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
        self._mend("thermometer")
        with self._driver("thermometer") as thermometer:
            reading = thermometer.temperature()
            return float(reading) if reading is not None and np.isfinite(reading) else None


class ImpossibleCodes(InstrumentError):
    """The DUT answered, but with codes that name no level."""
