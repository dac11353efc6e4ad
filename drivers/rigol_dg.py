"""Rigol DG1000Z and DG4000 waveform generators."""

from labcal.bench import LinkError, SineRange

from ._generator import DcLevels, FunctionGenerator, Wave

_OFFSET_FIELD = 3  # of the reply to APPL?: shape, frequency, amplitude, offset, phase


class _Rigol(FunctionGenerator):
    output_command = ":OUTP{n}"
    load_header = ":OUTP{n}:IMP"
    unit_header = ":SOUR{n}:VOLT:UNIT"
    shape_header = ":SOUR{n}:FUNC"
    frequency_header = ":SOUR{n}:FREQ"
    amplitude_header = ":SOUR{n}:VOLT"
    offset_header = ":SOUR{n}:VOLT:OFFS"
    modes_off = (":SOUR{n}:BURS OFF",)


_SHARED_MODES_OFF = (":COUP OFF", ":SOUR{n}:SWE:STAT OFF", ":SOUR{n}:MOD:STAT OFF", ":OUTP{n}:POL NORM")


class RigolDg4000(_Rigol):
    models = r"DG4\d\d\d"
    family = "the Rigol DG4000"
    range_into_50_ohm = SineRange(lowest_peak=0.0005, highest_peak=5.0, highest_frequency=200e6)

    # Here harmonics are a shape, which choosing a sine ends.
    optional_modes_off = (*_SHARED_MODES_OFF, ":OUTP{n}:NOIS OFF")


class RigolDg1000z(_Rigol, DcLevels):
    models = r"DG10\d\dZ"  # the DG1022 without a Z has another command set
    family = "the Rigol DG1000Z"
    range_into_50_ohm = SineRange(lowest_peak=0.0005, highest_peak=5.0, highest_frequency=60e6)

    optional_modes_off = (
        *_SHARED_MODES_OFF,
        ":SOUR{n}:TRACK OFF",
        ":SOUR{n}:SUM:STAT OFF",
        ":SOUR{n}:HARM:STAT OFF",
        ":OUTP{n}:MODE NORM",  # not gated
    )

    def level_commands(self, wave: Wave) -> list[str]:
        if wave.frequency is None:
            return [f":SOUR{self.channel}:APPL:DC 1,1,{wave.volts:.6f}"]  # the ones are required fillers
        return super().level_commands(wave)

    def dc_level(self) -> float:
        # In DC mode VOLT:OFFS? reads 0 whatever the voltage.
        query = f":SOUR{self.channel}:APPL?"
        fields = self.link.query(query).strip('"').split(",")
        if len(fields) <= _OFFSET_FIELD:
            raise LinkError(f"too few fields in reply to {query}")
        return self.parse_number(fields[_OFFSET_FIELD], query)
