"""What the thermometer drivers share."""

from labcal.bench import ScpiInstrument

_RESISTIVE = {"pt100-4wire": "FRTD,85", "pt100-2wire": "RTD,85", "thermistor-5k": "THER,5000"}
_THERMOCOUPLES = {f"thermocouple-{kind.lower()}": f"TC,{kind}" for kind in "JKT"}


def probe_words(probe: str, *, thermocouples: bool) -> str:
    known = _RESISTIVE | (_THERMOCOUPLES if thermocouples else {})
    if probe.lower() not in known:
        raise ValueError(f"`probe` must be one of {', '.join(known)}")
    return known[probe.lower()]


class ScpiThermometer(ScpiInstrument):
    query: str

    def temperature(self) -> float | None:
        def exchange() -> float | None:
            reading = self.number(self.query)
            self.send()
            return reading if abs(reading) < 1e6 else None  # an open probe reads ±9.9e37, a valid float

        return self.link.attempt(exchange)
