"""Runs, and everything that they record."""

import json
import secrets
import sqlite3
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Self

from labcal.adc.file import adc_from_dict, adc_to_dict
from labcal.config.model import suggestion
from labcal.errors import InputError
from labcal.store.database import Database
from labcal.store.liveness import is_alive
from labcal.store.records import Checkpoint, Event, Provenance, Run, Status, StepResult, Update

_ID_LETTERS = "abcdefghjkmnpqrstvwxyz"  # none that is easily misread
KEY = "(SELECT key FROM runs WHERE id = ?)"


def new_run_id() -> str:
    """Random, so unique across benches. It starts with a letter, so that no spreadsheet takes it for a number."""
    return secrets.choice(_ID_LETTERS) + "".join(secrets.choice(_ID_LETTERS + "0123456789") for _ in range(9))


class Store:
    def __init__(self, path: str | Path, *, write: bool = False) -> None:
        self.path = Path(path)
        self.database = Database(self.path, write=write)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.database.close()

    def create_run(self, run: str, time: float, provenance: Provenance, checkpoint: Checkpoint) -> None:
        with self.database.transaction() as connection:
            connection.execute(
                "INSERT INTO runs (id, serial, sequence, started, status, provenance) VALUES (?, ?, ?, ?, ?, ?)",
                (run, provenance.serial, provenance.sequence, time, "running", _provenance_json(provenance)),
            )
            _save_checkpoint(connection, run, checkpoint)

    def set_provenance(self, run: str, provenance: Provenance) -> None:
        with self.database.transaction() as connection:
            connection.execute("UPDATE runs SET provenance = ? WHERE id = ?", (_provenance_json(provenance), run))

    def set_status(self, run: str, status: Status, time: float | None = None, message: str = "") -> None:
        with self.database.transaction() as connection:
            connection.execute(
                "UPDATE runs SET status = ?, ended = ?, message = ? WHERE id = ?", (status, time, message, run)
            )

    def commit(
        self,
        run: str,
        updates: Iterable[Update] = (),
        events: Iterable[Event] = (),
        result: StepResult | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """All of these or none. Updates are numbered on from the run's last, starting at 1."""
        with self.database.transaction() as connection:
            key = connection.execute("SELECT key FROM runs WHERE id = ?", (run,)).fetchone()[0]
            last = connection.execute("SELECT max(number) FROM updates WHERE run = ?", (key,)).fetchone()[0] or 0
            connection.executemany(
                "INSERT INTO updates VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                ((key, number, *_update_row(update)) for number, update in enumerate(updates, last + 1)),
            )
            connection.executemany("INSERT INTO events VALUES (?, ?, ?, ?)", ((key, *astuple(e)) for e in events))
            if result is not None:
                connection.execute(
                    "INSERT INTO results VALUES (?, ?, ?, ?, ?, ?)",
                    (key, result.time, result.step, result.kind, result.passed, json.dumps(result.data)),
                )
            if checkpoint is not None:
                _save_checkpoint(connection, run, checkpoint)

    def runs(self, serial: str | None = None) -> list[Run]:
        """Newest first."""
        return self._runs("WHERE ? IS NULL OR serial = ?", serial, serial)

    def find(self, run: str) -> Run | None:
        return next(iter(self._runs("WHERE id = ?", run.lower())), None)

    def run(self, run: str) -> Run:
        if found := self.find(run):
            return found
        raise InputError(f"There is no run {run!r} in {self.path}. `labcal runs` lists them.")

    def runs_of(self, serial: str) -> list[Run]:
        """A chip's runs, newest first; at least one."""
        if found := self.runs(serial):
            return found
        serials = [row[0] for row in self.database.query("SELECT DISTINCT serial FROM runs")]
        cure = suggestion(serial, serials) if serials else "there is none yet."
        raise InputError(
            f"There is no run or chip {serial!r} in {self.path}. `labcal runs` lists the runs; for a chip, {cure}"
        )

    def _runs(self, condition: str, *parameters: str | None) -> list[Run]:
        rows = self.database.query(
            "SELECT id, status, message, started, ended, "
            "(SELECT coalesce(max(number), 0) FROM updates WHERE run = key), provenance "
            f"FROM runs {condition} ORDER BY key DESC",
            [text and text.encode(errors="replace").decode() for text in parameters],
        )
        return [
            Run(run, self._status(run, status), message, started, ended, updates, self._provenance(run, provenance))
            for run, status, message, started, ended, updates, provenance in rows
        ]

    def _status(self, run: str, stored: Status) -> Status:
        if stored != "running" or is_alive(self.path, run):
            return stored
        # Look again: it may have ended properly since it was read.
        latest: Status = self.database.query("SELECT status FROM runs WHERE id = ?", (run,))[0][0]
        return "interrupted" if latest == "running" else latest

    def _provenance(self, run: str, text: str) -> Provenance:
        data = json.loads(text)
        return Provenance(**data | {"adc": adc_from_dict(data["adc"], f"{self.path}, run {run}")})

    def checkpoint(self, run: str) -> Checkpoint:
        position, calibration, tracker = self.database.query(
            f"SELECT position, calibration, tracker FROM checkpoints WHERE run = {KEY}", (run,)
        )[0]
        return Checkpoint(json.loads(position), calibration and json.loads(calibration), tracker)

    def results(self, run: str, latest: int = 200) -> list[StepResult]:
        rows = self.database.query(
            f"SELECT time, step, kind, passed, data FROM results WHERE run = {KEY} ORDER BY rowid DESC LIMIT ?",
            (run, latest),
        )
        return [StepResult(time, step, kind, bool(ok), json.loads(data)) for time, step, kind, ok, data in rows[::-1]]

    def covered_ranges(self, run: str) -> list[list[float]]:
        """Of each calibration that one of the run's steps ended with."""
        rows = self.database.query(
            f"SELECT json_extract(data, '$.covered_range') FROM results WHERE run = {KEY}", (run,)
        )
        return [json.loads(text) for (text,) in rows if text]

    def event_counts(self, run: str) -> dict[str, int]:
        return dict(self.database.query(f"SELECT kind, count(*) FROM events WHERE run = {KEY} GROUP BY kind", (run,)))

    def events(self, run: str, most_of_a_kind: int | None = None) -> list[Event]:
        """In order. A kind with more events than `most_of_a_kind` is thinned evenly."""
        rows = []
        for kind, count in self.event_counts(run).items():
            rows += self.database.query(
                "SELECT id, time, kind, message FROM (SELECT rowid AS id, *, row_number() OVER (ORDER BY rowid) AS n "
                f"FROM events WHERE run = {KEY} AND kind = ?) WHERE (n - 1) % ? = 0",
                (run, kind, -(-count // (most_of_a_kind or count))),
            )
        return [Event(*row[1:]) for row in sorted(rows)]

    def time_span(self, serial: str) -> tuple[float, float] | None:
        """When the chip's first run started, and the latest time that any of its runs recorded."""
        first, last = self.database.query(
            "SELECT min(started), max(max(started, coalesce(ended, 0), "
            "coalesce((SELECT time FROM updates WHERE run = key ORDER BY number DESC LIMIT 1), 0), "
            "coalesce((SELECT time FROM events WHERE run = key ORDER BY rowid DESC LIMIT 1), 0))) "
            "FROM runs WHERE serial = ?",
            (serial,),
        )[0]
        return None if first is None else (first, last)


def _provenance_json(provenance: Provenance) -> str:
    return json.dumps(vars(provenance) | {"adc": adc_to_dict(provenance.adc)})


def _update_row(update: Update) -> tuple[object, ...]:
    correction = update.correction
    return (
        *(update.time, update.step, update.phase, update.method),
        *(update.alpha, update.residual_lsb, update.temperature_c, update.keep),
        *(correction.stages, correction.selection, correction.gain, correction.theta.astype("<f8").tobytes()),
    )


def _save_checkpoint(connection: sqlite3.Connection, run: str, checkpoint: Checkpoint) -> None:
    calibration = checkpoint.calibration and json.dumps(checkpoint.calibration)
    connection.execute(
        f"INSERT OR REPLACE INTO checkpoints VALUES ({KEY}, ?, ?, ?)",
        (run, json.dumps(checkpoint.position), calibration, checkpoint.tracker),
    )
