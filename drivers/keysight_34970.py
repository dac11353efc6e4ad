"""Keysight 34970A and 34972A: as a switch (34905A, 34906A, 34903A and their like) and as a thermometer."""

from labcal.bench import Context, ScpiInstrument

from ._relays import checked_paths, state_word
from ._temperature import ScpiThermometer, probe_words

_RF_MODULES = ("34905A", "34906A")


class _Mainframe(ScpiInstrument):
    models = r"3497[02]A"
    family = "the Keysight 34970A and 34972A"
    baud_rate = 57600

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.link.xon_xoff = True  # the factory setting


class Keysight34970(_Mainframe):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._paths = checked_paths(context, r"[1-3]\d\d", "a slot and two digits, such as 111")
        self._rf_slots: set[str] = set()

    def identify(self) -> str:
        identity = super().identify()
        for slot in sorted({channel[0] for channel, _ in self._paths["direct"]}):
            module = "".join(self.link.query(f"SYST:CTYP? {slot}00").split(",")[1:2]).strip()
            if module in ("0", ""):
                raise self.link.fault(f"slot {slot}00 is empty. Check `paths` in the bench file.")
            if module in _RF_MODULES:
                self._rf_slots.add(slot)
            identity += f"; slot {slot}00: {module}"
        return identity

    def select(self, path: str) -> None:
        def exchange() -> None:
            # An RF bank always connects one channel: opening is an error, and closing another is the way.
            self.send(
                *(
                    f"ROUT:{'CLOS' if closed else 'OPEN'} (@{channel})"
                    for channel, closed in self._paths[path]
                    if closed or channel[0] not in self._rf_slots
                )
            )
            self.number("*OPC?")
            for channel, closed in self._paths[path]:
                if bool(self.number(f"ROUT:CLOS? (@{channel})")) != closed:
                    raise self.link.fault(f"channel {channel} did not switch {state_word(closed)} for the {path} path.")

        self.link.attempt(exchange)


class Keysight34970Thermometer(_Mainframe, ScpiThermometer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if context.channel is None or not 101 <= context.channel <= 399:
            raise ValueError("`channel` must be a slot and two digits, such as 201")
        self.query = f"MEAS:TEMP? {probe_words(context.probe, thermocouples=True)},(@{context.channel})"
