"""Tektronix AFG3000 and AFG31000 function generators."""

from ._generator import FunctionGenerator


class TektronixAfg(FunctionGenerator):
    models = r"AFG3\d{3,4}[BC]?"
    family = "the Tektronix AFG3000 and AFG31000"

    output_command = "OUTP{n}:STAT"
    load_header = "OUTP{n}:IMP"
    unit_header = "SOUR{n}:VOLT:UNIT"
    shape_header = "SOUR{n}:FUNC:SHAP"
    frequency_header = "SOUR{n}:FREQ:FIX"
    amplitude_header = "SOUR{n}:VOLT:AMPL"
    offset_header = "SOUR{n}:VOLT:OFFS"
    modes_off = ("SOUR{n}:BURS:STAT OFF",)
    optional_modes_off = (
        "SOUR{n}:FREQ:MODE CW",
        *(f"SOUR{{n}}:{mode}:STAT OFF" for mode in ("AM", "FM", "PM", "FSK")),
    )
