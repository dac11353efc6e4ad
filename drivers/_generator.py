"""The base classes of the generator drivers. They send the settings in an order that is safe for the chip."""

import math
from dataclasses import dataclass
from typing import ClassVar

from labcal.bench import Context, LinkError, ScpiInstrument, SineRange

SOURCE_OHMS = 50.0
_HARDWARE_MISSING = -241  # such as a second channel
_NO_SUCH_MODE = (*range(-199, -99), _HARDWARE_MISSING)  # SCPI's command errors
_HIGH_IMPEDANCE_OHMS = 1e6  # it reads back as 9.9E37
_FREQUENCY_TOLERANCE = 2e-6  # replies may have only seven digits
_VOLTAGE_TOLERANCE = 0.005  # voltages are kept to three or four digits,
_VOLTAGE_RESOLUTION_V = 0.001  # and to no better than this


@dataclass(frozen=True)
class Wave:
    frequency: float | None  # None for DC
    volts: float  # a sine's peak, or the DC voltage


def share_of_source(load: float) -> float:
    """How much of a generator's unloaded voltage a load gets: half for 50 Ω, all for a high impedance."""
    return 1 / (1 + SOURCE_OHMS / load)


class GeneratorBase(ScpiInstrument):
    """A subclass gives its commands, in which {n} is the channel, and reads its settings back."""

    output_command: ClassVar[str]  # followed by ON or OFF, or by a question mark
    modes_off: ClassVar[tuple[str, ...]]
    # Other modes that change the output and that an earlier user may have left on. A model may lack any of them, so
    # an "undefined header" error is ignored.
    optional_modes_off: ClassVar[tuple[str, ...]] = ()
    # The widest that any model of the family gives, into 50 Ω.
    range_into_50_ohm: ClassVar[SineRange] = SineRange()

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.channel = context.channel or 1
        self.load = context.load
        self._wave: Wave | None = None
        self._prepared = False
        self._meant_on = False

    def shape_commands(self, wave: Wave) -> list[str]:
        """The load first, since it rescales every voltage; then unit, shape and frequency."""
        raise NotImplementedError

    def level_commands(self, wave: Wave) -> list[str]:
        raise NotImplementedError

    def read_back(self, wave: Wave) -> None:
        raise NotImplementedError

    def output_is_on(self) -> bool:
        return self.state(self.for_channel(self.output_command) + "?")

    def for_channel(self, command: str) -> str:
        return command.format(n=self.channel)

    def identify(self) -> str:
        self._prepared = False  # it may have been switched off and on
        return super().identify()

    def model_range(self) -> SineRange:
        """Into 50 Ω. A subclass may narrow it once `model` is known."""
        return self.range_into_50_ohm

    def sine_range(self) -> SineRange:
        limits = self.model_range()
        scale = share_of_source(self.load) / share_of_source(SOURCE_OHMS)
        return SineRange(
            scale * limits.lowest_peak, scale * limits.highest_peak, limits.lowest_frequency, limits.highest_frequency
        )

    def is_on(self) -> bool:
        def exchange() -> bool:
            on = self.output_is_on()
            if on and self._meant_on and self._wave is not None and not self._prepared:
                self.read_back(self._wave)  # the link was reopened, and a restart may have restored another signal
            return on

        return self.link.attempt(exchange)

    def set_sine(self, frequency: float, peak: float) -> None:
        self.link.attempt(lambda: self._apply(Wave(frequency, peak)))

    def set_output(self, on: bool) -> None:
        self._meant_on = False
        if on:
            self.link.attempt(self._switch_on)
            self._meant_on = True
            return
        try:
            self.link.attempt(self._switch_off)
        except LinkError:
            if self.identity:
                self.link.send_blind(self._output("OFF"))
            raise

    def _output(self, state: str) -> str:
        return f"{self.for_channel(self.output_command)} {state}"

    def _apply(self, wave: Wave) -> None:
        before = self._wave
        if self._prepared and before is not None and wave.frequency == before.frequency:
            self._prepared = False
            self.read_back(
                before
            )  # with the load or the unit changed on the panel, the next amplitude would be too high
            self._set_amplitude(wave)
            return
        self._prepare(wave)
        if self._meant_on:
            self._switch_on()

    def _prepare(self, wave: Wave) -> None:
        """Send all settings with the output off, because the states in between could overdrive the chip."""
        self._switch_off()
        if self.optional_modes_off:
            self.send(*map(self.for_channel, self.optional_modes_off), tolerate=_NO_SUCH_MODE)
        self.send(*map(self.for_channel, self.modes_off), *self.shape_commands(wave))
        self._set_amplitude(wave)

    def _set_amplitude(self, wave: Wave) -> None:
        self.send(*self.level_commands(wave))
        self.read_back(wave)
        self._wave = wave
        self._prepared = True

    def _switch_on(self) -> None:
        if self._wave is None:
            raise self.link.fault("refusing to switch on before an amplitude is set.")
        if not self._prepared:  # the link was reopened since: never switch on with unknown settings
            self._prepare(self._wave)
        self.send(self._output("ON"))
        if not self.output_is_on():
            raise self.link.fault("its output did not switch on.")

    def _switch_off(self) -> None:
        """Only the state that is read back counts here. The error queue is ignored."""
        self._prepared = False  # someone may turn a knob before the next use
        self.link.write(self._output("OFF"))
        if self.output_is_on():
            raise self.link.fault("its output did not switch off.")

    def confirm_frequency(self, found: float, wanted: float) -> None:
        self.confirm("frequency", found, wanted, _FREQUENCY_TOLERANCE)

    def confirm_volts(self, what: str, found: float, wanted: float) -> None:
        self.confirm(what, found, wanted, _VOLTAGE_TOLERANCE, _VOLTAGE_RESOLUTION_V)

    def confirm_shape(self, found: str, wave: Wave) -> None:
        wanted = "DC" if wave.frequency is None else "SIN"
        if not found.upper().startswith(wanted):
            raise self.link.fault(f"its waveform reads back as {found!r}.")

    def confirm_load(self, found: float, wanted: float) -> None:
        self.confirm("load", load_ohms(found), wanted, relative=0.001, absolute=0.5)  # it is sent in whole ohms


def load_ohms(reply: float) -> float:
    if reply > _HIGH_IMPEDANCE_OHMS:
        return math.inf
    return reply


class FunctionGenerator(GeneratorBase):
    """The usual SCPI tree. Each header below takes a value, or a question mark."""

    load_header: ClassVar[str]
    unit_header: ClassVar[str]
    shape_header: ClassVar[str]
    frequency_header: ClassVar[str]
    amplitude_header: ClassVar[str]
    offset_header: ClassVar[str]

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.load_setting = self.load  # differs only where the instrument's own setting must stay

    def setting(self, header: str, value: str | float) -> str:
        if not isinstance(value, str):
            value = format(value, ".15g")
        return f"{self.for_channel(header)} {value}"

    def reading(self, header: str) -> float:
        return self.number(f"{self.for_channel(header)}?")

    def displayed(self, volts: float) -> float:
        """The number that puts `volts` across the real load."""
        return round(volts * share_of_source(self.load_setting) / share_of_source(self.load), 6)

    def load_commands(self) -> list[str]:
        if self.load == math.inf:
            return [self.setting(self.load_header, "INF")]
        return [self.setting(self.load_header, round(self.load))]

    def shape_commands(self, wave: Wave) -> list[str]:
        load = self.load_commands()
        if wave.frequency is None:
            return [*load, self.setting(self.shape_header, "DC")]
        return [
            *load,
            self.setting(self.unit_header, "VPP"),
            self.setting(self.shape_header, "SIN"),
            *self.level_commands(wave),  # an earlier, larger amplitude may not fit the next two settings
            self.setting(self.offset_header, 0),
            self.setting(self.frequency_header, wave.frequency),
        ]

    def level_commands(self, wave: Wave) -> list[str]:
        if wave.frequency is None:
            return [self.setting(self.offset_header, self.displayed(wave.volts))]
        return [self.setting(self.amplitude_header, self.displayed(2 * wave.volts))]

    def read_back(self, wave: Wave) -> None:
        self.confirm_load(self.reading(self.load_header), self.load_setting)  # float() also reads Rigol's INFINITY
        self.confirm_shape(self.link.query(f"{self.for_channel(self.shape_header)}?"), wave)
        if wave.frequency is None:
            self.confirm_volts("DC voltage", self.dc_level(), self.displayed(wave.volts))
            return
        self.confirm_frequency(self.reading(self.frequency_header), wave.frequency)
        self.confirm_volts("amplitude", self.reading(self.amplitude_header), self.displayed(2 * wave.volts))
        self.confirm_volts("offset", self.reading(self.offset_header), 0)

    def dc_level(self) -> float:
        return self.reading(self.offset_header)


class DcLevels(GeneratorBase):
    """For the generators whose DC commands are confirmed."""

    def set_dc(self, volts: float) -> None:
        self.link.attempt(lambda: self._apply(Wave(None, volts)))
