"""Building a bench file's drivers, without touching an instrument."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from labcal.bench.file import BenchFile, InstrumentSection, SwitchSection
from labcal.bench.link import Link
from labcal.bench.registry import find_driver
from labcal.bench.roles import Context, Role
from labcal.errors import InstrumentError

if TYPE_CHECKING:
    from pyvisa import ResourceManager


def ask_operator(request: str) -> None:
    print(f"{request} Then press Enter. ", end="", file=sys.stderr, flush=True)
    if sys.stdin is None or not sys.stdin.readline():
        raise InstrumentError("The manual switch needs an operator, but standard input has ended.")


def canonical(resource: str) -> str:
    """One spelling for each VISA resource. Raises `ValueError` if it is none."""
    from pyvisa import rname

    return str(rname.to_canonical_name(resource))


def _open_visa(library: str) -> "ResourceManager":
    import pyvisa

    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError) as error:
        reason = str(error).strip().split("\n")[0]
        raise InstrumentError(f"Cannot load the VISA library {library!r}: {reason}. `@py` needs none.") from error


def build_drivers(
    file: BenchFile, manager: Callable[[], "ResourceManager"] | None = None, ask: Callable[[str], None] = ask_operator
) -> dict[Role, Any]:
    manager = cache(manager or partial(_open_visa, file.spec.visa))
    links: dict[str, Link] = {}

    def link(role: Role, section: InstrumentSection) -> Link:
        if section.resource is None:
            raise ValueError("`resource` is required; add it")
        try:
            key = canonical(section.resource)
        except ValueError:
            if file.spec.visa == "@py":
                raise ValueError(
                    f"{section.resource!r} is not a VISA resource, such as TCPIP::127.0.0.1::5025::SOCKET or "
                    "ASRL/dev/ttyUSB0::INSTR"
                ) from None
            key = section.resource  # a vendor's library may know it as an alias
        return links.setdefault(key, Link(f"{role} ({section.driver})", section.resource, section.timeout, manager))

    drivers = {}
    for role, section in file.sections.items():
        try:
            driver = find_driver(section.driver, role, file.path.parent)
        except ValueError as error:
            raise file.document.error((role, "driver"), str(error)) from None
        own = {key: getattr(section, key) for key in ("channel", "load", "probe") if hasattr(section, key)}
        context = Context(
            role,
            section.resource or "",
            section.timeout,
            file.adc,
            partial(link, role, section),
            ask,
            section.baud_rate,
            paths=section.relays if isinstance(section, SwitchSection) else {},
            options=section.options,
            **own,
        )
        try:
            drivers[role] = driver(context)
        except Exception as error:  # a user's driver may raise anything
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            raise file.document.error((role,), f"{kind}{error}") from None
    if file.spec.dut.hold and not hasattr(drivers["dut"], "acquire_pairs"):
        raise file.document.error(("dut", "hold"), "needs a driver with `acquire_pairs`")
    _check_shared_module(file)
    return drivers


def _check_shared_module(file: BenchFile) -> None:
    """A switch unit's temperature scan opens every relay of the module that it measures on."""
    switch, thermometer = file.spec.switch, file.spec.thermometer
    if not (switch and thermometer and thermometer.channel and thermometer.resource == switch.resource):
        return
    slot = str(thermometer.channel)[0]
    if any(channel[0] == slot for relays in switch.relays.values() for channel in relays):
        raise file.document.error(
            ("thermometer", "channel"), f"a reading would open the signal's relays in slot {slot}; use another module"
        )
