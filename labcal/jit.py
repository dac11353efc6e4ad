"""Per-sample loops, compiled by numba. Import this only from modules that are themselves imported late."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., object])


def kernel(function: _F) -> _F:
    """Compile on first call and keep the result on disk. Kernels do not check their indices."""
    options = {"nogil": True, "fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # a read-only installation and no home folder: nowhere to cache
        compiled.enable_caching()
        compiled._cache.save_overload = _unless_disk_fails(compiled._cache.save_overload)
    return cast(_F, compiled)


def _unless_disk_fails(save: Callable[..., None]) -> Callable[..., None]:
    """A full disk must not stop a calculation, but numba lets the error through."""

    def attempt(*arguments: object) -> None:
        with suppress(OSError):
            save(*arguments)

    return attempt
