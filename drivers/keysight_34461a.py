"""A Keysight 34461A multimeter with a resistive probe, as a thermometer."""

from labcal.bench import Context

from ._temperature import ScpiThermometer, probe_words


class Keysight34461a(ScpiThermometer):
    models = r"34461A"
    family = "the Keysight 34461A"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.query = f"MEAS:TEMP? {probe_words(context.probe, thermocouples=False)}"
