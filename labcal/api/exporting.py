"""Calibrations out."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

from labcal.adc.fixed_point import fixed_point
from labcal.api.defaults import store_path
from labcal.api.history import latest_calibration
from labcal.config.model import suggestion
from labcal.errors import CalibrationError, InputError
from labcal.formats.calibration_file import save_calibration
from labcal.formats.exports import as_csv, as_source, is_identifier
from labcal.hec.calibration import Calibration
from labcal.output import write_text
from labcal.store.store import Store

Format = Literal["json", "csv", "c", "verilog"]


def run_calibration(run: str, *, store: str | Path | None = None) -> Calibration:
    """A run's latest calibration. If the run failed, its warnings say so."""
    with Store(store_path(store)) as opened:
        found = opened.run(run)
        calibration = latest_calibration(opened, found)
    if calibration is None or (not found.updates and found.status != "passed"):
        raise CalibrationError(f"Run {found.id} has made no calibration. {found.message}".strip())
    if found.status == "failed":
        return replace(calibration, warnings=(f"Run {found.id} FAILED: {found.message}", *calibration.warnings))
    return calibration


def export(
    calibration: Calibration,
    path: str | Path,
    format: Format = "json",
    *,
    fraction_bits: int | None = None,
    name: str | None = None,
) -> None:
    """Write a calibration file, or fixed-point tables. `name` is the Verilog module's, or the C prefix."""
    if format not in get_args(Format):
        raise InputError(f"Unknown format {format!r}; {suggestion(format, get_args(Format))}")
    if name is not None and not is_identifier(name):
        raise InputError(f"The name {name!r} is no identifier. Use letters, digits and underscores, and no keyword.")
    if format == "json":
        if fraction_bits is not None:
            raise InputError("JSON keeps floating point; fraction bits belong to csv, c and verilog.")
        save_calibration(calibration, path)
        return
    fixed = fixed_point(calibration.correction, fraction_bits)
    template = {"c": "header.h.j2", "verilog": "module.v.j2"}.get(format)
    write_text(path, as_source(template, calibration, fixed, name) if template else as_csv(calibration, fixed))
