"""The roles that set or measure the chip's environment: the supply, the chamber and the thermometer."""

from typing import Annotated, Any, Protocol, Self, runtime_checkable

from pydantic import BeforeValidator, Field, model_validator

from labcal.bench.roles.base import Instrument, InstrumentRole, InstrumentSection
from labcal.config import units
from labcal.config.model import Count, Duration, Text

# Far below its nominal supply a chip is effectively off, and a signal would power it through its input's diodes.
_DEFAULT_MIN = 0.5  # of `nominal`

_direct_volts = units.Dimension("voltage", "1.8 V", {"V": 1.0, "mV": 1e-3})
_amperes = units.Dimension("current", "300 mA", {"A": 1.0, "mA": 1e-3, "uA": 1e-6})
_Volts = Annotated[float, BeforeValidator(_direct_volts), Field(gt=0)]
Amperes = Annotated[float, BeforeValidator(_amperes), Field(gt=0)]


@runtime_checkable
class Supply(Instrument, Protocol):
    """A power supply's driver, for one channel. It also has `connect` and `close`.

    labcal checks each voltage against the bench file's range, keeps the signal off while it changes, and sets it
    back to `nominal` at every exit. A driver may also have ``is_on()``, so that labcal notices an output that has gone
    off before a slow meter shows it.

    Examples
    --------
    >>> from labcal.bench import Supply
    >>> from labcal_drivers.rigol_dp800 import RigolDp800
    >>> issubclass(RigolDp800, Supply)
    True
    """

    def set_voltage(self, volts: float, current_limit: float) -> None:
        """Set the current limit in amperes, and only then the voltage. Leave the output as it is."""

    def set_output(self, on: bool) -> None:
        """Switch the output, and raise unless the instrument confirms it.

        If you retry after a broken connection, send the settings again first: the supply may have restarted.
        """

    def measure(self) -> tuple[float, float]:
        """The volts and amperes at its terminals."""


class SupplySection(InstrumentSection):
    channel: Annotated[Count, Field(ge=1)] = 1
    nominal: _Volts
    min: _Volts | None = None
    max: _Volts
    current: Amperes
    tolerance: _Volts = 0.03  # setting and reading back each have an error of up to about 10 mV on a bench supply
    settle: Duration = 0.5

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.lowest <= self.nominal <= self.max:
            raise ValueError(f"`nominal`, {self.nominal:g} V, must lie from `min` up to `max`")
        return self

    @property
    def lowest(self) -> float:
        return self.min or _DEFAULT_MIN * self.nominal

    def context_keys(self) -> dict[str, Any]:
        return {"channel": self.channel}


SUPPLY = InstrumentRole("supply", Supply, SupplySection)


_ABSOLUTE_ZERO_C = -273.15

_kelvins = units.Dimension("a temperature difference", "1 K", {"K": 1.0, **units.temperature.units})
_kelvins_per_second = units.Dimension(
    "a rate of heating",
    "3 K/min",
    {f"{unit}/{time}": 1 / seconds for unit in _kelvins.units for time, seconds in (("s", 1), ("min", 60))},
)
Celsius = Annotated[float, BeforeValidator(units.temperature), Field(gt=_ABSOLUTE_ZERO_C)]
Kelvins = Annotated[float, BeforeValidator(_kelvins)]
HeatingRate = Annotated[float, BeforeValidator(_kelvins_per_second), Field(gt=0)]


@runtime_checkable
class Chamber(Instrument, Protocol):
    """A temperature chamber's driver. It also has `connect` and `close`.

    labcal checks each set point against the bench file's range, waits for the reading to settle, and sets the
    chamber to `park` at every exit. A driver may also have ``set_point()``, which reads the active set point in °C, so
    that labcal notices a restart before the temperature shows it.

    Examples
    --------
    >>> from labcal.bench import Chamber
    >>> from labcal_drivers.watlow_f4t import WatlowF4t
    >>> issubclass(WatlowF4t, Chamber)
    True
    """

    def set_temperature(self, celsius: float) -> None:
        """Give it a set point in °C, and raise unless it is accepted. Do not wait for the temperature."""

    def temperature(self) -> float:
        """Its own reading, in °C."""


class ChamberSection(InstrumentSection):
    channel: Annotated[Count, Field(ge=1)] = 1
    min: Celsius
    max: Celsius
    park: Celsius = 25.0
    tolerance: Annotated[Kelvins, Field(gt=0)] = 1.0
    arrive_within: Annotated[Duration, Field(gt=0)] = 7200.0
    rate: HeatingRate = 3 / 60  # K/s; only to estimate a run's duration

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.min <= self.park <= self.max:
            raise ValueError(f"`park`, {self.park:g} °C, must lie from `min` up to `max`")
        return self

    def context_keys(self) -> dict[str, Any]:
        return {"channel": self.channel}


CHAMBER = InstrumentRole("chamber", Chamber, ChamberSection)


@runtime_checkable
class Thermometer(Instrument, Protocol):
    """A thermometer's driver. It also has `connect` and `close`.

    Examples
    --------
    >>> from labcal.bench import Thermometer
    >>> from labcal_drivers.keysight_34461a import Keysight34461a
    >>> issubclass(Keysight34461a, Thermometer)
    True
    """

    def temperature(self) -> float | None:
        """In °C, or None if the probe gives no reading."""


class ThermometerSection(InstrumentSection):
    channel: Count | None = None
    probe: Text = "pt100-4wire"

    def context_keys(self) -> dict[str, Any]:
        return {"channel": self.channel, "probe": self.probe}


THERMOMETER = InstrumentRole("thermometer", Thermometer, ThermometerSection, essential=False)
