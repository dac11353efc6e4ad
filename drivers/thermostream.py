"""Temptronic (inTEST) ThermoStream air forcers: the TP04300 and the ATS series.

The head, the air limits and the choice between the air's and the chip's sensor are left to the operator. So is
clearing a fault: the unit keeps reporting it until then, and the driver keeps the air off.
"""

import math

from labcal.bench import LinkedInstrument, ScpiInstrument

# It has three set points. The ambient one serves from 20 to 30 °C.
_HOT, _AMBIENT, _COLD = 0, 1, 2
_AMBIENT_FROM_C, _AMBIENT_TO_C = 20.0, 30.0
_SET_POINT_TOLERANCE_K = 0.06  # it keeps tenths
_INVALID_ABOVE_C = 400.0  # a higher reading means that the sensor gives none
_ERRORS = {
    1: "overheating",
    2: "an open air loop",
    8: "low flow",
    16: "low air pressure",
    32: "an open air sensor",
    16384: "no sensor on the chip",
}


def _set_point_number(celsius: float) -> int:
    if celsius <= _AMBIENT_FROM_C:
        return _COLD
    if celsius < _AMBIENT_TO_C:
        return _AMBIENT
    return _HOT


class ThermoStream(LinkedInstrument):
    def identify(self) -> str:
        self.link.write("%RM")  # remote mode, without which it ignores the serial port
        identity = self.link.query("*IDN?")
        if not any(word in identity.upper() for word in ("TEMPTRONIC", "INTEST", "THERMOSTREAM")):
            raise self.wrong_model(identity, "Temptronic ThermoStreams")
        return identity

    def _number(self, query: str) -> float:
        return ScpiInstrument.parse_number(self.link.query(query), query)

    def _check_errors(self) -> None:
        register = int(self._number("EROR?"))  # the command has this spelling
        if register:
            causes = [cause for bit, cause in _ERRORS.items() if register & bit]
            self.link.write("FLOW 0")
            raise self.link.fault(
                f"it reports {' and '.join(causes) or 'a fault'} (error {register}), so its air was switched off. "
                "Remove the cause, and clear the error on its panel."
            )

    def set_temperature(self, celsius: float) -> None:
        def exchange() -> None:
            # Stop the air first: the selected set point still has its last value, which may be 225 °C.
            self.link.write("FLOW 0")
            self._check_errors()
            if celsius < _AMBIENT_TO_C:
                self.link.write("COOL 1")  # the compressor
            self.link.write(f"SETN {_set_point_number(celsius)}")
            self.link.write(f"SETP {celsius:.1f}")
            found = self._number("SETP?")
            if abs(found - celsius) > _SET_POINT_TOLERANCE_K:
                raise self.link.fault(
                    f"its set point reads back as {found:g} °C after being set to {celsius:g} °C. Is that outside "
                    "its air limits?"
                )
            self.link.write("FLOW 1")
            self._check_errors()

        self.link.attempt(exchange)

    def set_point(self) -> float:
        return self.link.attempt(lambda: self._number("SETP?"))

    def temperature(self) -> float:
        def exchange() -> float:
            self._check_errors()
            reading = self._number("TEMP?")
            if reading > _INVALID_ABOVE_C:
                return math.nan
            return reading

        return self.link.attempt(exchange)
