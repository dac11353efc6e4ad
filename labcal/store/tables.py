"""The tables as both databases hold them: their rows and their checksums. docs/store.md has the columns."""

import json
import struct
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, get_args

from labcal.store.location import Location
from labcal.store.records import Phase, Status, StoreDamaged


class Database(Protocol):
    """What the store needs of a database. It takes SQL with `?` for parameters, and raises only `LabcalError`."""

    location: Location
    run_order: str  # the column of `runs` that rises from the oldest to the newest
    run_source: str  # an SQL expression that is the same for the runs that one bench made

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        """All the rows at once, so that no reader keeps a lock that would hold up a run."""

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None: ...

    def is_alive(self, run_id: str) -> bool:
        """Whether a run that is stored as running still has a process."""

    def transaction(self) -> AbstractContextManager[None]: ...

    def close(self) -> None: ...


_NUMBERS = (float, int)
_as_double = struct.Struct("<d").pack


def checksum(run_id: str, values: Iterable[object]) -> int:
    """The CRC-32 of a run's id and one of its rows. Part of the store's format: never change it.

    SQLite gives back -0.0 as 0.0 and NaN as NULL, so each counts as what it will become.
    """
    parts = [run_id.encode()]
    for value in values:
        if isinstance(value, _NUMBERS) and value == value:
            parts.append(_as_double(value + 0.0))
        elif isinstance(value, str):
            parts.append(value.encode())
        elif isinstance(value, bytes):
            parts.append(value)
        else:
            parts.append(b"\0")
    last = parts.pop()  # a block's data, which is too long to copy
    return zlib.crc32(last, zlib.crc32(b"".join(parts)))


class RunRow(NamedTuple):
    id: str
    serial: str
    sequence: str
    started: float
    ended: float | None
    status: Status
    message: str
    provenance: str
    lot: str | None = None
    excluded: int = 0
    unlike: str | None = None
    updates: int = 0  # these four counts show when rows have gone missing, and how far a mirror has come
    events: int = 0
    results: int = 0
    captures: int = 0
    layout: str | None = None  # JSON: the `RunLayout` of its updates
    revision: int = 0  # rises with each change, so that a stale copy of a store cannot overwrite its mirror


class UpdateRow(NamedTuple):
    number: int
    time: float
    step: int
    phase: Phase
    method: str
    alpha: float
    residual_lsb: float
    temperature_c: float | None
    keep: float
    stages: int
    selection: str
    gain: float
    theta: bytes
    terms: bytes | None
    drift_lsb: float | None
    noise_lsb: float | None
    limit_lsb: float | None
    every_s: float | None
    remaining_error_lsb: float | None


class BlockRow(NamedTuple):
    number: int  # of its first update
    length: int
    stages: int
    selection: str
    terms: int
    data: bytes


class EventRow(NamedTuple):
    number: int
    time: float
    kind: str
    message: str
    data: str | None


class ResultRow(NamedTuple):
    number: int
    time: float
    step: int
    kind: str
    passed: int
    data: str
    brief: str | None
    brief_checksum: int | None


class BriefRow(NamedTuple):
    """The columns of `results` that can be read without the curves."""

    number: int
    time: float
    step: int
    kind: str
    passed: int
    brief: str | None


class CaptureRow(NamedTuple):
    number: int
    time: float
    step: int
    data: str
    records: bytes


class CheckpointRow(NamedTuple):
    position: str
    calibration: str | None
    tracker: bytes | None


class RunKey(NamedTuple):
    """A run in one database. Its id is the same everywhere; its key is not."""

    key: int
    id: str
    source: str = ""  # see `Database.run_source`


Sealed = tuple[Any, ...]  # a row, and last its checksum
_Row = TypeVar("_Row", bound=tuple[object, ...])


@dataclass(frozen=True)
class Table(Generic[_Row]):
    """A table whose rows belong to a run and end in a checksum, which is NULL in rows of format 1."""

    name: str
    row: Callable[..., _Row]
    columns: tuple[str, ...]
    checksum_column: str = "checksum"
    extended: bool = False  # its last column is newer than its checksums, and counts in them only if it is not NULL

    def sealed(self, run_id: str, row: tuple[object, ...]) -> Sealed:
        """The row with its checksum."""
        return (*row, self._checksum(run_id, row))

    def _checksum(self, run_id: str, row: tuple[object, ...]) -> int:
        return checksum(run_id, row[:-1] if self.extended and row[-1] is None else row)

    def read(self, database: Database, run: RunKey, clauses: str = "", *parameters: object) -> list[_Row]:
        """`clauses` follow `WHERE run = ?`."""
        return [self.row(*values[:-1]) for values in self.read_sealed(database, run, clauses, *parameters)]

    def read_sealed(self, database: Database, run: RunKey, clauses: str, *parameters: object) -> list[Sealed]:
        columns = ", ".join((*self.columns, self.checksum_column))
        found = database.query(f"SELECT {columns} FROM {self.name} WHERE run = ? {clauses}", (run.key, *parameters))
        for values in found:
            if values[-1] is not None and values[-1] != self._checksum(run.id, values[:-1]):
                raise StoreDamaged(database.location, f"one of the {self.name} of run {run.id} fails its checksum")
        return found

    def write(self, database: Database, run: RunKey, rows: Iterable[_Row]) -> None:
        self.write_sealed(database, run, [self.sealed(run.id, row) for row in rows])

    def write_sealed(self, database: Database, run: RunKey, rows: list[Sealed]) -> None:
        if rows:
            database.insert(self.name, ("run", *self.columns, self.checksum_column), ((run.key, *row) for row in rows))

    def last_number(self, database: Database, run: RunKey) -> int:
        """Not the same as the count: format 1's events and results were numbered through the whole store."""
        return int(database.query(f"SELECT max(number) FROM {self.name} WHERE run = ?", (run.key,))[0][0] or 0)


UPDATES = Table("updates", UpdateRow, UpdateRow._fields, extended=True)
BLOCKS = Table("blocks", BlockRow, BlockRow._fields)
EVENTS = Table("events", EventRow, EventRow._fields)
RESULTS = Table("results", ResultRow, ResultRow._fields)
BRIEFS = Table("results", BriefRow, BriefRow._fields, "brief_checksum")
CAPTURES = Table("captures", CaptureRow, CaptureRow._fields)
CHECKPOINTS = Table("checkpoints", CheckpointRow, CheckpointRow._fields)


def read_runs(database: Database, condition: str, *parameters: object) -> dict[RunKey, RunRow]:
    """The runs that meet an SQL condition, newest first."""
    columns = ", ".join(RunRow._fields)
    found = database.query(
        f"SELECT key, {database.run_source}, checksum, {columns} FROM runs WHERE {condition} "
        f"ORDER BY {database.run_order} DESC",
        parameters,
    )
    runs = {}
    for key, source, stored_checksum, *values in found:
        row = RunRow(*values)
        sound = _is_plausible(row) if stored_checksum is None else stored_checksum == checksum("", row)
        if not sound:
            raise StoreDamaged(database.location, f"the entry of run {row.id!r:.14} is not as it was written")
        runs[RunKey(key, row.id, source)] = row
    return runs


def _is_plausible(row: RunRow) -> bool:
    """All that can be asked of a row of format 1, which has no checksum."""
    texts = (row.id, row.serial, row.sequence, row.message, row.provenance)
    if not all(isinstance(text, str) for text in texts) or row.status not in get_args(Status):
        return False
    try:
        provenance = dict(json.loads(row.provenance))
    except (ValueError, TypeError):
        return False
    return provenance.get("serial") == row.serial and is_time(row.started) and is_time(row.ended or 0.0)


def is_time(value: object) -> bool:
    """Whether this can be printed as a date."""
    year_9000 = 2.2e11
    return isinstance(value, float) and 0 <= value < year_9000


def insert_run(database: Database, row: RunRow) -> None:
    database.insert("runs", (*RunRow._fields, "checksum"), [(*row, checksum("", row))])


def rewrite_run(database: Database, run: RunKey, row: RunRow) -> None:
    settings = ", ".join(f"{column} = ?" for column in (*RunRow._fields, "checksum"))
    database.query(f"UPDATE runs SET {settings} WHERE key = ?", (*row, checksum("", row), run.key))


def replace_checkpoint(database: Database, run: RunKey, row: CheckpointRow) -> None:
    database.query("DELETE FROM checkpoints WHERE run = ?", (run.key,))
    CHECKPOINTS.write(database, run, [row])
