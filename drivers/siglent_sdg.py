"""Siglent SDG2000X waveform generators, which have a syntax of their own."""

import re

from labcal.bench import Context, LinkError

from ._generator import DcLevels, Wave

_FALSE_ALARM = -108  # valid commands can raise it


class SiglentSdg2000x(DcLevels):
    models = r"SDG2\d\d\dX"
    family = "the Siglent SDG2000X"

    output_command = "C{n}:OUTP"
    modes_off = ("C{n}:BTWV STATE,OFF",)
    optional_modes_off = ("C{n}:SWWV STATE,OFF", "C{n}:MDWV STATE,OFF")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._has_queue: bool | None = None
        if self.load < 50:
            raise ValueError("`load` must be at least 50 ohm for this generator")

    def errors(self) -> list[tuple[int, str]]:
        """The error queue is undocumented. If the first query of it goes unanswered, reading back must do."""
        if self._has_queue is False:
            return []
        try:
            found = super().errors()
        except LinkError:
            self._has_queue = self._has_queue or False
            raise
        self._has_queue = True
        return [error for error in found if error[0] != _FALSE_ALARM]

    def shape_commands(self, wave: Wave) -> list[str]:
        load = f"C{self.channel}:OUTP LOAD,{'HZ' if self.load == float('inf') else round(self.load)}"
        if wave.frequency is None:
            return [load, f"C{self.channel}:BSWV WVTP,DC"]
        return [load, f"C{self.channel}:BSWV WVTP,SINE,FRQ,{wave.frequency:.15g},OFST,0"]

    def level_commands(self, wave: Wave) -> list[str]:
        setting = f"OFST,{wave.volts:.6f}" if wave.frequency is None else f"AMP,{2 * wave.volts:.6f}"
        return [f"C{self.channel}:BSWV {setting}"]

    def _fields(self, header: str) -> list[str]:
        query = f"C{self.channel}:{header}?"
        echo, _, fields = (reply := self.link.query(query)).partition(" ")
        if not echo.startswith(f"C{self.channel}:"):
            raise LinkError(f"{reply[:40]!r} is no reply to {query}")
        return [field.strip() for field in fields.split(",")]

    @staticmethod
    def _after(fields: list[str], key: str) -> str:
        """The keys and their order vary with the shape and the firmware."""
        return fields[fields.index(key) + 1] if key in fields[:-1] else ""

    def _quantity(self, fields: list[str], key: str) -> float:
        return self.parse_number(re.sub(r"(HZ|V)$", "", self._after(fields, key), flags=re.IGNORECASE), key)

    def output_is_on(self) -> bool:
        return self._fields("OUTP")[0] != "OFF"

    def read_back(self, wave: Wave) -> None:
        output, fields = self._fields("OUTP"), self._fields("BSWV")
        self.confirm_load(float("inf") if self._after(output, "LOAD") == "HZ" else self._quantity(output, "LOAD"))
        self.confirm_shape(self._after(fields, "WVTP"), wave)
        self.confirm_volts("offset", self._quantity(fields, "OFST"), wave.volts if wave.frequency is None else 0)
        if wave.frequency is not None:
            self.confirm_frequency(self._quantity(fields, "FRQ"), wave.frequency)
            self.confirm_volts("amplitude", self._quantity(fields, "AMP"), 2 * wave.volts)
