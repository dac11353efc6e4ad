"""Rigol DG1000Z and DG4000 waveform generators."""

from ._generator import DcLevels, FunctionGenerator, Wave


class _Rigol(FunctionGenerator):
    output_command = ":OUTP{n}"
    load_header = ":OUTP{n}:IMP"
    unit_header = ":SOUR{n}:VOLT:UNIT"
    shape_header = ":SOUR{n}:FUNC"
    frequency_header = ":SOUR{n}:FREQ"
    amplitude_header = ":SOUR{n}:VOLT"
    offset_header = ":SOUR{n}:VOLT:OFFS"
    modes_off = (":SOUR{n}:BURS OFF",)
    optional_modes_off = (":SOUR{n}:SWE:STAT OFF", ":SOUR{n}:MOD:STAT OFF")


class RigolDg4000(_Rigol):
    models = r"DG4\d\d\d"
    family = "the Rigol DG4000"


class RigolDg1000z(_Rigol, DcLevels):
    models = r"DG10\d\dZ"  # the DG1022 without a Z has another command set
    family = "the Rigol DG1000Z"

    def level_commands(self, wave: Wave) -> list[str]:
        if wave.frequency is None:
            return [f":SOUR{self.channel}:APPL:DC 1,1,{wave.volts:.6f}"]  # the ones are required fillers
        return super().level_commands(wave)

    def dc_level(self) -> float:
        # In DC mode VOLT:OFFS? reads 0 whatever the level.
        query = f":SOUR{self.channel}:APPL?"
        return self.parse_number("".join(self.link.query(query).strip('"').split(",")[3:4]), query)
