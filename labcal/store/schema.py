"""The store's tables. docs/store.md describes them.

`MIGRATIONS[n]` takes a store from version n to n + 1, and a new store runs them all. Add to the end; never
edit one that has been released.
"""

APPLICATION_ID = int.from_bytes(b"LCAL")

MIGRATIONS: list[list[str]] = [
    [
        """CREATE TABLE runs (
            key INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            serial TEXT NOT NULL,
            sequence TEXT NOT NULL,
            started REAL NOT NULL,
            ended REAL,
            status TEXT NOT NULL,
            message TEXT NOT NULL DEFAULT '',
            provenance TEXT NOT NULL
        )""",
        """CREATE TABLE updates (
            run INTEGER NOT NULL REFERENCES runs,
            number INTEGER NOT NULL,
            time REAL NOT NULL,
            step INTEGER NOT NULL,
            phase TEXT NOT NULL,
            method TEXT NOT NULL,
            alpha REAL NOT NULL,
            residual_lsb REAL NOT NULL,
            temperature_c REAL,
            keep REAL NOT NULL,
            stages INTEGER NOT NULL,
            selection TEXT NOT NULL,
            gain REAL NOT NULL,
            theta BLOB NOT NULL,
            UNIQUE (run, number)
        )""",
        """CREATE TABLE events (
            run INTEGER NOT NULL REFERENCES runs,
            time REAL NOT NULL,
            kind TEXT NOT NULL,
            message TEXT NOT NULL
        )""",
        "CREATE INDEX events_by_run ON events (run)",
        """CREATE TABLE results (
            run INTEGER NOT NULL REFERENCES runs,
            time REAL NOT NULL,
            step INTEGER NOT NULL,
            kind TEXT NOT NULL,
            passed INTEGER NOT NULL,
            data TEXT NOT NULL
        )""",
        "CREATE INDEX results_by_run ON results (run)",
        """CREATE TABLE checkpoints (
            run INTEGER PRIMARY KEY REFERENCES runs,
            position TEXT NOT NULL,
            calibration TEXT,
            tracker BLOB
        )""",
    ],
]
