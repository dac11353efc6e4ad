"""Captures in .mat files. SciPy's reader can crash on a damaged one, so it runs in a process of its own."""

import io
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np

from labcal.errors import InputError
from labcal.formats.captures.containers import MAX_UNPACKED_BYTES, as_rows, choose_part, damage_reported
from labcal.formats.captures.options import CaptureOptions
from labcal.formats.captures.table import MAX_SAMPLES, Table, check_size

_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def read_mat(path: Path, options: CaptureOptions) -> Table:
    request = json.dumps([str(path), options.sheet]).encode()
    done = subprocess.run([sys.executable, "-P", "-m", __name__], input=request, capture_output=True, check=False)
    if done.returncode:
        raise InputError(f"{path} is a damaged .mat file. Save it again.")
    answer = io.BytesIO(done.stdout)
    words = json.loads(answer.readline())
    if "error" in words:
        raise InputError(words["error"])
    return Table.of_array(str(path), np.load(answer, allow_pickle=False), [words["remark"]])


def _load(path: Path, wanted: str | None) -> tuple[np.ndarray, str]:
    from scipy.io import loadmat, whosmat

    with damage_reported(path, ".mat"), path.open("rb") as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise InputError(f"{path} is a version 7.3 .mat file, which is not read. Save it with save(..., '-v7').")
        variables = whosmat(path, appendmat=False)
        shapes = {name: shape for name, shape, kind in variables if kind in _NUMBERS and math.prod(shape) > 1}
        name = choose_part(path, "variable", list(shapes), wanted)
        rows, columns, transposed = as_rows(str(path), tuple(shapes[name]))
        check_size(str(path), rows, columns, min(MAX_SAMPLES, MAX_UNPACKED_BYTES // 8 // columns))
        array = np.asarray(loadmat(path, appendmat=False, variable_names=[name])[name])
    if array.dtype.kind not in "buif":
        raise InputError(f"{path}: the variable {name} is not real numbers.")
    return array.T if transposed else array, f"variable {name!r}" + ", transposed" * transposed


def _answer() -> None:
    """One line of JSON, then the array as .npy."""
    path, wanted = json.loads(sys.stdin.buffer.read())
    answer = io.BytesIO()
    try:
        array, remark = _load(Path(path), wanted)
        answer.write(json.dumps({"remark": remark}).encode() + b"\n")
        np.save(answer, array, allow_pickle=False)
    except InputError as error:
        answer.write(json.dumps({"error": str(error)}).encode() + b"\n")
    sys.stdout.buffer.write(answer.getbuffer())


if __name__ == "__main__":
    _answer()
