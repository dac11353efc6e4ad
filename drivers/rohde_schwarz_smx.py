"""Rohde & Schwarz SMA100B and SMB100A RF generators: sines only, power in dBm, no load setting."""

import math

from labcal.bench import Context, SineRange

from ._generator import SOURCE_OHMS, GeneratorBase, Wave, share_of_source

_MILLIWATT = 1e-3
_LEVEL_TOLERANCE_DB = 0.02  # it keeps two decimals


class RohdeSchwarzSmx(GeneratorBase):
    models = r"SMA100B|SMB100A"
    family = "the Rohde & Schwarz SMA100B and SMB100A"
    range_into_50_ohm = SineRange(lowest_frequency=8e3)  # the rest depends on its options

    output_command = "OUTP:STAT"
    modes_off = ("SOUR:FREQ:MODE CW",)
    # Its power limit, POW:LIM, is left as it is.
    optional_modes_off = (
        "SOUR:POW:MODE CW",
        "MOD:ALL:STAT 0",
        "SOUR:PULM:STAT 0",
        "UNIT:POW DBM",
        "OUTP:AMOD AUTO",
        # With any of these left on, the real signal would differ from the one that is set and read back.
        "SOUR:POW:OFFS 0",
        "SOUR:CORR:STAT 0",
        "SOUR:FREQ:OFFS 0",
        "SOUR:FREQ:MULT 1",
    )

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if self.channel != 1:
            raise ValueError("this generator has only channel 1")

    def _dbm(self, wave: Wave) -> float:
        """The power is defined into 50 Ω; a higher load gets up to twice the voltage."""
        peak_into_50_ohm = wave.volts * share_of_source(SOURCE_OHMS) / share_of_source(self.load)
        watts = peak_into_50_ohm**2 / 2 / SOURCE_OHMS
        return round(10 * math.log10(watts / _MILLIWATT), 2)

    def shape_commands(self, wave: Wave) -> list[str]:
        return [f"SOUR:FREQ {wave.frequency:.15g}"]

    def level_commands(self, wave: Wave) -> list[str]:
        return [f"SOUR:POW {self._dbm(wave):.2f}"]

    def read_back(self, wave: Wave) -> None:
        self.confirm_frequency(self.number("SOUR:FREQ?"), wave.frequency or 0)
        self.confirm("power", self.number("SOUR:POW?"), self._dbm(wave), 0, _LEVEL_TOLERANCE_DB)
