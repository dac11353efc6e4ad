"""The open bench. Only this module switches the generator on, and it switches it off again at every exit.

The bench never relies on what an instrument was last told, because someone may have used its panel since.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from labcal.arrays import Codes
from labcal.bench.board import Board
from labcal.bench.control import ChamberControl, SupplyControl, WrongConditions
from labcal.bench.drivers import Instruments
from labcal.bench.file import BenchFile
from labcal.bench.link import LinkError
from labcal.bench.roles import ROLES, Role
from labcal.clock import Clock
from labcal.errors import InstrumentError, LabcalError

_log = logging.getLogger("labcal.bench")


class LeftUnsafe(InstrumentError):
    """An instrument could not be brought to its safe state."""


class OutputMayBeOn(LeftUnsafe):
    """The generator could not be switched off."""


class Bench:
    """The instruments of a bench file, used in an order that is safe for the chip.

    All amplitudes are peak volts at the ADC's input, as the bench file's `load` and `loss` predict them.

    Parameters
    ----------
    file : BenchFile
        The bench's description.
    drivers : dict
        The driver of each role, in the order of connecting.
    clock : Clock
        For all waits.

    Attributes
    ----------
    path : str or None
        The switch's position; None while it is unknown.
    on_move : callable
        Gets the new path after each move of the switch.
    on_notice : callable
        Gets the kind (``"warning"`` or ``"alarm"``), the message and the cause of something that the user should know.
    before_use : callable
        Called before each use of an instrument. It may raise, to stop between two operations.
    """

    def __init__(self, file: BenchFile, drivers: dict[Role, Any], clock: Clock) -> None:
        self.file = file
        self.adc = file.adc
        self.clock = clock
        self.path: str | None = None
        self.on_move: Callable[[str], None] = lambda path: None
        self.on_notice: Callable[[str, str, str], None] = lambda kind, message, cause: _log.warning(message)
        self.before_use: Callable[[], None] = lambda: None
        self.instruments = Instruments(file, drivers, lambda: self.before_use())
        self.identities = self.instruments.identities
        self.board = Board(
            self.instruments, file, self._confirm_record, lambda text: self.on_notice("warning", text, "capture")
        )
        self._touched = False
        self._driving = False  # this bench has switched the output on
        self._seen_off = False  # the generator's last answer was that its output is off
        self._absence_told = False
        self._path_to_confirm = False  # a record of the generator's signal was taken since the switch was last read

    def has(self, role: Role) -> bool:
        return role in self.instruments.drivers

    def by_hand(self, role: Role) -> bool:
        """Whether an operator plays this role, so that each use of it is slow."""
        return self.has(role) and self.file.sections[role].driver == "manual"

    @property
    def dut(self) -> Any:
        """The DUT's driver."""
        return self.instruments.drivers["dut"]

    # Opening and closing

    def connect(self, *, wait_for_chamber: bool = True) -> None:
        """Identify every instrument, the generator first, and power the chip. A thermometer may be missing.

        The chip is powered only when the chamber is within its range. Without `wait_for_chamber`, a chamber outside
        it raises at once.
        """
        self._touched = True
        for role in self.instruments.drivers:
            if role == "dut":  # its board may run on the chip's supply
                self._wait_for_chamber(wait_for_chamber)
                if self.file.spec.supply is not None:
                    self.supply.set(self.file.spec.supply.nominal)
            try:
                self.instruments.connect(role)
            except InstrumentError:
                if ROLES[role].essential:
                    raise
            if role == "generator":
                self.confirm_output_off()  # an earlier run or a person may have left it on

    def _wait_for_chamber(self, wait: bool = True) -> None:
        if self.has("chamber"):
            self.chamber.wait_for_range((lambda message: self.on_notice("alarm", message, "chamber")) if wait else None)

    def recover(self) -> None:
        """After an outage: connect every instrument again, with the generator off, the chip powered and its path set.

        Any of them may have restarted and lost its settings without an error.
        """
        self.instruments.connected.clear()
        self._path_to_confirm = False
        self.output_off()
        self._wait_for_chamber()
        if self.has("supply"):
            self.supply.restore()
        self.reselect()

    def prepare_swap(self) -> None:
        """Instead of `connect`, for changing the chip: remove its signal and power, and wait for `park`."""
        self._touched = True
        self.remove_signal()
        if self.has("supply"):
            self.supply.power_down()
        if self.file.spec.chamber is not None:
            self._wait_for_chamber()
            self.chamber.settle(self.file.spec.chamber.park, soak=0.0)

    def close(self) -> None:
        """Leave each instrument safe, the generator first, whatever else fails."""
        failures: list[LabcalError] = []
        try:
            if self._touched:
                failures = [failure for role in self.instruments.drivers if (failure := self._leave_safe(role))]
                if not failures and self.has("generator") and (self.has("supply") or self.has("chamber")):
                    # That took some time, in which someone may have used the generator's panel.
                    failures = [failure] if (failure := self._leave_safe("generator")) else []
        finally:
            self._touched = False
            self.instruments.close()
        if failures:
            for other in failures[1:]:
                failures[0].add_note(str(other))
            raise failures[0]

    def _leave_safe(self, role: Role) -> LabcalError | None:
        """Return the failure, if any. For an instrument that never answered, the run has reported it already."""
        try:
            self._retry_once(lambda: self._make_safe(role))
        except LeftUnsafe as error:
            return error
        except LabcalError as error:
            if role in self.identities:
                unsafe = LeftUnsafe(f"THE {role.upper()} MAY NOT BE IN ITS SAFE STATE. Check it by hand. {error}")
                unsafe.__cause__ = unsafe.__context__ = error
                return unsafe
        return None

    def _make_safe(self, role: Role) -> None:
        if role == "generator":
            self.output_off()
        elif role == "supply":
            self.supply.rest()
        elif role == "chamber":
            self.chamber.park()
        elif make_safe := ROLES[role].make_safe:
            with self.instruments.using(role) as driver:
                make_safe(driver)

    @staticmethod
    def _retry_once(action: Callable[[], None]) -> None:
        """After a failure, try once more on a new connection."""
        try:
            action()
        except (LinkError, LeftUnsafe):
            raise  # these have been retried already
        except LabcalError:
            action()

    # The generator

    def output_off(self) -> None:
        """Switch the generator off. If it does not answer but was off when last asked, only raise an alarm."""
        if "generator" not in self.identities:
            return
        try:
            self.confirm_output_off()
        except OutputMayBeOn:
            raise
        except InstrumentError as error:
            if not self._absence_told:
                self.on_notice("alarm", f"THE GENERATOR CANNOT BE ASKED IF ITS OUTPUT IS STILL OFF. {error}", "output")
            self._absence_told = True

    def confirm_output_off(self) -> None:
        """Switch the generator off, and raise unless it confirms that."""
        if not self.has("generator"):
            return
        self._driving = False
        try:
            self._retry_once(self._switch_off)
        except LabcalError as error:
            if self._seen_off or "generator" not in self.identities:
                raise
            raise OutputMayBeOn(f"THE GENERATOR'S OUTPUT MAY STILL BE ON. Switch it off by hand. {error}") from error

    def _switch_off(self) -> None:
        found_on = False
        with self.instruments.using("generator") as generator:
            if self._seen_off and hasattr(generator, "is_on") and generator.is_on():
                found_on, self._seen_off = True, False
            generator.set_output(False)
        self._seen_off = True
        self._absence_told = False
        if found_on:
            self.on_notice("warning", "Someone had switched the generator's output on. It is off again.", "output")

    def sine(self, frequency: float, amplitude: float) -> None:
        """Drive a sine of `frequency` Hz."""
        with self._drive(amplitude) as (generator, volts):
            generator.set_sine(frequency, volts)

    def dc(self, volts_at_adc: float) -> None:
        """Drive a DC voltage."""
        with self._drive(volts_at_adc) as (generator, volts):
            generator.set_dc(volts)

    @contextmanager
    def _drive(self, amplitude: float) -> Iterator[tuple[Any, float]]:
        section = self.file.spec.generator
        # The sequencer checks this earlier, with a better message. This catches every other caller.
        if section is None or not abs(amplitude) <= self.file.spec.dut.max_input or self.path == "application":
            raise InstrumentError(f"Refusing to drive {amplitude:g} V on the {self.path} path.")
        if not self._driving:
            self.confirm_output_off()  # otherwise the chip would get each intermediate setting
        self._confirm_conditions()
        with self.instruments.using("generator") as generator:
            yield generator, amplitude * section.attenuation
            self._driving, self._seen_off = True, False
            generator.set_output(True)
        self.clock.sleep(section.settle)

    # The switch

    def select(self, path: str) -> None:
        """Move the switch, with the generator off: between two contacts the ADC may lose its termination."""
        if path == "application":
            self._confirm_conditions()
        if self.file.spec.switch is not None and path != self.path:
            self.confirm_output_off()
            self.confirm_path()
            self._move(path)
        elif path == "application" and "generator" in self.instruments.connected:
            self.output_off()  # an idle generator is asked again at every record

    def reselect(self) -> None:
        """Select the current path again, in case the switch lost power and fell back to another."""
        switch = self.file.spec.switch
        if switch is None or switch.paths is None or self.path is None:
            return
        if self.path == "application":  # a move away from the generator is safe even if it does not answer
            self.output_off()
            self._confirm_conditions()
        else:
            self.confirm_output_off()
            self.confirm_path()
        self._move(self.path)

    def confirm_path(self) -> None:
        """Raise if the switch has left its path since the generator's signal was recorded, as after a restart."""
        pending, self._path_to_confirm = self._path_to_confirm, False
        if not pending or self.path is None or not self.has("switch"):
            return
        with self.instruments.using("switch") as switch:
            if hasattr(switch, "is_selected") and not switch.is_selected(self.path):
                raise WrongConditions(
                    f"{self.instruments.name('switch')}: it has left the {self.path} path by itself. Check whether it "
                    "has restarted."
                )

    def _move(self, path: str) -> None:
        assert self.file.spec.switch is not None
        before, self.path, self._path_to_confirm = self.path, None, False
        with self.instruments.using("switch") as switch:
            switch.select(path)
        self.clock.sleep(self.file.spec.switch.settle)
        self.path = path
        if path != before:
            self.on_move(path)

    def remove_signal(self, *, urgent: bool = False) -> None:
        """Switch the generator off, and disconnect the application's signal from the chip.

        If `urgent`, do only what needs no operator, and raise nothing.
        """
        if not urgent:
            self.confirm_output_off()
            self._leave_application_path()
            return
        if self.by_hand("generator") and not self._seen_off:
            self.on_notice("alarm", "SWITCH THE GENERATOR'S OUTPUT OFF NOW.", "output")
            return
        with suppress(LabcalError):
            if not self.by_hand("generator"):
                self.confirm_output_off()
            if not self.by_hand("switch"):
                self._leave_application_path()

    def _leave_application_path(self) -> None:
        switch = self.file.spec.switch
        if switch is not None and switch.has("application") and self.path in ("application", None):
            self._move("scaled")

    # The chip

    def record(self, samples: int) -> Codes:
        return self.board.record(samples)

    def held_pairs(self, pairs: int) -> tuple[Codes, Codes]:
        return self.board.held_pairs(pairs)

    # The chip's environment

    def temperature(self) -> float | None:
        """The thermometer's reading in °C. None without one, or if its probe gives none."""
        if not self.has("thermometer"):
            return None
        with self.instruments.using("thermometer") as thermometer:
            reading = thermometer.temperature()
            if reading is None or not math.isfinite(reading):
                return None
            return float(reading)

    @cached_property
    def chamber(self) -> ChamberControl:
        """Raises `ValueError` if the bench has none."""
        if self.file.spec.chamber is None:
            raise ValueError(f"needs a `chamber` in {self.file.document.source}, or another bench, such as `corners`")
        return ChamberControl(self.instruments, self.file.spec.chamber, self.clock, self._shut_down_chip)

    @cached_property
    def supply(self) -> SupplyControl:
        """Raises `ValueError` if the bench has none."""
        if self.file.spec.supply is None:
            raise ValueError(f"needs a `supply` in {self.file.document.source}, or another bench, such as `corners`")
        return SupplyControl(self.instruments, self.file.spec.supply, self.clock, self.remove_signal)

    def _confirm_conditions(self) -> None:
        """Raise unless the chip may get a signal."""
        if self.has("supply"):
            self.supply.confirm()
        if self.has("chamber"):
            self.chamber.confirm_if_due()

    def _confirm_record(self) -> None:
        """Raise if an instrument failed while a record was taken, so that the chip is not blamed for that record."""
        self._confirm_conditions()
        if not self._driving:
            return
        self._path_to_confirm = True
        with self.instruments.using("generator") as generator:
            if hasattr(generator, "is_on") and not generator.is_on():
                raise WrongConditions(
                    f"{self.instruments.name('generator')}: its output went off during a record. Check whether it has "
                    "restarted, or whether its overload protection has tripped."
                )

    def _shut_down_chip(self) -> None:
        """Remove the signal, and then the power. If that fails, the exit tries again and reports it."""
        self.remove_signal(urgent=True)
        if self.has("supply"):
            with suppress(InstrumentError):
                self.supply.switch_off()
