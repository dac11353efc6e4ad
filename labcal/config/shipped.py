"""A sequence, bench or ADC is named by a path, or by the name of one that ships with labcal."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Literal

from labcal.errors import InputError

Source = str | os.PathLike[str]
Kind = Literal["sequence", "bench", "ADC"]
_FOLDERS = {"sequence": "", "bench": "benches", "ADC": "adcs"}


def shipped_folder() -> Path:
    return Path(str(files("labcal_sequences")))


def locate(kind: Kind, name: Source, folder: Path = Path()) -> Path:
    """The file that `name` means. A path, taken relative to `folder`, wins over a shipped name."""
    path = folder / os.path.expanduser(name)
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    shipped = {file.stem: file for file in (shipped_folder() / _FOLDERS[kind]).glob("*.yaml")}
    if found := shipped.get(os.fspath(name).removesuffix(".yaml")):
        return found
    raise InputError(f"No {kind} file {path}. Check the path, or use a shipped name: {', '.join(sorted(shipped))}.")
