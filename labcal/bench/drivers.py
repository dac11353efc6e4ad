"""The drivers of a bench: finding their classes, building them, and connecting them."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from labcal.bench.file import EMBEDDED, BenchFile
from labcal.bench.link import Link
from labcal.bench.port import canonical, instrument_key, with_visa_port
from labcal.bench.roles import ROLES, Role
from labcal.bench.roles.base import Context
from labcal.bench.scpi import check_unchanged
from labcal.clock import Clock, SystemClock
from labcal.config.model import suggestion
from labcal.errors import InstrumentError, LabcalError, describe_user_error

if TYPE_CHECKING:
    from pyvisa import ResourceManager


GROUP = "labcal.drivers"


@cache
def _installed(search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """The installed drivers. Reading every package's metadata is slow, so it is cached for each search path."""
    return {point.name: point for point in entry_points(group=GROUP)}


def find_driver(name: str, role: Role, folder: Path) -> type:
    """The driver class for a role.

    `name` is an entry point of the group `labcal.drivers`, `file.py:Class` (relative to `folder`) or `module:Class`.
    Raises `ValueError`, to which the caller adds the place in the bench file.
    """
    installed = _installed(tuple(sys.path))
    # One instrument may serve two roles, each with its own class.
    point = installed.get(f"{name}-{role}") or installed.get(name)
    if point is None and ":" not in name:
        _installed.cache_clear()  # it may be installed before the next try
        raise ValueError(f"unknown driver {name!r}; {suggestion(name, installed)}")
    try:
        if point is not None:
            driver = point.load()
        else:
            module, _, class_name = name.rpartition(":")
            driver = getattr(import_user_module(module, folder), class_name)
    except Exception as error:  # the user's module may raise anything
        raise ValueError(f"cannot load {name!r}: {describe_user_error(error)}") from error
    protocol = ROLES[role].protocol
    if not isinstance(driver, type) or not issubclass(driver, protocol):
        methods = sorted(method for method in dir(protocol) if not method.startswith("_"))
        raise ValueError(f"{name!r} is not a {role} driver, which is a class with {', '.join(methods)}")
    return driver


def import_user_module(name: str, folder: Path) -> ModuleType:
    """Import the file `name`, relative to `folder` and with or without `.py`. Failing that, import a module."""
    path = folder / f"{name.removesuffix('.py')}.py"
    if not name.endswith(".py") and not path.is_file():
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(f"labcal_user_{path.stem}", path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    sys.path.insert(0, str(path.parent.resolve()))  # for the modules beside it
    try:
        # From the source: cached bytecode misses an edit that keeps the file's size, within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    finally:
        del sys.path[0]
    return module


def ask_operator(request: str) -> str:
    """Show a request on the terminal, and return what the operator types."""
    print(f"{request} Then press Enter. ", end="", file=sys.stderr, flush=True)
    if sys.stdin is None or not (answer := sys.stdin.readline()):
        raise InstrumentError("A manual instrument needs an operator, but standard input has ended.")
    return str(answer).strip()


def _open_visa(library: str) -> "ResourceManager":
    import pyvisa

    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError) as error:
        reason = str(error).strip().split("\n")[0]
        raise InstrumentError(f"Cannot load the VISA library {library!r}: {reason}. `@py` needs none.") from error


class _Links:
    """One link for each instrument, even if it has several roles that spell its resource differently."""

    def __init__(self, file: BenchFile, manager: Callable[[], "ResourceManager"]) -> None:
        self._file = file
        self._manager = cache(manager)
        self._links: dict[str, Link] = {}

    def of(self, role: Role) -> Link:
        section = self._file.sections[role]
        if section.resource is None:
            raise ValueError("`resource` is required; add it")
        resource = section.resource
        if self._file.spec.visa in ("@py", EMBEDDED):  # a vendor's library may know any name as an alias
            try:
                canonical(resource)
            except ValueError:
                raise ValueError(
                    f"{resource!r} is not a VISA resource, such as TCPIP::127.0.0.1::5025::SOCKET or "
                    "ASRL/dev/ttyUSB0::INSTR"
                ) from None
            resource = with_visa_port(resource)
        link = Link(f"{role} ({section.driver})", resource, section.timeout, self._manager)
        return self._links.setdefault(instrument_key(section.resource), link)


def build_drivers(
    file: BenchFile,
    manager: Callable[[], "ResourceManager"] | None = None,
    ask: Callable[[str], str] = ask_operator,
    clock: Clock | None = None,
) -> dict[Role, Any]:
    """Construct the driver of each role. No instrument is touched.

    Parameters
    ----------
    file : BenchFile
        The bench.
    manager : callable, optional
        Opens the VISA library. By default it is the one that the bench file names.
    ask : callable, optional
        Shows the operator a request, and returns the answer.
    clock : Clock, optional
        For the drivers' own waits. By default the computer's.
    """
    links = _Links(file, manager or partial(_open_visa, file.spec.visa))
    drivers = {}
    for role, section in file.sections.items():
        driver = driver_class(file, role)
        timeout = section.timeout
        if "timeout" not in section.model_fields_set:
            timeout = getattr(driver, "usual_timeout_s", timeout)
        context = Context(
            role=role,
            resource=section.resource or "",
            timeout=timeout,
            adc=file.adc,
            link=partial(links.of, role),
            ask=ask,
            baud_rate=_baud_rate(file, role),
            options=section.options,
            sleep=(clock or SystemClock()).sleep,
            folder=file.path.parent.resolve(),
            **section.context_keys(),
        )
        try:
            drivers[role] = driver(context)
        except ValueError as error:  # a driver's way to refuse a setting
            raise file.document.error((role,), str(error)) from error
        except Exception as error:  # a user's driver may raise anything
            raise file.document.error((role,), describe_user_error(error)) from error
    if file.spec.dut.hold and not getattr(drivers["dut"], "acquire_pairs", None):
        raise file.document.error(
            ("dut", "hold"), "needs a driver with `acquire_pairs`, or the driver's option `pairs`"
        )
    _check_shared_module(file)
    return drivers


def driver_class(file: BenchFile, role: Role) -> type:
    try:
        return find_driver(file.sections[role].driver, role, file.path.parent)
    except ValueError as error:
        raise file.document.error((role, "driver"), str(error)) from error


def sharing_roles(file: BenchFile, role: Role) -> list[Role]:
    """All roles that use the same instrument as `role`, including `role` itself."""
    keys = {name: instrument_key(section.resource) for name, section in file.sections.items() if section.resource}
    if role not in keys:
        return [role]
    return [name for name, key in keys.items() if key == keys[role]]


def _baud_rate(file: BenchFile, role: Role) -> int | None:
    """A port has one baud rate, and any of the roles on that port may give it."""
    rates = {file.sections[name].baud_rate for name in sharing_roles(file, role)} - {None}
    if len(rates) > 1:
        raise file.document.error((role, "baud_rate"), "differs from that of another instrument on the same port")
    return next(iter(rates), None)


def _check_shared_module(file: BenchFile) -> None:
    """A switch unit's temperature scan opens every relay of the module that it measures on."""
    switch, thermometer = file.spec.switch, file.spec.thermometer
    if not (switch and thermometer and thermometer.channel and "switch" in sharing_roles(file, "thermometer")):
        return
    slot = str(thermometer.channel)[0]
    signal_slots = {channel[0] for relays in switch.relays.values() for channel in relays}
    if slot in signal_slots:
        raise file.document.error(
            ("thermometer", "channel"), f"a reading would open the signal's relays in slot {slot}; use another module"
        )


class Instruments:
    """The drivers in use. It connects them, names them in errors, and connects one again after a failure.

    `before_use` is called before each use of a driver, and may raise.
    """

    def __init__(self, file: BenchFile, drivers: dict[Role, Any], before_use: Callable[[], None]) -> None:
        self.drivers = drivers
        self.identities: dict[Role, str] = {}  # of those that have answered at least once
        self.connected: set[Role] = set()  # those whose last use succeeded
        self._sections = file.sections
        self._before_use = before_use

    def name(self, role: Role) -> str:
        section = self._sections[role]
        if section.resource:
            return f"{role} ({section.driver}) at {section.resource}"
        return f"{role} ({section.driver})"

    @contextmanager
    def using(self, role: Role) -> Iterator[Any]:
        """Yield the driver, after connecting it if necessary. Any exception from it becomes a `LabcalError`."""
        self.connect(role)
        with self._guarded(role) as driver:
            yield driver

    def connect(self, role: Role) -> None:
        """Connect and identify an instrument, unless it is connected already."""
        if role in self.connected:
            return
        with self._guarded(role) as driver:
            identity = str(driver.connect())
        check_unchanged(role, self.name(role), self.identities.setdefault(role, identity), identity)
        self.connected.add(role)

    def close(self) -> None:
        self.connected.clear()
        for driver in self.drivers.values():
            with suppress(Exception):  # the bench has been made safe already
                driver.close()

    @contextmanager
    def _guarded(self, role: Role) -> Iterator[Any]:
        self._before_use()
        try:
            yield self.drivers[role]
        except BaseException as error:
            self.connected.discard(role)  # even Ctrl-C may have interrupted an exchange
            if isinstance(error, LabcalError) or not isinstance(error, Exception):
                raise
            raise InstrumentError(f"{self.name(role)}: {describe_user_error(error)}") from error
