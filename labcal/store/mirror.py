"""Copying a store to its mirror in PostgreSQL: once, or while a run writes it.

A run is copied in batches. Each is one transaction that locks the run's row in the mirror, sees how far the mirror
has come, and adds what follows. So a copy may be killed, repeated, or made by two programs at once, and no row is
doubled.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import orjson

from labcal.arrays import Floats
from labcal.errors import LabcalError, StoreError
from labcal.store import encoding
from labcal.store.blocks import filled_blocks
from labcal.store.history import empty_history, pages
from labcal.store.location import Location
from labcal.store.postgres import Postgres
from labcal.store.reader import StoreReader, open_database
from labcal.store.records import StoreDamaged, decoding
from labcal.store.tables import (
    BLOCKS,
    CAPTURES,
    CHECKPOINTS,
    EVENTS,
    RESULTS,
    UPDATES,
    CheckpointRow,
    RunKey,
    RunRow,
    Sealed,
    Table,
    checksum,
    read_runs,
    replace_checkpoint,
    rewrite_run,
)

#: Rows in a batch: a few megabytes of each. A run's row counts each of these tables under its name.
BATCH: dict[Table[Any], int] = {UPDATES: 10_000, EVENTS: 20_000, RESULTS: 100, CAPTURES: 4}
_INCOMPLETE = "Only a part of this run has been copied here so far. `labcal push` copies the rest."
_UNCERTAINTY = "_uncertainty"
_TICK_S = 0.001  # between the ordinals of two runs whose starts are out of order
_GATHER_S = 0.5  # between copies, so that a fast run's updates go in batches
_IDLE_S = 5.0  # a quiet run still looks at its mirror this often, which finds a broken connection
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 10.0
_WARN_EVERY_S = 600.0  # an unsteady link must not fill the log
LAST_BATCH_S = 5.0  # an ended run waits for its mirror as long as a batch goes through this often
_LONGEST_END_S = 60.0  # but not for a whole backlog

#: Gives the name of the chip of each run under a serial, by the run's id.
ChipNames = Callable[[StoreReader, str], Mapping[str, str]]


class _Diverged(StoreError):
    pass


@dataclass(frozen=True)
class _Snapshot:
    """A run at one moment, with its row as the mirror should have it."""

    key: RunKey
    row: RunRow
    checkpoint: CheckpointRow
    excluded_at: float  # when it was last excluded or brought back; 0 if that is not known


@dataclass
class Tally:
    """What has been copied so far."""

    runs: set[str] = field(default_factory=set)  # those that changed
    rows: dict[str, int] = field(default_factory=lambda: {table.name: 0 for table in BATCH})
    problems: list[str] = field(default_factory=list)  # a sentence for each run that cannot be copied


class Copier:
    """Copies what a mirror lacks of a store.

    Parameters
    ----------
    source, target
        The file and its mirror.
    chip_names
        Groups the mirror's runs by chip, for its views.
    on_batch
        Called after each batch. It may raise to stop the copy.
    followed
        The run that `target` keeps alive, if any.
    """

    def __init__(
        self,
        source: StoreReader,
        target: Postgres,
        chip_names: ChipNames,
        on_batch: Callable[[Tally], None],
        followed: str | None = None,
    ) -> None:
        self._chip_names = chip_names
        self._source, self._target, self._on_batch, self._followed = source, target, on_batch, followed
        self.tally = Tally()

    def missing_updates(self) -> int:
        """How many updates the mirror lacks."""
        mirrored = dict(self._target.query("SELECT id, updates FROM runs"))
        return sum(max(run.updates - mirrored.get(run.id, 0), 0) for run in self._source.runs())

    def copy_all(self) -> None:
        """Copy each run that has changed, the followed one first. One that fails does not hold up the others."""
        complete = "source IS NOT NULL AND updates = (SELECT coalesce(max(number), 0) FROM derived WHERE run = key)"
        sql = f"SELECT id, checksum, coalesce(excluded_at, 0) FROM runs WHERE {complete}"
        mirrored = {run_id: state for run_id, *state in self._target.query(sql)}
        for run_id, ordinal in sorted(self._ordinals(), key=lambda item: item[0] != self._followed):
            try:
                found = self._snapshot(run_id)
                if run_id == self._followed or mirrored.get(run_id) != [checksum("", found.row), found.excluded_at]:
                    self._copy(run_id, ordinal)
            except (StoreDamaged, _Diverged) as error:
                self.tally.problems.append(str(error))
        self._name_chips()

    def copy_followed(self) -> None:
        """Copy the followed run, but only if it has changed."""
        assert self._followed is not None
        row = self._snapshot(self._followed).row
        if self._target.query("SELECT checksum FROM runs WHERE id = ?", (row.id,)) != [(checksum("", row),)]:
            self._copy(row.id, dict(self._ordinals())[row.id])
            self._name_chips()

    def _name_chips(self) -> None:
        """Group the runs again for each serial of this store that has a changed run. Other benches' runs count too."""
        for (serial,) in self._target.query("SELECT DISTINCT serial FROM runs WHERE NOT chip_is_current"):
            if not self._source.database.query("SELECT 1 FROM runs WHERE serial = ? LIMIT 1", (serial,)):
                continue
            try:
                with self._target.transaction():
                    sql = "SELECT id, chip, chip_is_current FROM runs WHERE serial = ? ORDER BY key FOR UPDATE"
                    stored = self._target.query(sql, (serial,))
                    names = self._chip_names(StoreReader(self._target), serial)
                    for run_id, chip, is_current in stored:
                        if not is_current or chip != names.get(run_id):
                            sql = "UPDATE runs SET chip = ?, chip_is_current = true WHERE id = ?"
                            self._target.query(sql, (names.get(run_id), run_id))
            except StoreDamaged as error:
                self.tally.problems.append(str(error))
            self._on_batch(self.tally)

    def _ordinals(self) -> Iterator[tuple[str, float]]:
        """Each run's start, moved on where a clock ran back, so that the mirror keeps each bench's own order."""
        ordinal = 0.0
        with decoding(self._source.location, "its list of runs"):
            for run_id, started in self._source.database.query("SELECT id, started FROM runs ORDER BY key"):
                ordinal = max(started, ordinal + _TICK_S)
                yield run_id, ordinal

    def _snapshot(self, run_id: str) -> _Snapshot:
        database = self._source.database
        alive = database.is_alive(run_id)  # asked first: a run stores its end before it lets go of its lock
        with decoding(database.location, f"run {run_id}"):
            database.query("BEGIN")
            try:
                key, row = self._source.entry(run_id)
                checkpoint = CHECKPOINTS.read(database, key)[0]
                ((excluded_at,),) = database.query("SELECT excluded_at FROM runs WHERE key = ?", (key.key,))
            finally:
                database.query("ROLLBACK")
            if row.status == "running" and not alive:
                row = row._replace(status="interrupted")
            row = row._replace(
                serial=encoding.storable(row.serial),
                sequence=encoding.storable(row.sequence),
                message=encoding.stored_message(row.message),
                provenance=encoding.stored_provenance(row.provenance),
                layout=self._source.layout_text(key, row),
            )
        return _Snapshot(key, row, checkpoint, float(excluded_at or 0))

    def _copy(self, run_id: str, ordinal: float) -> None:
        found = self._snapshot(run_id)
        key, row = found.key, found.row
        finished = False
        while not finished:
            with self._target.transaction():
                there, mirrored = self._lock(row, ordinal)
                self._check_same_past(key, there)
                is_ahead = _is_ahead(mirrored, row)  # this store is an older copy, or a quicker push came by
                excluded = self._settle_exclusion(found, there, mirrored, is_ahead)
                if is_ahead:
                    self._rewrite(there, mirrored, mirrored._replace(excluded=excluded))
                    return
                counts = {table.name: self._copy_batch(table, key, row, there, mirrored) for table in BATCH}
                reached = _with_counts(row, counts)
                derived = self._derive_batch(run_id, there, reached.updates)
                finished = reached == row and derived == row.updates
                blocks = filled_blocks(self._source.database, key, mirrored.updates, reached.updates)
                BLOCKS.write(self._target, there, blocks)
                replace_checkpoint(self._target, there, found.checkpoint)
                written = (row if reached == row else _incomplete(reached))._replace(excluded=excluded)
                self._rewrite(there, mirrored, written)
                followed = run_id == self._followed or self._target.is_followed(run_id)
                self._target.query("UPDATE runs SET followed = ?, copied = now() WHERE id = ?", (followed, run_id))
            for name, count in counts.items():
                self.tally.rows[name] += count - getattr(mirrored, name)
            self._on_batch(self.tally)

    def _rewrite(self, there: RunKey, before: RunRow, after: RunRow) -> None:
        rewrite_run(self._target, there, after)
        if after != before:
            self.tally.runs.add(after.id)
        if _what_identifies(after) != _what_identifies(before):
            self._target.query("UPDATE runs SET chip_is_current = false WHERE key = ?", (there.key,))

    def _bench(self, run_id: str) -> str:
        """The column `source`, which is the same for the runs that one bench made, one after the other.

        A new run joins the bench whose latest run this store has too. If two benches started from copies of one
        store, only the first to push does that, and the other becomes a bench of its own.
        """
        if known := self._target.query("SELECT source FROM runs WHERE id = ? AND source IS NOT NULL", (run_id,)):
            return str(known[0][0])
        own = self._source.database
        ((first,),) = own.query("SELECT id FROM runs ORDER BY key LIMIT 1")
        self._target.lock(f"the copies of the store that began with {first}")
        latest = "SELECT DISTINCT ON (source) source, id, ordinal FROM runs ORDER BY source DESC, ordinal DESC"
        sql = f"SELECT source, id FROM ({latest}) AS latest WHERE source IS NOT NULL ORDER BY ordinal DESC"
        for bench, latest_id in self._target.query(sql):
            if own.query("SELECT 1 FROM runs WHERE id = ?", (latest_id,)):
                return str(bench)
        return run_id

    def _lock(self, row: RunRow, ordinal: float) -> tuple[RunKey, RunRow]:
        """The run's row in the mirror, made if need be. Nobody else may change it until the batch ends."""
        source = self._bench(row.id)
        if not self._target.query("UPDATE runs SET source = ? WHERE id = ? RETURNING 1", (source, row.id)):
            empty = _incomplete(_with_counts(row, {table.name: 0 for table in BATCH}))
            columns = (*RunRow._fields, "checksum", "ordinal", "source")
            self._target.query(
                f"INSERT INTO runs ({', '.join(columns)}) VALUES ({', '.join('?' for _ in columns)}) "
                "ON CONFLICT (id) DO UPDATE SET id = runs.id",  # which locks it, if another push has just made it
                (*empty, checksum("", empty), ordinal, source),
            )
        ((key, mirrored),) = read_runs(self._target, "id = ?", row.id).items()
        return key, mirrored

    def _settle_exclusion(self, found: _Snapshot, there: RunKey, mirrored: RunRow, is_ahead: bool) -> int:
        """Whether the run is excluded. The latest decision holds, even if it was made in a restored backup."""
        ((decided_at,),) = self._target.query("SELECT coalesce(excluded_at, 0) FROM runs WHERE key = ?", (there.key,))
        if found.excluded_at > decided_at:
            self._target.query("UPDATE runs SET excluded_at = ? WHERE key = ?", (found.excluded_at, there.key))
            return found.row.excluded
        if decided_at:
            return mirrored.excluded
        # Format 2 did not date its decisions. A copy that is behind can add an exclusion, but not take one back.
        return max(found.row.excluded, mirrored.excluded) if is_ahead else found.row.excluded

    def _check_same_past(self, key: RunKey, there: RunKey) -> None:
        """Two copies of one store may each have resumed the run. Their rows must not be spliced."""
        for table in (UPDATES, EVENTS, RESULTS):
            number = min(table.last_number(self._source.database, key), table.last_number(self._target, there))
            mirrored = table.read_sealed(self._target, there, "AND number = ?", number)
            if mirrored != self._read(table, key, "AND number = ?", number):
                raise _Diverged(
                    f"Run {key.id} continued differently in {self._source.location} and in the mirror. This happens "
                    "when a copy or a backup of a store is resumed. The mirror keeps its own version."
                )

    def _copy_batch(self, table: Table[Any], key: RunKey, row: RunRow, there: RunKey, mirrored: RunRow) -> int:
        """Gives the mirror's new count."""
        done: int = getattr(mirrored, table.name)
        wanted = min(getattr(row, table.name) - done, BATCH[table])
        if not wanted:
            return done
        after = table.last_number(self._target, there)
        rows = self._read(table, key, "AND number > ? ORDER BY number LIMIT ?", after, wanted)
        if len(rows) < wanted:
            raise StoreDamaged(self._source.location, f"run {key.id} lacks some of its {table.name}")
        table.write_sealed(self._target, there, rows)
        return done + len(rows)

    def _derive_batch(self, run_id: str, there: RunKey, copied: int) -> int:
        """Work out what the views show of some more of the `copied` updates. Gives how many have that now."""
        if not copied:
            return 0
        run = self._source.run(run_id)
        layout = empty_history(self._source, [run])
        names = [name for name in layout.stage_errors if not name.endswith(_UNCERTAINTY)]
        if self._target.query("SELECT quantities FROM runs WHERE key = ?", (there.key,)) != [(names,)]:
            self._target.query("UPDATE runs SET quantities = ? WHERE key = ?", (names, there.key))
            self._target.query("DELETE FROM derived WHERE run = ?", (there.key,))
        ((done,),) = self._target.query("SELECT coalesce(max(number), 0) FROM derived WHERE run = ?", (there.key,))
        last: int = min(done + BATCH[UPDATES], copied)
        for page in pages(self._source, [replace(run, updates=last)], layout, after=done):
            values, uncertainties = (
                _arrays_text([page.stage_errors[name + ending] for name in names], len(page))
                for ending in ("", _UNCERTAINTY)
            )
            rows = zip(page.update.tolist(), page.drift_lsb.tolist(), values, uncertainties, strict=True)
            self._target.insert_text("derived", ("\t".join(map(str, (there.key, *row))) for row in rows))
        return last

    def _read(self, table: Table[Any], key: RunKey, clauses: str, *parameters: object) -> list[Sealed]:
        rows = table.read_sealed(self._source.database, key, clauses, *parameters)
        with decoding(self._source.location, f"one of the {table.name} of run {key.id}"):
            return [_renewed(table, key.id, row) if row[-1] is None else row for row in rows]


def _renewed(table: Table[Any], run_id: str, old: Sealed) -> Sealed:
    """A row of format 1 as it would be written today."""
    row = table.row(*old[:-1])
    if table is EVENTS:
        row = encoding.event_row(row.number, encoding.event_from(row))
    elif table is RESULTS:
        row = encoding.result_row(run_id, row.number, encoding.result_from(row))
    return table.sealed(run_id, row)


def _arrays_text(columns: list[Floats], rows: int) -> list[str]:
    """Each row of these columns as an array of PostgreSQL's. NaN becomes NULL."""
    values = np.ascontiguousarray(np.reshape(columns, (len(columns), rows)).T, dtype=np.float32)
    text = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return ["{" + row + "}" for row in text[len("[[") : -len("]]")].split("],[")]


def _with_counts(row: RunRow, counts: dict[str, Any]) -> RunRow:
    return row._replace(**counts)


def _incomplete(row: RunRow) -> RunRow:
    """Half a run must not show as passed."""
    return row._replace(status="interrupted", ended=None, message=_INCOMPLETE)


def _what_identifies(row: RunRow) -> tuple[object, ...]:
    """What may change the chip that this run, or a later one, belongs to. Further updates count once it has ended."""
    return row.provenance, row.unlike, row.excluded, row.status, row.updates > 0


def _is_ahead(mirrored: RunRow, row: RunRow) -> bool:
    return any(getattr(mirrored, name) > getattr(row, name) for name in ("revision", *(table.name for table in BATCH)))


class _Abandoned(Exception):
    pass


class Mirror:
    """Keeps a mirror up to date while a run goes on. It works in a thread, so the run never waits.

    It starts at once, and first copies what the mirror lacks of the other runs. `warn` is called from its thread.
    """

    def __init__(
        self, store: Location, url: Location, chip_names: ChipNames, run_id: str, warn: Callable[[str], None]
    ) -> None:
        self._chip_names = chip_names
        self._store, self._url, self._run_id, self._warn = store, url, run_id, warn
        self._changed, self._ending, self._abandoned = threading.Event(), threading.Event(), threading.Event()
        self._batches = 0
        self._complete = False
        self._failure = ""
        self._warned: float | None = None
        self._thread = threading.Thread(target=self._work, name="labcal mirror", daemon=True)
        self._thread.start()

    def nudge(self) -> None:
        """The store has changed."""
        self._changed.set()

    def finish(self) -> None:
        """Copy the run's end, or say that the mirror lacks it."""
        self._ending.set()
        self._changed.set()
        deadline = time.monotonic() + _LONGEST_END_S
        batches = None
        while self._thread.is_alive() and batches != self._batches and time.monotonic() < deadline:
            batches = self._batches
            self._thread.join(LAST_BATCH_S)
        self._abandoned.set()
        if not self._complete:
            behind = f"The mirror {self._url} is behind. Nothing is lost: `labcal push`, or the next run, catches up."
            self._warn(f"{behind} {self._failure}".strip())

    def _work(self) -> None:
        pause = _FIRST_RETRY_S
        while not self._complete:
            last_try = self._ending.is_set()
            try:
                with closing(Postgres(self._url, write=True)) as target:
                    self._follow(target)
            except _Abandoned:
                return
            except LabcalError as error:
                self._failure = str(error)
                if last_try or self._abandoned.is_set():
                    return
                self._complain(f"The run continues, and its mirror will catch up when it can. {error}")
                self._ending.wait(pause)
                pause = min(2 * pause, _LONGEST_RETRY_S)

    def _follow(self, target: Postgres) -> None:
        target.keep_alive(self._run_id)
        last = self._ending.is_set()
        for problem in self._copy(target, Copier.copy_all).problems:
            self._complain(f"Some runs could not be mirrored. {problem}")
        self._failure = ""
        while not last:
            self._changed.wait(_IDLE_S)
            self._ending.wait(_GATHER_S)
            self._changed.clear()
            last = self._ending.is_set()
            self._copy(target, Copier.copy_followed)
        self._complete = True

    def _copy(self, target: Postgres, job: Callable[[Copier], None]) -> Tally:
        # Opened anew each time: the run may have had to put the file back.
        with StoreReader(open_database(self._store)) as source:
            copier = Copier(source, target, self._chip_names, self._count_batch, self._run_id)
            job(copier)
        return copier.tally

    def _count_batch(self, _: Tally) -> None:
        self._batches += 1
        if self._abandoned.is_set():
            raise _Abandoned

    def _complain(self, message: str) -> None:
        now = time.monotonic()
        if self._warned is None or now - self._warned > _WARN_EVERY_S:
            self._warned = now
            self._warn(message)
