"""Instruments that pyvisa-sim cannot express: composite replies, echoes and binary frames."""

import re
from collections.abc import Callable

from labcal.arrays import Codes
from labcal.sim.twins.base import HARDWARE_ERROR, Drive, ErrorQueue, GeneratorTwin, SwitchTwin, Twin, unloaded

MAX_ROWS = 2**24


class ScriptedScpi(Twin):
    identity: str

    def __init__(self) -> None:
        self.errors = ErrorQueue()

    def queue_error(self) -> None:
        self.errors.add(HARDWARE_ERROR)

    def respond(self, command: bytes) -> bytes:
        text = command.decode("ascii", "replace").strip().upper()
        if text in ("*CLS", ""):
            self.errors.entries = [] if text else self.errors.entries
            return b""
        common = {"*IDN?": lambda: self.identity, "*OPC?": lambda: "1", "SYST:ERR?": self.errors.next}
        reply = common[text]().encode() if text in common else self.handle(text)
        return reply and reply + b"\n"

    def handle(self, command: str) -> bytes:
        raise NotImplementedError


class ScpiAdc(ScriptedScpi):
    def __init__(self, serial: str, record: Callable[[int], Codes], pairs: Callable[[int], Codes] | None) -> None:
        super().__init__()
        self.identity = f"labcal,simulated ADC,{re.sub(r'[^ -+.-:<-~-]', '_', serial)},1"
        self._sources = {"DATA": record, "PAIR": pairs}

    def handle(self, command: str) -> bytes:
        match = re.fullmatch(r"ACQ:(DATA|PAIR)\? +(\d{1,12})", command)
        source = match and self._sources[match[1]]
        if match is None or source is None:
            self.errors.add('-113,"Undefined header"')
        elif not 0 < int(match[2]) <= MAX_ROWS:
            self.errors.add('-222,"Data out of range"')
        else:
            data = source(int(match[2])).tobytes()
            return f"#{len(str(len(data)))}{len(data)}".encode() + data
        return b""


class SiglentSdg(ScriptedScpi, GeneratorTwin):
    """Like the real one, it ignores unknown keys and clamps values without a word."""

    identity = "Siglent Technologies,SDG2122X,SIMULATED,2.01.01.35R3B2"

    def __init__(self, channel: int) -> None:
        super().__init__()
        self._prefix = f"C{channel}:"
        self.on, self.load, self.shape = False, float("inf"), "SINE"
        self.numbers = {"FRQ": 1000.0, "AMP": 4.0, "OFST": 0.0}
        self.modes: set[str] = set()

    def handle(self, command: str) -> bytes:
        header, _, argument = command.removeprefix(self._prefix).partition(" ")
        words = argument.split(",")
        if header == "OUTP?":
            load = "HZ" if self.load == float("inf") else f"{self.load:g}"
            return f"{self._prefix}OUTP {'ON' if self.on else 'OFF'},LOAD,{load},PLRT,NOR".encode()
        if header == "BSWV?":
            sine = "" if self.shape == "DC" else f"FRQ,{self.numbers['FRQ']:.10g}HZ,AMP,{self.numbers['AMP']:g}V,"
            return f"{self._prefix}BSWV WVTP,{self.shape},{sine}OFST,{self.numbers['OFST']:g}V".encode()
        if header == "OUTP" and words[0] in ("ON", "OFF"):
            self.on = words.pop(0) == "ON"
        for key, value in zip(words[::2], words[1::2], strict=False):
            number = re.match(r"[-+]?\d*\.?\d+(E[-+]?\d{1,2})?", value)
            if (header, key) == ("OUTP", "LOAD"):
                self.load = max(float(number[0]), 50) if number else float("inf")
            elif (header, key) == ("BSWV", "WVTP"):
                self.shape = value
            elif header == "BSWV" and key in self.numbers and number:
                self.numbers[key] = min(float(number[0]), {"FRQ": 120e6, "AMP": 20, "OFST": 10}[key])
            elif header in ("BTWV", "SWWV", "MDWV") and key == "STATE":
                (self.modes.add if value == "ON" else self.modes.discard)(header)
        return b""

    def drive(self) -> Drive:
        peak, offset = unloaded(self.numbers["AMP"] / 2, self.load), unloaded(self.numbers["OFST"], self.load)
        return Drive(self.on, self.shape[:3], self.numbers["FRQ"], peak, offset, not self.modes)


class Relays(SwitchTwin):
    """A board with no error queue: a fault shows as relays that stop obeying."""

    def __init__(self) -> None:
        self.closed = set()
        self._broken = False

    def queue_error(self) -> None:
        self._broken = True

    def move(self, channel: str, close: bool) -> None:
        if not self._broken:
            (self.closed.add if close else self.closed.discard)(channel)


class MiniCircuitsRc(Relays):
    greeting = b"\n"

    def respond(self, command: bytes) -> bytes:
        text = command.decode("ascii", "replace").strip().upper()
        mask = sum(1 << ord(switch) - ord("A") for switch in self.closed)
        replies = {"MN?": "MN=RC-8SPDT-A18", "SN?": "SN=SIMULATED", "SWPORT?": str(mask)}
        if match := re.fullmatch(r"SET([A-H])=([01])", text):
            self.move(match[1], match[2] == "1")
            return b"1\r\n"
        return f"{replies.get(text, '-99 Unrecognized Command. Model=RC-8SPDT-A18')}\r\n".encode()


class Numato(Relays):
    ending = b"\r"
    serial_only = True

    def respond(self, command: bytes) -> bytes:
        text = command.decode("ascii", "replace").strip()
        answer = "00000008\n\r" if text == "ver" else ""
        if match := re.fullmatch(r"relay (on|off|read) ([0-9A-V])", text):
            channel = str(int(match[2], 32))
            if match[1] == "read":
                answer = "on\n\r" if channel in self.closed else "off\n\r"
            else:
                self.move(channel, match[1] == "on")
        return f"{text}\n\r{answer}>".encode()


class Lcus(Relays):
    serial_only = True

    def commands(self, received: bytearray) -> list[bytes]:
        whole = len(received) // 4 * 4
        frames = [bytes(received[start : start + 4]) for start in range(0, whole, 4)]
        del received[:whole]
        return frames

    def respond(self, command: bytes) -> bytes:
        if command[0] == 0xA0 and sum(command[:3]) % 256 == command[3]:
            self.move(str(command[1]), command[2] == 1)
        return b""
