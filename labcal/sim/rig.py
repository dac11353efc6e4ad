"""A simulated bench: one twin for each instrument of a bench file, wired as that file says."""

import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from labcal.bench.file import BenchFile
from labcal.bench.registry import find_driver
from labcal.bench.roles import Role
from labcal.clock import Clock
from labcal.errors import InputError
from labcal.sim.faults import Fault
from labcal.sim.settings import simulation_of
from labcal.sim.twins import defined, scripted
from labcal.sim.twins.base import Drive, GeneratorTwin, SwitchTwin, Twin
from labcal.sim.world import World


@dataclass(frozen=True)
class Reply:
    data: bytes = b""
    late: bool = False
    hang_up: bool = False


class Rig:
    """Besides serving commands, it keeps watch: `highest_volts` and `moves` are what a test would ask."""

    def __init__(self, file: BenchFile, clock: Clock, born: float) -> None:
        self.file = file
        truth = simulation_of(file)
        self.world = World(file, truth, clock, born, self.drive, lambda: self.path)
        self.twins: dict[Role, Twin] = {}
        for role in file.sections:
            if twin := self._make_twin(role):
                self.twins[role] = twin
        self.highest_volts = 0.0
        self.moves = 0
        self.on_while_application = False
        self.unplugged: set[Role] = set()
        self.log: list[tuple[Role, bytes]] | None = None  # set it to a list to record the commands
        self._cable: str | None = None  # where the operator put it
        self._stuck = False
        self.path = self._wired_path()
        self._faults: list[Fault] = []
        self._lock = threading.RLock()
        for fault in truth.faults:
            try:
                self.inject(fault)
            except InputError as error:
                raise file.document.error(("simulation", "faults"), str(error)) from None

    def _make_twin(self, role: Role) -> Twin | None:
        spec, section = self.file.spec, self.file.sections[role]
        name, channel = section.driver, spec.generator.channel if spec.generator else 1
        if role == "dut":  # whatever its driver, a simulated chip speaks scpi-adc
            return scripted.ScpiAdc(
                spec.dut.serial, self.world.record, self.world.held_pairs if spec.dut.hold else None
            )
        if name == "manual":
            return None
        try:
            driver = find_driver(name, role, self.file.path.parent)
        except ValueError as error:
            raise self.file.document.error((role, "driver"), str(error)) from None
        definition = Path(inspect.getfile(driver)).with_suffix(".yaml")
        makers: dict[str, Callable[[], Twin]] = {
            "siglent-sdg2000x": lambda: scripted.SiglentSdg(channel),
            "rigol-dg1000z": lambda: defined.RigolDg1000z(definition, name, channel),
            "keysight-34970": lambda: defined.Mainframe(definition, name),
            "keysight-34970-thermometer": lambda: defined.Mainframe(definition, "keysight-34970"),
            "keysight-11713": lambda: defined.RelayDriver(definition, name),
            "keysight-34461a": lambda: defined.Thermometer(definition, name),
            "minicircuits-rc": scripted.MiniCircuitsRc,
            "numato": scripted.Numato,
            "lcus-1": scripted.Lcus,
        }
        if role == "thermometer" and spec.switch and section.resource == spec.switch.resource:
            twin = self.twins["switch"]
        elif name in makers:
            twin = makers[name]()
        elif role == "generator" and driver.__module__.startswith("labcal_drivers."):
            twin = defined.DefinedGenerator(definition, name, channel)
        else:
            raise self.file.document.error((role, "driver"), f"there is no simulated instrument for {name!r}")
        if isinstance(twin, defined.Thermometer):
            twin.temperature = self.world.temperature
        return twin

    def drive(self) -> Drive | None:
        twin = self.twins.get("generator")
        return twin.drive() if isinstance(twin, GeneratorTwin) else None

    @property
    def output_on(self) -> bool:
        drive = self.drive()
        return drive is not None and drive.on

    def _wired_path(self) -> str | None:
        switch, twin = self.file.spec.switch, self.twins.get("switch")
        if switch is None:
            return "direct" if self.output_on else "application"
        if not isinstance(twin, SwitchTwin):
            return self._cable
        for name, relays in switch.relays.items():
            if all((channel in twin.closed) == closed for channel, closed in relays.items()):
                return name
        return None

    def operator(self, request: str) -> None:
        """Plays the person whom the `manual` switch asks."""
        with self._lock:
            self._cable = next(path for path in ("direct", "scaled", "application") if f"{path} path" in request)
            self._watch()

    def inject(self, fault: str) -> None:
        """`KIND[:ROLE][:N]`, where N counts the instrument's commands from now."""
        parsed = Fault.parse(fault)
        if parsed.role not in self.file.sections:
            raise InputError(f"The fault {fault!r} needs a {parsed.role}, and this bench has none.")
        with self._lock:
            self._faults.append(parsed)

    def exchange(self, role: Role, command: bytes) -> Reply:
        with self._lock:
            twin = self.twins[role]
            self._faults = [
                replace(f, after=f.after - 1) if self.twins.get(f.role) is twin else f for f in self._faults
            ]
            if self._strike(twin, "unplugged"):
                self.unplugged.add(role)
            if role in self.unplugged or self._strike(twin, "dropped-connection"):
                return Reply(hang_up=True)
            if self._strike(twin, "instrument-error"):
                twin.queue_error()
            if self._strike(twin, "high-impedance"):
                self.world.input_ohms = float("inf")
            self._stuck |= self._strike(twin, "stuck-relay")
            if self.log is not None:
                self.log.append((role, command))
            data = twin.respond(command)
            if any(b"?" not in part for part in command.split(b";")):
                self._watch()
            # Of a DUT's replies it is the record that takes time, and so can be late.
            slow = data.startswith(b"#") if role == "dut" else bool(data)
            return Reply(data, late=slow and self._strike(twin, "late-reply"))

    def _strike(self, twin: Twin, kind: str) -> bool:
        due = [f for f in self._faults if f.kind == kind and f.after < 0 and self.twins.get(f.role) is twin]
        if due:
            self._faults.remove(due[0])
        return bool(due)

    def _watch(self) -> None:
        path = self._wired_path()
        if path != self.path and not (self._stuck and self.path is not None):
            self.path = path
            self.moves += path is not None
        if self.output_on:
            self.highest_volts = max(self.highest_volts, self.world.peak_volts())
            self.on_while_application |= self.path == "application"
