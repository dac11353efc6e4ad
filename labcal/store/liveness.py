"""Whether a run's process is alive: it holds a lock file beside the store, which the system frees if it dies."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from labcal.errors import InputError, StoreError


def _lock_path(store: Path, run: str) -> Path:
    return Path(f"{store.resolve()}-{run}.lock")


@contextmanager
def keep_alive(store: Path, run: str) -> Iterator[None]:
    lock = FileLock(_lock_path(store, run), timeout=1.0)  # `is_alive` may be holding it for a moment
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Run {run} is still running. Stop it first.") from None
    except OSError as error:
        raise StoreError(f"Cannot write beside the store {store}: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            _lock_path(store, run).unlink()


def is_alive(store: Path, run: str) -> bool:
    if not (path := _lock_path(store, run)).exists():
        return False
    try:
        with FileLock(path, timeout=0.05, poll_interval=0.01):
            return False
    except (Timeout, OSError):  # a lock that this user may not even try is another user's
        return True
