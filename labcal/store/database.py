"""Opening the SQLite file: whose it is, its version, its journal, and its errors in plain words."""

import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from labcal.errors import InputError, StoreError
from labcal.store.filesystem import may_use_wal
from labcal.store.schema import APPLICATION_ID, MIGRATIONS

_BUSY_SECONDS = 30.0


class Database:
    def __init__(self, path: Path, *, write: bool) -> None:
        """Only a writer creates the file. A reader changes it only to migrate it."""
        self.path = path
        self._check_place(write)
        if os.path.exists(f"{path.resolve()}-wal") and path.exists():
            # Look first without write access: closing would fold someone else's log into their database.
            self._connection = self._connect("mode=ro")
            with closing(self._connection):
                self._check_owner()
        # An archive in a read-only folder has no room for the files that a write-ahead log needs.
        archived = not (write or os.access(path.resolve().parent, os.W_OK) or os.path.exists(f"{path.resolve()}-wal"))
        self._connection = self._connect("immutable=1" if archived else "mode=rwc")
        try:
            self._check_owner()
            self._migrate()
            if write:
                self._set_journal()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def _check_place(self, write: bool) -> None:
        if not os.path.exists(self.path):
            if not write:
                raise InputError(f"There is no run store at {self.path}. Name one with --store or LABCAL_STORE.")
            if not self.path.resolve().parent.is_dir():
                raise InputError(f"{self.path}: the folder {self.path.parent} does not exist. Create it first.")
            return
        if not self.path.is_file():
            raise InputError(f"{self.path} is not a file. Give the store a name such as labcal.db.")

    def _check_owner(self) -> None:
        try:
            (owner, version, tables), *_ = self._connection.execute(
                "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
            )
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
                raise self._error(error) from error
            owner, version, tables = 0, 0, 1
        # SQLite takes a file of one byte for an empty database.
        if owner != APPLICATION_ID and (owner or version or tables or self.path.stat().st_size % 512):
            raise InputError(f"{self.path} is not a labcal store, and was left untouched. Name another with --store.")
        self._check_version(version)

    def _check_version(self, version: int) -> None:
        if version > len(MIGRATIONS):
            raise InputError(
                f"{self.path} was written by a newer labcal (store version {version}; this one reads up to "
                f"{len(MIGRATIONS)}), and was left untouched. Upgrade labcal."
            )

    def _connect(self, mode: str) -> sqlite3.Connection:
        with self._translated():
            uri = f"{self.path.resolve().as_uri()}?{mode}"
            return sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS, isolation_level=None)

    def _version(self) -> int:
        version: int = self.query("PRAGMA user_version")[0][0]
        self._check_version(version)
        return version

    def _migrate(self) -> None:
        while self._version() < len(MIGRATIONS):
            with self.transaction() as connection:
                # Read again under the lock: another process may have got there first.
                if (version := self._version()) < len(MIGRATIONS):
                    for statement in MIGRATIONS[version]:
                        connection.execute(statement)
                    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                    connection.execute(f"PRAGMA user_version = {version + 1}")

    def _set_journal(self) -> None:
        statement = f"PRAGMA journal_mode = {'WAL' if may_use_wal(self.path) else 'DELETE'}"
        for _ in range(50):  # this one statement does not wait for other connections
            with suppress(StoreError):
                self.query(statement)
                break
            time.sleep(0.02)
        else:
            self.query(statement)
        self.query("PRAGMA synchronous = FULL")  # a committed row outlives a power cut

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        """All the rows at once, so that no reader keeps a lock that would hold up a run."""
        with self._translated():
            return self._connection.execute(sql, parameters).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._translated():
            self._connection.execute("BEGIN IMMEDIATE")
            try:
                yield self._connection
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._error(error) from error

    def _error(self, error: sqlite3.Error) -> StoreError:
        cure = {
            sqlite3.SQLITE_FULL: "Free some space, then `labcal resume` carries on. Every earlier row is whole.",
            sqlite3.SQLITE_IOERR: "The disk may be full or gone. Every earlier row is whole, and `labcal resume` "
            "carries on.",
            sqlite3.SQLITE_BUSY: "Another program is holding it; close that one.",
            sqlite3.SQLITE_CORRUPT: "Restore it from a backup.",
        }.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "Check the file's and its folder's permissions.")
        return StoreError(f"The store {self.path} failed: {error}. {cure}")
