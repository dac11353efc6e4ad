"""Keysight (Agilent) 33500B and 33600A waveform generators."""

from ._generator import DcLevels, FunctionGenerator


class Keysight33500(FunctionGenerator, DcLevels):
    models = r"33[56]\d\d[AB]"
    family = "the Keysight 33500B and 33600A"

    # Never APPL: it also switches the output on.
    output_command = "OUTP{n}"
    load_header = "OUTP{n}:LOAD"
    unit_header = "SOUR{n}:VOLT:UNIT"
    shape_header = "SOUR{n}:FUNC"
    frequency_header = "SOUR{n}:FREQ"
    amplitude_header = "SOUR{n}:VOLT"
    offset_header = "SOUR{n}:VOLT:OFFS"
    modes_off = ("SOUR{n}:BURS:STAT OFF",)
    optional_modes_off = tuple(f"SOUR{{n}}:{mode}:STAT OFF" for mode in ("SWE", "AM", "FM", "PM", "FSK", "BPSK", "SUM"))
