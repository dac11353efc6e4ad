"""Per-sample loops, compiled by numba. Import this only from modules that are themselves imported late."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., object])


def kernel(function: _F) -> _F:
    """Compile on first call and keep the result on disk. Kernels do not check their indices."""
    options = {"nogil": True, "fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # a read-only installation and no home folder: nowhere to cache
        return cast(_F, numba.njit(**options)(function))
