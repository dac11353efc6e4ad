"""Chambers with a Watlow F4T controller, over its SCPI socket.

`channel` is the control loop. With `options: {cascade: true}` it is a cascade loop, whose outer loop measures the part.
The chamber's maker wires its power to an event output, so switch the chamber itself on at its panel.
"""

import math

from labcal.bench import Context, LinkedInstrument, LinkError, ScpiInstrument

_LOOPS = 4
_SET_POINT_TOLERANCE_K = 0.06  # it may keep the set point in °F, to a tenth
_BETWEEN_READ_BACKS_S = 0.2
_READ_BACK_TIMEOUTS = 5  # a new set point must show within this many times the link's timeout
_ERROR_QUERY_TRIES = 2


class WatlowF4t(LinkedInstrument):
    """It has no error queue, so only reading back shows that a command was accepted."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        number = context.channel or 1
        if number > _LOOPS:
            raise ValueError(f"`channel` must be a control loop from 1 to {_LOOPS}")
        cascade = str(context.options.get("cascade", "false")).lower()
        if cascade in ("true", "yes", "on"):
            self._loop = f":SOURCE:CASCADE{number}"
            self._input = f"{self._loop}:OUTER"
        elif cascade in ("false", "no", "off"):
            self._loop = self._input = f":SOURCE:CLOOP{number}"
        else:
            raise ValueError("the option `cascade` must be true or false")
        self._sleep = context.sleep
        self._read_backs = math.ceil(_READ_BACK_TIMEOUTS * context.timeout / _BETWEEN_READ_BACKS_S)
        self._error_query_tries: float = _ERROR_QUERY_TRIES

    def identify(self) -> str:
        identity = self.link.query("*IDN?").replace('"', "")
        if ",F4T" not in identity:
            raise self.wrong_model(identity, "the Watlow F4T")
        return identity

    def _use_celsius(self) -> None:
        """The unit on the network is a separate setting from the unit on the panel."""
        if self.link.query(":UNIT:TEMPERATURE?") == "C":
            return
        self.link.write(":UNIT:TEMPERATURE C")
        if (unit := self.link.query(":UNIT:TEMPERATURE?")) != "C":
            raise self.link.fault(f"its unit reads back as {unit[:20]!r} after being set to C.")

    def _number(self, query: str) -> float:
        return ScpiInstrument.parse_number(self.link.query(query), query)

    def set_temperature(self, celsius: float) -> None:
        def exchange() -> None:
            self._use_celsius()
            self.link.write(f"{self._loop}:SPOINT {celsius:.2f}")
            self._confirm_set_point(celsius)

        self.link.attempt(exchange)

    def _confirm_set_point(self, celsius: float) -> None:
        """`SPOINT?` gives the active set point. With ramping on, that only moves towards the one that was written."""
        previous_distance = 0.0
        for _ in range(self._read_backs):
            active = self._number(f"{self._loop}:SPOINT?")
            distance = abs(active - celsius)
            if distance <= _SET_POINT_TOLERANCE_K or distance < previous_distance:
                return
            previous_distance = distance
            self._sleep(_BETWEEN_READ_BACKS_S)
        raise self.link.fault(
            f"its set point reads back as {active:g} °C after being set to {celsius:g} °C, and does not move towards "
            "it. Is a profile running, is that outside the controller's range, or does it need `cascade: true` in "
            "`options`? For a very slow ramp, raise `timeout`."
        )

    def set_point(self) -> float:
        def exchange() -> float:
            self._use_celsius()
            return self._number(f"{self._loop}:SPOINT?")

        return self.link.attempt(exchange)

    def temperature(self) -> float:
        def exchange() -> float:
            self._use_celsius()
            self._check_input()
            return self._number(f"{self._input}:PVALUE?")

        return self.link.attempt(exchange)

    def _check_input(self) -> None:
        """With a broken sensor, the process value may still be a plausible number.

        Older firmware lacks this query and ignores it. A controller that never answers it is not asked again.
        """
        if not self._error_query_tries:
            return
        try:
            reply = self.link.query(f"{self._input}:ERROR?")
        except LinkError:
            self._error_query_tries -= 1
            raise
        self._error_query_tries = math.inf
        if reply.strip('"').upper() != "NONE":
            raise self.link.fault(f"its control loop reports an input error ({reply[:40]!r}). Check its sensor.")
