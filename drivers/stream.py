"""A capture board that answers a one-line request with a record, over a serial port or any other VISA link."""

import math
import re
import time
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator

from labcal.bench import Context, LinkedInstrument, LinkError
from labcal.captures.binary.arrays import raw_sample_bytes
from labcal.captures.options import gates, samples_in_a_word
from labcal.config.model import Duration, Section, Text

from ._board import QUIET_S, parse_options, quote

_LINE_ENDS = {"lf": "\n", "crlf": "\r\n", "cr": "\r"}
_SAMPLE_LINE = re.compile(rb"[\s,;+\-.\da-fA-FxX]+")
_BINARY = re.compile(rb"[\x00-\x06]")
_PAUSE_S = 0.05  # of silence, after which a board that sends no `end` is taken to have finished
_SURPLUS_TIMEOUTS = 10  # a board may go on sending for so many timeouts after the samples that were needed
_SLOWEST_BYTES_PER_S = 100  # a board that sends less is reporting its status, and not sending a record
_LARGEST_RECORD = 2**29  # bytes


def _check_request(request: str) -> str:
    if not request.isascii() or ";" in request:
        raise ValueError("must be ASCII text without a semicolon")
    if unknown := set(re.findall(r"\{\w*\}", request)) - {"{samples}"}:
        raise ValueError(f"{unknown.pop()} is not a placeholder; the only one is {{samples}}")
    return request


_Request = Annotated[Text, AfterValidator(_check_request)]


class _Options(Section):
    request: _Request
    end: Text | None = None
    pairs: _Request | None = None
    line_end: Literal["lf", "crlf", "cr"] = "lf"
    startup: Duration = 0.0


class _TextRecord:
    """Lines as they arrive. Those that hold only numbers count as samples."""

    def __init__(self, request: str, end: bytes | None, rows: int, header_lines: int) -> None:
        self._echo, self._end, self._rows, self._header_lines = request.strip().encode(), end, rows, header_lines
        self._lines: list[bytes] = []
        self._unfinished = b""
        self._ended = False
        self.samples = 0
        self._doubtful = 0  # the first samples, while they have no digit: `a,b,c` may be hexadecimal, or a header
        self.remarks = b""  # the lines that are not samples

    def add(self, data: bytes) -> None:
        *lines, self._unfinished = re.split(rb"[\r\n]", self._unfinished + data)
        if self._unfinished.strip() == self._end and not _SAMPLE_LINE.fullmatch(self._unfinished):
            lines.append(self._unfinished)  # a prompt has no line end
        for line in filter(None, map(bytes.strip, lines)):
            self._ended |= line == self._end
            if self.complete:
                return
            if line == self._echo and not self._lines:
                self._echo = b""
                continue
            self._lines.append(line)
            if len(self._lines) > self._header_lines and _SAMPLE_LINE.fullmatch(line):
                if self._doubtful == self.samples and not re.search(rb"\d", line):
                    self._doubtful += 1
                self.samples += 1
            else:
                self.remarks = self.remarks[-1000:] + line + b"\n"

    @property
    def complete(self) -> bool:
        return self._ended if self._end else self.samples - self._doubtful >= self._rows

    def content(self) -> bytes:
        return b"\n".join(self._lines) + b"\n"


class _RawRecord:
    """Binary words as they arrive. Any byte may be data, so `end` counts only after the samples that are due."""

    remarks = b""

    def __init__(self, request: str, end: bytes | None, rows: int, sample_bytes: int) -> None:
        self._echo = re.compile(re.escape(request.encode()) + rb"(\r\n|\r|\n)")
        self._end, self._rows, self._sample_bytes = end or b"", rows, sample_bytes
        self._data = bytearray()

    def add(self, data: bytes) -> None:
        self._data += data

    @property
    def _start(self) -> int:
        """Where the words begin: after the echo of the request, if there is one."""
        echo = self._echo.match(self._data)
        return echo.end() if echo else 0

    @property
    def samples(self) -> int:
        return (len(self._data) - self._start) // self._sample_bytes

    @property
    def complete(self) -> bool:
        if not self._end:
            return self.samples >= self._rows
        last_bytes = self._data[self._start + self._rows * self._sample_bytes :][-len(self._end) - 2 :]
        return last_bytes.rstrip(b"\r\n").endswith(self._end)

    def content(self) -> bytes:
        return bytes(self._data[self._start :][: self._rows * self._sample_bytes])


class Stream(LinkedInstrument):
    """Sends `request`, and reads text or raw words up to the line `end`, or else up to the number of samples.

    Whatever the board sent before a request is discarded, so that no part of an earlier record is ever used.
    """

    baud_rate = 115_200

    def __init__(self, context: Context) -> None:
        self._options = options = parse_options(_Options, context)
        super().__init__(context)
        self._context = context
        if gates(context.capture) and (context.capture.raw or not options.end):
            raise ValueError("`valid`, `strobe` and `clock` need a record in text, and `end` under `options`")
        self.link.write_ending = _LINE_ENDS[options.line_end]
        self._reply_overdue = False
        self.last_output = ""
        self.acquire_pairs = self._acquire_pairs if options.pairs else None

    def identify(self) -> str:
        self._context.sleep(self._options.startup)  # many microcontrollers restart when their port is opened
        return "a board that streams its records"

    def acquire(self, samples: int) -> bytes:
        return self._record(self._options.request, samples)

    def _acquire_pairs(self, pairs: int) -> bytes:
        assert self._options.pairs
        return self._record(self._options.pairs, 2 * pairs)

    def _record(self, request: str, samples: int) -> bytes:
        if "{samples}" not in request:
            samples = self._context.depth or samples
        request = request.replace("{samples}", str(samples))
        # After a failed attempt, a late reply may still arrive, even once a later attempt has succeeded.
        overdue, self._reply_overdue = self._reply_overdue, False

        def exchange() -> bytes:
            self._discard_input(patient=overdue or self._reply_overdue)
            try:
                self.link.write(request)
                return self._read(request, samples)
            except BaseException:
                self._reply_overdue = True
                raise

        return self.link.attempt(exchange)

    def _discard_input(self, *, patient: bool) -> None:
        """Read until the board is silent."""
        timeout = self._context.timeout
        silence = 0.0 if self._options.end else _PAUSE_S
        if patient:
            silence = timeout
        deadline = time.monotonic() + _SURPLUS_TIMEOUTS * timeout
        while data := self.link.read_available(silence):
            if data.strip():  # more than the last line end, so the board may be in the middle of something
                silence = max(silence, min(QUIET_S, timeout))
            if time.monotonic() > deadline:
                raise self._endless(data)

    def _read(self, request: str, samples: int) -> bytes:
        capture, timeout = self._context.capture, self._context.timeout
        end = self._options.end.strip().encode() if self._options.end else None
        rows = math.ceil(samples / samples_in_a_word(capture)) * (capture.every or 1)
        skipped = capture.skip or 0
        record: _TextRecord | _RawRecord = _TextRecord(request, end, rows, skipped)
        if capture.raw:
            record = _RawRecord(request, end, rows + skipped, raw_sample_bytes(self._context.adc, capture))
        latest, surplus_deadline = b"", math.inf
        for data in self._arriving():
            record.add(data)
            latest = (latest + data)[-200:]
            if record.complete:
                break
            if record.samples >= rows:
                surplus_deadline = min(surplus_deadline, time.monotonic() + _SURPLUS_TIMEOUTS * timeout)
            if time.monotonic() > surplus_deadline:
                raise self._endless(latest)
        if record.complete or (not end and not capture.raw and record.samples >= rows):  # none was a header
            self.last_output = quote(record.remarks)
            return record.content()
        if not latest:
            raise LinkError(f"no reply to {request!r} within {timeout:g} s")
        missing = f"{record.samples:,} of {rows:,} samples came"
        if end and record.samples >= rows:
            missing = f"the line {self._options.end!r} did not come"
        elif not capture.raw and _BINARY.search(latest):
            missing = "it is not text; for binary words, give `raw` under `capture`"
        elif record.samples:
            missing += "; if that is the board's record length, declare it as `depth`"
        raise LinkError(f'the reply to {request!r} stopped early ({missing}), and ended with "{quote(latest)}"')

    def _arriving(self) -> Iterator[bytes]:
        """Pieces of the reply, until the board is silent for the timeout or sends too slowly."""
        timeout, start, size = self._context.timeout, time.monotonic(), 0
        while data := self.link.read_available(timeout):
            yield data
            size += len(data)
            if size > _LARGEST_RECORD:
                raise self._endless(data)
            if time.monotonic() - start > 2 * timeout + size / _SLOWEST_BYTES_PER_S:
                return

    def _endless(self, latest: bytes) -> Exception:
        return self.link.fault(
            f'it does not stop sending: "{quote(latest[-200:])}". Check `end` under `options`, and declare the '
            "board's record length as `depth`."
        )
