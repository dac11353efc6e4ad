"""Per-sample loops, compiled by numba. Import this only from modules that are themselves imported late."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., object])
_CACHE_INTERNALS = ("_source_stamp", "_data_name", "_save_data", "_load_index", "_save_index")


def kernel(function: _F) -> _F:
    """Compile on first call and keep the result on disk. Kernels do not check their indices."""
    compiled = numba.njit(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")(function)
    with suppress(RuntimeError):  # a read-only installation and no home folder: nowhere to cache
        compiled.enable_caching()
    files: Any = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if all(hasattr(files, name) for name in _CACHE_INTERNALS):
        files.save = partial(_save, files)
    return cast(_F, compiled)


def _save(files: Any, key: object, data: object) -> None:
    """In place of numba's own, which lets a full disk stop a calculation, and numbers its files 1, 2, 3.

    Two processes that compile at once can then leave one signature's entry pointing at another's code.
    """
    name = files._data_name(int(hashlib.sha256(repr((key, files._source_stamp)).encode()).hexdigest()[:12], 16))
    with suppress(OSError):
        files._save_data(name, data)
        files._save_index(files._load_index() | {key: name})
