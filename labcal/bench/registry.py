"""Finding a driver: installed under the `labcal.drivers` entry points, or a class named in the bench file."""

import importlib
import importlib.util
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from labcal.bench.roles import ROLES, Role
from labcal.config.model import suggestion

GROUP = "labcal.drivers"


def find_driver(name: str, role: Role, folder: Path) -> type:
    """`name` is an installed name, `file.py:Class` (relative to `folder`) or `module:Class`.

    Raises `ValueError`, for the caller to give a place in the bench file.
    """
    installed = {point.name: point for point in entry_points(group=GROUP)}
    # One instrument may serve two roles, each with its own class.
    point = installed.get(f"{name}-{role}") or installed.get(name)
    if point is None and ":" not in name:
        raise ValueError(f"unknown driver {name!r}; {suggestion(name, installed)}")
    module, _, class_name = name.rpartition(":")
    try:
        driver = point.load() if point else getattr(_import(module, folder), class_name)
    except Exception as error:  # the user's module may raise anything
        raise ValueError(f"cannot load {name!r}: {type(error).__name__}: {error}") from error
    if not isinstance(driver, type) or not issubclass(driver, ROLES[role]):
        methods = sorted(method for method in dir(ROLES[role]) if not method.startswith("_"))
        raise ValueError(f"{name!r} is not a {role} driver, which is a class with {', '.join(methods)}")
    return driver


def _import(name: str, folder: Path) -> ModuleType:
    path = folder / (name if name.endswith(".py") else f"{name}.py")
    if not name.endswith(".py") and not path.is_file():
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(f"labcal_user_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent.resolve()))  # for the modules beside it
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.path[0]
    return module
