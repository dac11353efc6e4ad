"""What the simulated bench needs from each instrument."""

from dataclasses import dataclass

_LONGEST_COMMAND = 65_536


class Twin:
    ending = b"\n"
    greeting = b""
    serial_only = False

    def commands(self, received: bytearray) -> list[bytes]:
        """Take the complete commands out of what a connection has received."""
        *complete, rest = bytes(received).split(self.ending)
        received[:] = rest[-_LONGEST_COMMAND:]
        return complete

    def respond(self, command: bytes) -> bytes:
        """Act on one command. The reply may be empty."""
        raise NotImplementedError

    def queue_error(self) -> None:
        """Report a hardware fault, in whatever way this instrument has."""
        raise NotImplementedError


@dataclass(frozen=True)
class Drive:
    """A generator's output with no load on it. The source's resistance is 50 Ω."""

    on: bool
    shape: str
    frequency: float
    peak: float
    offset: float
    steady: bool  # no burst, sweep or modulation


class GeneratorTwin(Twin):
    def drive(self) -> Drive:
        raise NotImplementedError


class SwitchTwin(Twin):
    closed: set[str]


def unloaded(volts: float, load_setting: float) -> float:
    """The load setting only rescales the numbers: this is what the source really gives."""
    return volts * (1 + 50 / load_setting)


class ErrorQueue:
    """For the instruments that pyvisa-sim cannot express."""

    def __init__(self) -> None:
        self.entries: list[str] = []

    def add(self, entry: str) -> None:
        self.entries = [*self.entries[:19], entry]

    def next(self) -> str:
        return self.entries.pop(0) if self.entries else '0,"No error"'


HARDWARE_ERROR = '-240,"Hardware error"'
