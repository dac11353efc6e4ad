"""What every generator driver does, in the one safe order."""

from dataclasses import dataclass
from typing import ClassVar

from labcal.bench import Context, LinkError, ScpiInstrument

_COMMAND_ERRORS = range(-199, -99)


@dataclass(frozen=True)
class Wave:
    frequency: float | None  # None for DC
    volts: float  # a sine's peak, or the DC level


class GeneratorBase(ScpiInstrument):
    """A subclass gives its commands, in which {n} is the channel, and reads its settings back."""

    output_command: ClassVar[str]  # followed by ON or OFF, or by a question mark
    modes_off: ClassVar[tuple[str, ...]]
    # Modes that a model may lack, or whose command no manual confirmed. An unknown header is forgiven here:
    # had such a mode been on, the check that the record is one steady sine would fail.
    optional_modes_off: ClassVar[tuple[str, ...]] = ()

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.channel, self.load = context.channel or 1, context.load
        self._wave: Wave | None = None
        self._prepared = False

    def shape_commands(self, wave: Wave) -> list[str]:
        """The load first, since it rescales every voltage; then unit, shape and frequency."""
        raise NotImplementedError

    def level_commands(self, wave: Wave) -> list[str]:
        raise NotImplementedError

    def read_back(self, wave: Wave) -> None:
        raise NotImplementedError

    def output_is_on(self) -> bool:
        return self.link.query(f"{self.output_command.format(n=self.channel)}?").upper() not in ("0", "+0", "OFF")

    def identify(self) -> str:
        self._prepared = False  # it may have been switched off and on
        return super().identify()

    def set_sine(self, frequency: float, peak: float) -> None:
        self.link.attempt(lambda: self._apply(Wave(frequency, peak)))

    def _apply(self, wave: Wave) -> None:
        if not self._prepared or self._wave is None or wave.frequency != self._wave.frequency:
            self._prepared = False
            if self.optional_modes_off:
                self.send(*(c.format(n=self.channel) for c in self.optional_modes_off), tolerate=_COMMAND_ERRORS)
            self.send(*(c.format(n=self.channel) for c in self.modes_off), *self.shape_commands(wave))
        self.send(*self.level_commands(wave))
        self.read_back(wave)
        self._wave, self._prepared = wave, True

    def set_output(self, on: bool) -> None:
        def exchange() -> None:
            if on:
                if self._wave is None:
                    raise self.link.fault("refusing to switch on before a level is set.")
                if not self._prepared:  # the link was reopened since: never switch on with unknown settings
                    self._apply(self._wave)
                self.send(f"{self.output_command.format(n=self.channel)} ON")
            else:  # here the state that is read back is all that matters, whatever the queue holds
                self.link.write(f"{self.output_command.format(n=self.channel)} OFF")
                self._prepared = False  # someone may turn a knob before the next use
            if self.output_is_on() != on:
                raise self.link.fault(f"its output did not switch {'on' if on else 'off'}.")

        try:
            self.link.attempt(exchange)
        except LinkError:
            if self.identity and not on:
                self.link.send_blind(f"{self.output_command.format(n=self.channel)} OFF")
            raise

    def confirm_frequency(self, found: float, wanted: float) -> None:
        self.confirm("frequency", found, wanted, 2e-6)  # replies may have only seven digits

    def confirm_volts(self, what: str, found: float, wanted: float) -> None:
        self.confirm(what, found, wanted, 0.005, 0.001)

    def confirm_shape(self, found: str, wave: Wave) -> None:
        if not found.upper().startswith("DC" if wave.frequency is None else "SIN"):
            raise self.link.fault(f"its waveform reads back as {found!r}.")

    def confirm_load(self, found: float) -> None:
        self.confirm("load", float("inf") if found > 1e6 else found, self.load, 0.001, 0.5)


class FunctionGenerator(GeneratorBase):
    """The usual SCPI tree. Each header below takes a value, or a question mark."""

    load_header: ClassVar[str]
    unit_header: ClassVar[str]
    shape_header: ClassVar[str]
    frequency_header: ClassVar[str]
    amplitude_header: ClassVar[str]
    offset_header: ClassVar[str]

    def _set(self, header: str, value: str | float) -> str:
        return f"{header.format(n=self.channel)} {value if isinstance(value, str) else format(value, '.15g')}"

    def _get(self, header: str) -> float:
        return self.number(f"{header.format(n=self.channel)}?")

    def shape_commands(self, wave: Wave) -> list[str]:
        load = self._set(self.load_header, "INF" if self.load == float("inf") else round(self.load))
        if wave.frequency is None:
            return [load, self._set(self.shape_header, "DC")]
        return [
            load,
            self._set(self.unit_header, "VPP"),
            self._set(self.shape_header, "SIN"),
            self._set(self.offset_header, 0),
            self._set(self.frequency_header, wave.frequency),
        ]

    def level_commands(self, wave: Wave) -> list[str]:
        if wave.frequency is None:
            return [self._set(self.offset_header, round(wave.volts, 6))]
        return [self._set(self.amplitude_header, round(2 * wave.volts, 6))]

    def read_back(self, wave: Wave) -> None:
        self.confirm_load(self._get(self.load_header))  # float() also reads Rigol's INFINITY
        self.confirm_shape(self.link.query(f"{self.shape_header.format(n=self.channel)}?"), wave)
        if wave.frequency is None:
            self.confirm_volts("DC level", self.dc_level(), wave.volts)
            return
        self.confirm_frequency(self._get(self.frequency_header), wave.frequency)
        self.confirm_volts("amplitude", self._get(self.amplitude_header), 2 * wave.volts)
        self.confirm_volts("offset", self._get(self.offset_header), 0)

    def dc_level(self) -> float:
        return self._get(self.offset_header)


class DcLevels(GeneratorBase):
    """For the generators whose DC commands are confirmed."""

    def set_dc(self, volts: float) -> None:
        self.link.attempt(lambda: self._apply(Wave(None, volts)))
