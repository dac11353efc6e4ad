"""The mirror in PostgreSQL: connecting, its version, who is alive, and its errors without the password."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from typing import Any

from labcal.errors import InputError, StoreError
from labcal.extras import needing
from labcal.store.location import Location

with needing("postgres", "A store in PostgreSQL"):
    import psycopg
    from psycopg.conninfo import conninfo_to_dict

#: The files that take a mirror from each version to the next. Add to the end; never edit one that has been released.
MIGRATIONS = ["mirror-1.sql", "mirror-2.sql", "mirror-3.sql"]
#: For each older version, what a query begins with to see the tables as they are in the latest. A reader may have no
#: right to migrate the mirror, or to make a temporary view.
_READ_AS_LATEST = {
    1: "WITH runs AS (SELECT *, NULL::text AS source FROM labcal.runs), "
    "updates AS (SELECT *, NULL::double precision AS remaining_error_lsb FROM labcal.updates) ",
}
_OURS = int.from_bytes(b"LCAL")  # the first half of the key of each of labcal's advisory locks
_MIGRATING = 0  # the second half, for whoever makes the tables
#: Unless the URL says otherwise: a link that has died is given up within half a minute.
_CONNECTION: dict[str, Any] = {
    "application_name": "labcal",
    "client_encoding": "UTF8",
    "connect_timeout": 10,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
}
#: And the server gives up on a bench that has died, so that its locks are freed.
_SESSION = """
    SET search_path = labcal;
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
    SET idle_in_transaction_session_timeout = '2min'; SET lock_timeout = '3min'"""


def connection_settings(location: Location) -> dict[str, Any]:
    try:
        return _CONNECTION | conninfo_to_dict(location.url)
    except (psycopg.Error, ValueError):  # libpq's own message would quote the password
        raise InputError(f"{location} is not a valid URL. Write postgresql://USER@HOST:PORT/DATABASE.") from None


class Postgres:
    """Everything is in the schema `labcal`, which the first writer makes."""

    run_order = "ordinal"
    run_source = "coalesce(source, id)"  # a run that an older labcal copied counts as the only one of its file

    def __init__(self, location: Location, *, write: bool) -> None:
        self.location = location
        self._as_latest = ""
        settings = connection_settings(location)
        with self._translated():
            self._connection = psycopg.connect(autocommit=True, **settings)
        try:
            with self._translated():
                self._connection.execute(_SESSION)
            self._check_encoding()
            if write:
                self._migrate()
            else:
                self._prepare_to_read()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def _check_encoding(self) -> None:
        """Messages and serials may hold any character, such as θ."""
        encoding = self._connection.info.parameter_status("server_encoding")
        if encoding != "UTF8":
            raise InputError(
                f"The database {self.location} has the encoding {encoding}, and labcal needs UTF8. Make one with: "
                "CREATE DATABASE lab ENCODING 'UTF8' TEMPLATE template0"
            )

    def _version(self) -> int:
        tables = [name for (name,) in self.query("SELECT tablename FROM pg_tables WHERE schemaname = 'labcal'")]
        if not tables:
            return 0
        if "labcal_version" not in tables:
            raise InputError(f"The schema labcal in {self.location} is not labcal's own, and was left untouched.")
        version: int = self.query("SELECT version FROM labcal.labcal_version")[0][0]
        if version > len(MIGRATIONS):
            raise InputError(f"{self.location} was written by a newer labcal, and was left untouched. Upgrade labcal.")
        return version

    def _prepare_to_read(self) -> None:
        version = self._version()
        if not version:
            raise InputError(f"There is no run store in {self.location} yet. `labcal push` copies one there.")
        self.query("SET default_transaction_read_only = on")
        self._as_latest = _READ_AS_LATEST.get(version, "")

    def _migrate(self) -> None:
        if self._version() == len(MIGRATIONS):
            return
        with self.transaction():
            self.query(f"SELECT pg_advisory_xact_lock({_OURS}, {_MIGRATING})")  # ten benches may start at once
            if not self.query("SELECT 1 FROM pg_namespace WHERE nspname = 'labcal'"):
                self.query("CREATE SCHEMA labcal")
            for name in MIGRATIONS[self._version() :]:
                self._connection.execute(resources.files(__package__).joinpath(name).read_bytes())

    def lock(self, name: str) -> None:
        """Wait until no other transaction holds the lock of this name, and hold it until this transaction ends."""
        self.query(f"SELECT pg_advisory_xact_lock({_OURS}, {_lock_key(name)})")

    def keep_alive(self, run_id: str) -> None:
        """Hold a lock that the server frees when this connection ends, as a run holds a lock file beside its store."""
        self.query(f"SELECT pg_advisory_lock_shared({_OURS}, {_lock_key(run_id)})")

    def is_alive(self, run_id: str) -> bool:
        """A run that came by `labcal push` has no connection to judge by, and stays as it was when pushed."""
        ((followed,),) = self.query("SELECT followed FROM runs WHERE id = ?", (run_id,))
        return not followed or self.is_followed(run_id)

    def is_followed(self, run_id: str) -> bool:
        """Whether some connection keeps the run alive."""
        lock = f"locktype = 'advisory' AND classid = {_OURS} AND objid = {_lock_key(run_id)}"
        return bool(self.query(f"SELECT 1 FROM pg_locks WHERE {lock}"))

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        if sql.startswith("SELECT"):
            sql = self._as_latest + sql
        with self._translated():
            cursor = self._connection.execute(sql.replace("?", "%s"), parameters, binary=True)
            return cursor.fetchall() if cursor.description is not None else []

    def insert(self, table: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        names = ", ".join(columns)
        with self._translated(), self._connection.cursor() as cursor:
            description = cursor.execute(f"SELECT {names} FROM {table} LIMIT 0").description or []
            with cursor.copy(f"COPY {table} ({names}) FROM STDIN (FORMAT BINARY)") as copy:
                copy.set_types([column.type_code for column in description])
                for row in rows:
                    copy.write_row(row)

    def insert_text(self, table: str, lines: Iterable[str]) -> None:
        """Insert whole rows in the text form of COPY, which is much quicker for arrays."""
        with self._translated(), self._connection.cursor() as cursor, cursor.copy(f"COPY {table} FROM STDIN") as copy:
            copy.write("\n".join(lines) + "\n")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._translated(), self._connection.transaction():
            yield

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            cause = " ".join(str(error).partition("\n")[0].split()).rstrip(".")
            raise StoreError(f"The store {self.location} failed: {cause}. {_advice(error)}") from None


def _advice(error: psycopg.Error) -> str:
    if isinstance(error, psycopg.errors.InsufficientPrivilege):
        return (
            "Ask the database's owner for access to the schema labcal. After an upgrade of labcal, the user who made "
            "that schema must be the first to push."
        )
    if isinstance(error, psycopg.errors.DiskFull):
        return "Free some space on the server."
    return "Check that the server is up, and the URL's host, port, database, user and password."


def _lock_key(name: str) -> int:
    """Positive, within 31 bits, and never `_MIGRATING`."""
    return zlib.crc32(name.encode()) >> 1 or 1
