"""Rohde & Schwarz SMA100B and SMB100A RF generators: sines only, levels in dBm, no load setting."""

import math

from labcal.bench import Context

from ._generator import GeneratorBase, Wave


class RohdeSchwarzSmx(GeneratorBase):
    models = r"SMA100B|SMB100A"
    family = "the Rohde & Schwarz SMA100B and SMB100A"

    output_command = "OUTP:STAT"
    modes_off = ("SOUR:FREQ:MODE CW",)
    # With a level offset left on, the real level would differ from the one that is set and read back.
    optional_modes_off = ("MOD:ALL:STAT 0", "SOUR:PULM:STAT 0", "UNIT:POW DBM", "SOUR:POW:OFFS 0")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if self.channel != 1:
            raise ValueError("this generator has only channel 1")

    def _dbm(self, wave: Wave) -> float:
        """The level is defined into 50 Ω; a higher load gets up to twice the voltage."""
        into_50_ohm = wave.volts * (1 + 50 / self.load) / 2
        return round(10 * math.log10(into_50_ohm**2 / 100 / 1e-3), 2)

    def shape_commands(self, wave: Wave) -> list[str]:
        return [f"SOUR:FREQ {wave.frequency:.15g}"]

    def level_commands(self, wave: Wave) -> list[str]:
        return [f"SOUR:POW {self._dbm(wave):.2f}"]

    def read_back(self, wave: Wave) -> None:
        self.confirm_frequency(self.number("SOUR:FREQ?"), wave.frequency or 0)
        self.confirm("level", self.number("SOUR:POW?"), self._dbm(wave), 0, 0.02)
