"""Instruments defined in pyvisa-sim, with what its definitions cannot say.

pyvisa-sim matches commands to the letter and knows no side effects. This adds long forms, default nodes,
*RST and *CLS, and each model's quirks. It reads pyvisa-sim's private state, there being no public way.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyvisa_sim.parser import get_devices

from labcal.sim.twins.base import HARDWARE_ERROR, Drive, GeneratorTwin, SwitchTwin, Twin, unloaded

_ERROR_QUERY = b"SYST:ERR?"


_LONG_FORMS = re.findall(
    r"([A-Z]+)([a-z]+)",
    "AMPLitude BURSt CLOSe ERRor FIXed FREQuency FUNCtion IMPedance INFinity MEASure OFFSet OUTPut POWer ROUTe "
    "SHAPe SINusoid SOURce SQUare STATe SWEep SYSTem TEMPerature VOLTage CTYPe",
)
_SHORT = {short + rest.upper(): short for short, rest in _LONG_FORMS}


def _short(word: str) -> str:
    return str(_SHORT.get(word, word))


def _key(header: str, channel: int) -> str:
    """One spelling for all that SCPI allows for a header."""
    nodes = []
    for node in header.strip(":?").split(":"):
        word = node.rstrip("0123456789")
        number = node[len(word) :] or ("1" if _short(word) in ("SOUR", "OUTP") else "")
        nodes.append(_short(word) + ("" if number in ("", str(channel)) else f"#{number}"))
    return ":".join(node for node in nodes if node not in ("SOUR", "STAT", "NEXT"))


class DefinedTwin(Twin):
    def __init__(self, definition: Path, name: str, channel: int = 1) -> None:
        devices = get_devices(definition, False)
        self._device: Any = next(devices[r] for r in devices.list_resources() if devices[r].name == name)
        self._defaults = {key: self.get(key) for key in self._device._properties}
        self._queue: list[bytes] = self._device._error_queues[_ERROR_QUERY]._queue
        known = [query.decode().split(" ")[0] for query in (*self._device._getters, *self._device._dialogues)]
        self._headers = {_key(header, 1): header.rstrip("?") for header in known}
        self._channel = channel

    def get(self, name: str, default: Any = None) -> Any:
        return self._device._properties[name].get_value() if name in self._device._properties else default

    def set(self, name: str, value: object) -> None:
        self._device._properties[name].set_value(value)

    def error(self, entry: str) -> None:
        self._queue.append(entry.encode())

    def queue_error(self) -> None:
        self.error(HARDWARE_ERROR)

    def reset(self) -> None:
        for name, value in self._defaults.items():
            self.set(name, value)

    def respond(self, command: bytes) -> bytes:
        replies = []
        for part in filter(str.strip, command.decode("ascii", "replace").upper().split(";")):
            header, _, argument = part.strip().partition(" ")
            key = _key(header, self._channel)
            header = self._headers.get(key, key) + "?" * header.endswith("?")
            if (reply := self.handle(header, argument.strip())) is not None:
                replies.append(reply)
        del self._queue[20:]
        return f"{';'.join(replies)}\n".encode() if replies else b""

    def handle(self, header: str, argument: str) -> str | None:
        if header == "*RST":
            self.reset()
        elif header == "*CLS":
            self._queue.clear()
        queued = len(self._queue)
        self._device.write(f"{header} {argument}".strip().encode() + b"\n")
        if len(self._queue) > queued and argument and f"{header}?".encode() in self._device._getters:
            self._queue[-1] = b'-222,"Data out of range"'  # pyvisa-sim calls every error an undefined header
        output = self._device._output_buffers
        return str(output.popleft().decode().rstrip("\n")) if output else None


class DefinedGenerator(DefinedTwin, GeneratorTwin):
    def handle(self, header: str, argument: str) -> str | None:
        words = ("OFF", "ON") if self._defaults["output"] == "OFF" else ("0", "1")  # Rigol answers in words
        if header.startswith((":OUTP", "OUTP")) and not header.endswith(("LOAD", "IMP")):
            argument = {"0": words[0], "OFF": words[0], "1": words[1], "ON": words[1]}.get(argument, argument)
        load = self.get("load")
        reply = super().handle(header, "9.9E37" if _short(argument) == "INF" else _short(argument))
        if header != "*RST" and load != self.get("load"):  # the real output stays, so the numbers change
            for name in ("amplitude", "offset"):
                self._device._properties[name]._value = unloaded(self.get(name), load) / unloaded(1, self.get("load"))
        return reply

    def drive(self) -> Drive:
        if (power := self.get("power")) is not None:
            peak = 2 * (0.1 * 10 ** ((power - self.get("power_offset")) / 10)) ** 0.5
            offset = 0.0
        else:
            level = self.get("amplitude")
            volts = {"VPP": level / 2, "VRMS": level * 2**0.5, "DBM": (0.1 * 10 ** (level / 10)) ** 0.5}
            peak, offset = (unloaded(v, self.get("load")) for v in (volts[self.get("unit")], self.get("offset")))
        modes = [self.get(name) for name in self._defaults if name.startswith(("burst", "sweep", "modulation"))]
        steady = all(mode in ("0", "OFF", "CW") for mode in modes)
        return Drive(
            self.get("output") in ("1", "ON"), self.get("shape", "SIN"), self.get("frequency"), peak, offset, steady
        )


class RigolDg1000z(DefinedGenerator):
    def handle(self, header: str, argument: str) -> str | None:
        dc = self.get("shape") == "DC"
        if header == "APPL:DC" and argument.count(",") == 2:
            super().handle(":SOUR1:FUNC", "DC")
            return super().handle(":SOUR1:VOLT:OFFS", argument.split(",")[2])
        if header == "APPL?":
            numbers = ["DEF", "DEF"] if dc else [f"{self.get(name):e}" for name in ("frequency", "amplitude")]
            return f'"{self.get("shape")},{",".join(numbers)},{self.get("offset"):e},DEF"'
        return "0.000000E+00" if dc and header == ":SOUR1:VOLT:OFFS?" else super().handle(header, argument)


class Thermometer(DefinedTwin):
    temperature: Callable[[], float]

    def handle(self, header: str, argument: str) -> str | None:
        if header == "MEAS:TEMP?" and argument:
            self.set("temperature", self.temperature())
            header, _, argument = next(iter(self._device._getters)).decode().partition(" ")
        return super().handle(header, argument)


class RelayDriver(DefinedTwin, SwitchTwin):
    """The 11713: independent relays."""

    def __init__(self, definition: Path, name: str) -> None:
        super().__init__(definition, name)
        self.reset()

    def reset(self) -> None:
        self.closed = set()

    def move(self, channel: str, close: bool) -> None:
        (self.closed.add if close else self.closed.discard)(channel)

    def handle(self, header: str, argument: str) -> str | None:
        if header in ("ROUT:CLOS?", "ROUT:OPEN?") and (channels := re.findall(r"\d+", argument)):
            return ",".join(str(int((channel in self.closed) == ("CLOS" in header))) for channel in channels)
        reply = super().handle(header, argument)
        for name in ("open", "close"):
            for channel in re.findall(r"\d+", str(self.get(name))):
                self.move(channel, name == "close")
            self.set(name, "none")
        return reply


class Mainframe(RelayDriver, Thermometer):
    """The 34970A, with a 34905A in slot 100: each of its two banks always connects exactly one channel."""

    def reset(self) -> None:
        self.closed = {"111", "121"}

    def move(self, channel: str, close: bool) -> None:
        if not re.fullmatch(r"1[12][1-4]|[23](0[1-9]|1\d|20)", channel):
            self.error('+112,"Channel list: channel number out of range"')
        elif channel[0] != "1":
            super().move(channel, close)
        elif close:
            self.closed = {other for other in self.closed if other[:2] != channel[:2]} | {channel}
        else:
            self.error('+305,"Not able to perform requested operation"')
