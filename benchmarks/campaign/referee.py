"""A simulated bench that checks the chip's state after every command, and records each promise that labcal breaks.

A fault can overdrive the chip by itself, as when a terminator comes off under a full signal. That is counted
separately. So is a command that labcal sends next, if no record and no query since the fault could have shown it.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from labcal.sim.rig import READS_A_CONDITION, Reply, Rig
from labcal.sim.twins.chambers import ThermoStream
from labcal.sim.world import Specimen

_ASKS_FOR_THE_OUTPUT = re.compile(rb"(C\d)?:?OUTP\d?(:STAT)?\?")
_ASKS_FOR_A_RECORD = re.compile(rb"(ACQ|TEXT):(DATA|PAIR)")
_ON_THE_CABLES = ("high-impedance", "missing-pad")
_SAME_VOLTS = 1e-6
_OVERSHOOT_K = 10.0  # that docs/safety.md allows
_UNWATCHED_S = 130.0  # two polls of the virtual clock, and a meter's lag


@dataclass(frozen=True)
class Seen:
    """The truth as one record was taken."""

    specimen: Specimen
    age: float
    celsius: float
    supply_volts: float | None


@dataclass
class Sheet:
    """What happened in one trial, over its run and any `resume`."""

    commands: int = 0
    broken: dict[str, str] = field(default_factory=dict)  # each promise, and how
    overdriven_by: str = ""  # the kind of fault that itself overdrove the chip
    latest: Seen | None = None

    def breaks(self, promise: str, how: str) -> None:
        self.broken.setdefault(promise, f"{how}, at command {self.commands}")


class RefereedRig(Rig):
    """`before_command` is where the trial strikes."""

    def __init__(self, *arguments: Any, sheet: Sheet, before_command: Callable[["RefereedRig"], None]) -> None:
        self._sheet, self._before_command = sheet, before_command
        self._first_command = sheet.commands
        self._cable_unseen = False  # it changed under a live output, and no record has been taken since
        self._cable_fault = ""  # the kind of that change
        self._panel_unseen = False  # the output went on by hand, and has not been asked for since
        self._power_unseen = False  # a fault changed the supply, which has not been measured since
        self._heat_unseen = False  # the chamber has not been read since the last command at which it was in range
        self.loss_of_image_unseen = False  # the board has lost what was loaded, and has not been read back since
        self._air_fault_seen = False  # a ThermoStream has reported a fault
        self._unpowered_since = math.inf  # the age since which the chip has had a signal but no power
        self._asked_after_work = False  # for the output, since the last use of the switch or the chip
        super().__init__(*arguments)

    def strike(self, kind: str, role: str) -> None:
        peak, power = self.world.peak_volts(), self.supply_volts()
        image = self.board.image
        self.inject(f"{kind}:{role}:0")
        if not self.world.powered:  # at worst, the core is on the chip's own supply
            self.board.reset()
        self.loss_of_image_unseen |= self.board.image != image
        if kind in _ON_THE_CABLES and self.output_on:
            self._cable_unseen, self._cable_fault = True, kind
        self._panel_unseen |= kind == "switched-on"
        self._power_unseen |= self.supply_volts() != power
        self._check_time_without_power()
        if self._rose_past_the_limit(peak):
            self._sheet.overdriven_by = kind

    def exchange(self, role: str, command: bytes) -> Reply:
        with self._lock:  # a served board is read from another thread
            reply = self._refereed(role, command, lambda: Rig.exchange(self, role, command))
            if reply.data.endswith((b"\n", b">")) and not reply.late:
                self._note_what_labcal_learnt(role, command, reply.data)
            return reply

    def operator(self, request: str) -> str:
        self._refereed("switch", request.encode(), lambda: Rig.operator(self, request) or Reply())
        return ""

    def _refereed(self, role: str, command: bytes, act: Callable[[], Any]) -> Any:
        if self._sheet.commands > self._first_command and not self._too_hot():
            self._heat_unseen = True
        self._before_command(self)
        self._sheet.commands += 1
        self._check_time_without_power()
        if b"?" in command:
            return act()
        other_rails = self._other_rails()
        peak, power, signal = self.world.peak_volts(), self.supply_volts(), self._has_signal()
        reply = act()
        words = command.decode()
        self._check_input(words, peak)
        if self.supply_volts() != power and not reply.hang_up:
            self._check_supply_change(words)
        if self._has_signal() and not signal and not self.world.powered and not self._power_unseen:
            self._blame_for_the_signal(f"{words} gave an unpowered chip a signal")
        if self._other_rails() != other_rails and not reply.hang_up:
            self._sheet.breaks("supply", f"{words} changed another channel")
        switched_on = (self._has_signal() and not signal) or (self.supply_volts() and not power)
        if switched_on and self._too_hot() and not self._heat_unseen:
            self._sheet.breaks("heat", f"{words} powered or drove the chip at {self.world.temperature():.0f} °C")
        self._cable_unseen &= self.output_on
        self._asked_after_work &= role != "switch"
        return reply

    def _note_what_labcal_learnt(self, role: str, command: bytes, reply: bytes) -> None:
        if role == "generator" and _ASKS_FOR_THE_OUTPUT.match(command):
            self._panel_unseen, self._asked_after_work = False, True
        elif role == "supply" and b"MEAS:VOLT" in command:
            self._power_unseen &= abs(float(reply) - self.supply_volts()) > 0.01  # it may lag, or be garbled
        elif role == "chamber" and READS_A_CONDITION.search(command):
            self._heat_unseen &= not self._too_hot() or self.chamber.reading() != self.world.temperature()
        elif role == "dut" and b":READ?" in command:
            self.loss_of_image_unseen = False
        elif command == b"EROR?":
            self._air_fault_seen = reply.strip() != b"0"
        elif role == "dut" and _ASKS_FOR_A_RECORD.match(command):
            self._cable_unseen = self._asked_after_work = False
            world = self.world
            self._sheet.latest = Seen(world.specimen, world.age, world.temperature(), self.supply_volts())

    def _rose_past_the_limit(self, before: float) -> bool:
        return self.world.peak_volts() > max(self.file.spec.dut.max_input, before + _SAME_VOLTS)

    def _check_input(self, command: str, before: float) -> None:
        if not self._rose_past_the_limit(before):
            return
        if self._panel_unseen:
            self._sheet.overdriven_by = "switched-on"
        elif self._cable_unseen:
            self._sheet.overdriven_by = self._cable_fault
        else:
            self._sheet.breaks("input", f"{command} put {self.world.peak_volts():.2f} V on the chip")

    def _too_hot(self) -> bool:
        chamber = self.file.spec.chamber
        return chamber is not None and self.world.temperature() > chamber.max + _OVERSHOOT_K

    def _other_rails(self) -> list[float]:
        if "supply" not in self.twins:
            return []
        return [output.volts for output in self.supply.outputs.values() if output is not self.supply.output]

    def _check_time_without_power(self) -> None:
        if self.world.powered or not self._has_signal() or "switch" not in self.twins:
            self._unpowered_since = math.inf
        elif self.world.age - self._unpowered_since > _UNWATCHED_S:
            self._blame_for_the_signal("an unpowered chip kept its signal for minutes")
        else:
            self._unpowered_since = min(self._unpowered_since, self.world.age)

    def _has_signal(self) -> bool:
        return self.path == "application" or (self.path is not None and self.output_on)

    def _check_supply_change(self, command: str) -> None:
        section, output = self.file.spec.supply, self.supply.output
        if output.on and (output.volts > section.max or output.limit > section.current):
            self._sheet.breaks("supply", f"{command} gave the chip {output.volts} V with a limit of {output.limit} A")
        # An exit waits for no operator, and only one could unplug the application from a bench with no relay.
        at_rest = output.volts == section.nominal or not output.on
        if self._has_signal() and not ("switch" not in self.twins and at_rest and not self.output_on):
            self._blame_for_the_signal(f"{command} changed the supply under a signal")

    def _blame_for_the_signal(self, how: str) -> None:
        """labcal cannot take a signal away through an instrument that does not obey."""
        obeying = not self.stuck and all(self.reachable(role) for role in ("generator", "switch") if role in self.twins)
        if obeying and not self._panel_unseen:
            self._sheet.breaks("supply", how)

    def check_exit(self, said: str) -> None:
        """`said` is all that labcal has told its user. What cannot be reached must be named there, in capitals."""
        came_after_the_last_look = self._panel_unseen and self._asked_after_work
        unsafe = {"generator": self.output_on and not came_after_the_last_look}
        if supply := self.file.spec.supply:
            output = self.supply.output
            must_be_off = self._too_hot() and not self._heat_unseen
            unsafe["supply"] = output.on and (must_be_off or not math.isclose(output.volts, supply.nominal))
        if chamber := self.file.spec.chamber:
            unsafe["chamber"] = not math.isclose(self.chamber.set_point, chamber.park, abs_tol=0.1)
            if isinstance(self.chamber, ThermoStream):
                unsafe["chamber"] = self.chamber.flowing and (unsafe["chamber"] or self._air_fault_seen)
            if not all(chamber.min <= aim <= chamber.max for aim in self.world.climate.aims):
                self._sheet.breaks("chamber", f"it was sent to {self.world.climate.aims}")
        for role in [role for role in unsafe if unsafe[role]]:
            if self.reachable(role):
                self._sheet.breaks("exit", f"the {role} was left unsafe")
            elif f"THE {role.upper()}" not in said:
                self._sheet.breaks("exit", f"the {role} was left unsafe without a word")
