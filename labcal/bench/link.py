"""A VISA link on which a late reply never answers a later query.

Every exchange runs inside `Link.attempt`. One that does not complete, for whatever reason, leaves the link
suspect: it is then reopened and the instrument identified again before anything else is sent.
"""

import logging
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from labcal.errors import InstrumentError

if TYPE_CHECKING:
    from pyvisa import ResourceManager

ATTEMPTS = 3
_LONGEST_LINE = 4096
_QUIET = 0.05  # s of silence after which a serial port counts as drained
_LONGEST_DRAIN = 120.0  # s: the rest of a long record at a low baud rate

_log = logging.getLogger("labcal.traffic")
_T = TypeVar("_T")


class LinkError(InstrumentError):
    """No reply, a broken connection, or a reply of the wrong form. Trying again may help."""


class Link:
    def __init__(self, name: str, resource: str, timeout: float, manager: Callable[[], "ResourceManager"]) -> None:
        self.name = f"{name} at {resource}"
        self.write_ending, self.read_ending = "\n", "\n"
        self.baud_rate, self.xon_xoff = 9600, False
        self.handshakes: list[Callable[[], None]] = []  # run after each opening
        self._resource_name, self._timeout, self._manager = resource, timeout, manager
        self._serial = resource.upper().startswith("ASRL")
        self._resource: Any = None
        self._in_step = False
        self._reply_owed = False

    def attempt(self, exchange: Callable[[], _T]) -> _T:
        """Run an exchange that is safe to repeat, a bounded number of times."""
        causes: list[str] = []
        for _ in range(ATTEMPTS):
            try:
                if not self._in_step:
                    self._reopen()
                self._in_step = False
                result = exchange()
            except LinkError as error:
                _log.debug("%s ! %s", self.name, error)
                causes.append(str(error))
            else:
                self._in_step = True
                return result
        self.close()
        raise LinkError(
            f"{self.name}: {'; then '.join(dict.fromkeys(causes))} ({ATTEMPTS} attempts). "
            "Check its power, its cable, and its `resource`, `timeout` and any `channel` in the bench file."
        )

    def send_blind(self, command: str) -> None:
        """A last resort for an instrument that no longer answers but may still listen."""
        with suppress(LinkError):
            self._open()
            self.write(command)
        self.close()

    def fault(self, message: str) -> InstrumentError:
        """An error that trying again would not cure."""
        return InstrumentError(f"{self.name}: {message}")

    def close(self) -> None:
        resource, self._resource, self._in_step = self._resource, None, False
        if resource is not None:
            with suppress(Exception):  # a broken link fails in as many ways as there are back ends
                resource.close()

    def write(self, command: str) -> None:
        if not (command.isascii() and command.isprintable()) or ";" in command:
            raise self.fault(f"refusing to send {command!r}, which is not one plain command.")
        _log.debug("%s <- %s", self.name, command)
        with self._translated(f"could not send {command}"):
            self._resource.write_raw((command + self.write_ending).encode())

    def query(self, command: str) -> str:
        self.write(command)
        self._reply_owed = True
        reply = ""
        for _ in range(3):  # some devices greet with an empty line
            if reply := self._read_line(command):
                break
        self._reply_owed = False
        _log.debug("%s -> %s", self.name, reply)
        return reply

    def query_block(self, command: str, size: int) -> bytes:
        """An IEEE 488.2 definite-length block of exactly `size` bytes, and the line ending after it."""
        self.write(command)
        self._reply_owed = True
        with self._translated(f"no reply to {command}"):
            start = self._read(2)
            digits = self._read(int(start[1:])) if start[:1] == b"#" and start[1:].isdigit() else b""
        if not digits.isdigit():
            raise LinkError(f"a malformed block in reply to {command}: it starts {start + digits!r}")
        if int(digits) != size:
            raise LinkError(
                f"a block of {int(digits)} bytes in reply to {command}, where the ADC description needs {size}"
            )
        with self._translated(f"a short block in reply to {command}"):
            data = self._read(size)
            ending = self._read(1)
            if ending == b"\r":
                ending = self._read(1)
        if ending != b"\n":
            raise LinkError(f"a malformed block in reply to {command}: no line feed at its declared end")
        self._reply_owed = False
        _log.debug("%s -> block of %d bytes", self.name, size)
        return data

    def _read_line(self, command: str) -> str:
        with self._translated(f"no reply to {command}"):
            raw: bytes = self._resource.read_bytes(_LONGEST_LINE, break_on_termchar=True)
        if len(raw) >= _LONGEST_LINE:
            raise LinkError(f"an endless reply to {command}")
        text = raw.decode("ascii", "replace").removesuffix(self.read_ending)
        return "".join(c if c.isprintable() or c == "\n" else " " for c in text).strip()

    def _read(self, count: int) -> bytes:
        # The timeout holds for each piece, so a slow port may take as long as it needs while bytes keep coming.
        piece = max(int(self.baud_rate / 10 * self._timeout / 2), 1) if self._serial else 2**16
        port = self._interface() if self._serial else None
        if port is None:
            return bytes(self._resource.read_bytes(count, chunk_size=piece))
        data = bytearray()  # pyvisa-py reads a serial port one byte at a time, far too slowly for a record
        while len(data) < count:
            if not (more := port.read(min(piece, count - len(data)))):
                raise TimeoutError
            data += more
        return bytes(data)

    def _interface(self) -> Any:
        """pyvisa-py's socket or serial port, which it does not offer publicly. None with other back ends."""
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        return getattr(session, "interface", None)

    def _reopen(self) -> None:
        self._open()
        for handshake in self.handshakes:
            handshake()

    def _open(self) -> None:
        self.close()
        manager = self._manager()
        with self._translated("could not open it"):
            self._resource = manager.open_resource(self._resource_name, open_timeout=int(self._timeout * 1000))
            self._resource.read_termination = self.read_ending
            self._resource.timeout = self._timeout * 1000
            if isinstance(connection := self._interface(), socket.socket):
                # Nagle's algorithm would stall every write that a query follows by 40 ms.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._serial:
                self._resource.baud_rate = self.baud_rate
                if self.xon_xoff:
                    self._resource.flow_control = 1  # VI_ASRL_FLOW_XON_XOFF
                self._drain()

    def _drain(self) -> None:
        """Reopening a serial port does not cancel a reply that is on its way: wait for it, and drop it."""
        self._resource.timeout = 1000 * (self._timeout if self._reply_owed else _QUIET)
        self._reply_owed = False
        deadline = time.monotonic() + _LONGEST_DRAIN
        with suppress(LinkError), self._translated("silence"):
            self._read(1)
            self._resource.timeout = 1000 * _QUIET
            while time.monotonic() < deadline:
                self._read(4096)
        self._resource.timeout = 1000 * self._timeout

    @contextmanager
    def _translated(self, what: str) -> Iterator[None]:
        """The back ends raise `VisaIOError`, `OSError`, `termios.error` and even a plain `Exception`."""
        try:
            yield
        except InstrumentError:
            raise
        except Exception as error:
            if isinstance(error, TimeoutError) or getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
                raise LinkError(f"{what} within {self._timeout:g} s") from error
            reason = getattr(error, "strerror", None) or str(error).strip().split("\n")[0]
            raise LinkError(f"{what} ({reason})") from error
