"""Siglent SDG2000X waveform generators, which have a syntax of their own."""

import math
import re

from labcal.bench import Context, LinkError, SineRange

from ._generator import SOURCE_OHMS, DcLevels, Wave

_FALSE_ALARM = -108  # valid commands can raise it


class SiglentSdg2000x(DcLevels):
    models = r"SDG2\d\d\dX"
    family = "the Siglent SDG2000X"
    range_into_50_ohm = SineRange(lowest_peak=0.0005, highest_peak=5.0, highest_frequency=120e6)

    output_command = "C{n}:OUTP"
    modes_off = ("C{n}:BTWV STATE,OFF",)
    optional_modes_off = (
        "COUP TRACE,OFF",
        "COUP FCOUP,OFF",
        "COUP ACOUP,OFF",
        "C{n}:CMBN OFF",  # adds the other channel, even while that one's output is off
        "C{n}:NOISE_ADD STATE,OFF",
        "C{n}:SWWV STATE,OFF",
        "C{n}:MDWV STATE,OFF",
        "C{n}:OUTP PLRT,NOR",
    )

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._has_queue: bool | None = None
        if self.load < SOURCE_OHMS:
            raise ValueError("`load` must be at least 50 ohm for this generator")

    def errors(self) -> list[tuple[int, str]]:
        """The error queue is undocumented. If the first query of it goes unanswered, reading back must do."""
        if self._has_queue is False:
            return []
        try:
            found = super().errors()
        except LinkError:
            if self._has_queue is None:
                self._has_queue = False
            raise
        self._has_queue = True
        return [(number, text) for number, text in found if number != _FALSE_ALARM]

    def shape_commands(self, wave: Wave) -> list[str]:
        channel = f"C{self.channel}"
        ohms = "HZ" if self.load == math.inf else round(self.load)
        load = f"{channel}:OUTP LOAD,{ohms}"
        if wave.frequency is None:
            return [load, f"{channel}:BSWV WVTP,DC"]
        sine = f"{channel}:BSWV WVTP,SINE,FRQ,{wave.frequency:.15g},OFST,0"
        return [load, sine, f"{channel}:HARM HARMSTATE,OFF"]  # it accepts this only while it gives a sine

    def level_commands(self, wave: Wave) -> list[str]:
        if wave.frequency is None:
            return [f"C{self.channel}:BSWV OFST,{wave.volts:.6f}"]
        return [f"C{self.channel}:BSWV AMP,{2 * wave.volts:.6f}"]

    def _fields(self, header: str) -> list[str]:
        query = f"C{self.channel}:{header}?"
        reply = self.link.query(query)
        echo, _, fields = reply.partition(" ")
        if not echo.startswith(f"C{self.channel}:"):
            raise LinkError(f"{reply[:40]!r} is not a valid reply to {query}")
        return [field.strip() for field in fields.split(",")]

    @staticmethod
    def _after(fields: list[str], key: str) -> str:
        """The keys and their order vary with the shape and the firmware."""
        if key not in fields[:-1]:
            return ""
        return fields[fields.index(key) + 1]

    def _quantity(self, fields: list[str], key: str) -> float:
        without_unit = re.sub(r"(HZ|V)$", "", self._after(fields, key), flags=re.IGNORECASE)
        return self.parse_number(without_unit, key)

    def _load_setting(self) -> float:
        fields = self._fields("OUTP")
        if self._after(fields, "LOAD") == "HZ":  # here it means a high impedance
            return math.inf
        return self._quantity(fields, "LOAD")

    def output_is_on(self) -> bool:
        return self._fields("OUTP")[0] != "OFF"

    def read_back(self, wave: Wave) -> None:
        self.confirm_load(self._load_setting(), self.load)
        if self._fields("CMBN")[0] != "OFF":  # it rejects commands without an error
            raise self.link.fault("it still adds its other channel to the output. Turn Wave Combine off on its panel.")
        fields = self._fields("BSWV")
        self.confirm_shape(self._after(fields, "WVTP"), wave)
        if wave.frequency is None:
            self.confirm_volts("DC voltage", self._quantity(fields, "OFST"), wave.volts)
            return
        self.confirm_volts("offset", self._quantity(fields, "OFST"), 0)
        self.confirm_frequency(self._quantity(fields, "FRQ"), wave.frequency)
        self.confirm_volts("amplitude", self._quantity(fields, "AMP"), 2 * wave.volts)
