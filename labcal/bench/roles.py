"""What a driver of each role must do, and what it is given.

A driver's constructor takes a `Context`, touches no hardware, and raises `ValueError` for settings that it
cannot use. So a whole bench is checked before any instrument is opened.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from labcal.adc.description import Adc
from labcal.bench.link import Link

Role = Literal["generator", "switch", "dut", "thermometer"]
Relays = Mapping[str, bool]  # channel: closed


@dataclass(frozen=True)
class Context:
    """One instrument's part of the bench file. Keys of other roles keep their defaults."""

    role: Role
    resource: str
    timeout: float  # s
    adc: Adc
    link: Callable[[], Link]  # not yet open; instruments with one resource share it
    ask: Callable[[str], None]  # shows the operator a request, and returns when it is done
    baud_rate: int | None = None
    channel: int | None = None
    load: float = 50.0  # Ω that the generator drives; infinite for a high impedance
    paths: Mapping[str, Relays] = field(default_factory=dict)  # each gives the state of every relay in use
    probe: str = "pt100-4wire"
    options: Mapping[str, object] = field(default_factory=dict)  # as written: text, lists and mappings


@runtime_checkable
class Instrument(Protocol):
    def connect(self) -> str:
        """Open the instrument, check its model, and return its identity. Called again after an outage."""

    def close(self) -> None: ...


@runtime_checkable
class Generator(Instrument, Protocol):
    """Voltages are across the declared load. One that can give DC levels also has `set_dc(volts)`."""

    def set_sine(self, frequency: float, peak: float) -> None: ...

    def set_output(self, on: bool) -> None: ...


@runtime_checkable
class Switch(Instrument, Protocol):
    def select(self, path: str) -> None: ...


@runtime_checkable
class Dut(Instrument, Protocol):
    """A chip with its own sample-and-hold also has `acquire_pairs(n)`: 2n rows, direct then scaled."""

    def acquire(self, samples: int) -> ArrayLike:
        """One row per consecutive sample, one column per stage, as the chip reports them."""


@runtime_checkable
class Thermometer(Instrument, Protocol):
    def temperature(self) -> float | None:
        """In °C, or None if the probe gives no reading."""


ROLES: dict[Role, type] = {"generator": Generator, "switch": Switch, "dut": Dut, "thermometer": Thermometer}
