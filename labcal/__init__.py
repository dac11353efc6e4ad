"""Homogeneity Enforced Calibration of pipelined ADCs.

The names here, and those in `labcal.bench` for drivers, are the public API (docs/api.md). Each is imported
when it is first used, so that `import labcal` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from labcal.adc.description import Adc
    from labcal.adc.file import load_adc
    from labcal.analysis.drift import Drift
    from labcal.api.answers import drift, write_report
    from labcal.api.calibrating import CoverageWarning, apply, fit, remove_gain_error
    from labcal.api.captures import read_capture
    from labcal.api.exporting import export, run_calibration
    from labcal.api.history import events, history, results, runs
    from labcal.api.measuring import Measurement, measure
    from labcal.api.running import check, dry_run, resume, run
    from labcal.api.simulating import SimulatedBench, simulate
    from labcal.errors import CalibrationError, InputError, InstrumentError, Interrupted, LabcalError, StoreError
    from labcal.formats.calibration_file import load_calibration, save_calibration
    from labcal.formats.captures.options import CaptureOptions
    from labcal.hec.calibration import Calibration
    from labcal.sequencer.state import Progress
    from labcal.store.history import History
    from labcal.store.records import Run

_HOMES = {
    "adc.description": ("Adc",),
    "adc.file": ("load_adc",),
    "analysis.drift": ("Drift",),
    "api.answers": ("drift", "write_report"),
    "api.exporting": ("export", "run_calibration"),
    "api.calibrating": ("CoverageWarning", "apply", "fit", "remove_gain_error"),
    "api.captures": ("read_capture",),
    "api.measuring": ("Measurement", "measure"),
    "api.history": ("events", "history", "results", "runs"),
    "api.running": ("check", "dry_run", "resume", "run"),
    "api.simulating": ("SimulatedBench", "simulate"),
    "errors": ("CalibrationError", "InputError", "InstrumentError", "Interrupted", "LabcalError", "StoreError"),
    "formats.calibration_file": ("load_calibration", "save_calibration"),
    "formats.captures.options": ("CaptureOptions",),
    "hec.calibration": ("Calibration",),
    "sequencer.state": ("Progress",),
    "store.history": ("History",),
    "store.records": ("Run",),
}
__all__ = [
    "Adc",
    "Calibration",
    "CalibrationError",
    "CaptureOptions",
    "CoverageWarning",
    "Drift",
    "History",
    "InputError",
    "InstrumentError",
    "Interrupted",
    "LabcalError",
    "Measurement",
    "Progress",
    "Run",
    "SimulatedBench",
    "StoreError",
    "apply",
    "check",
    "drift",
    "dry_run",
    "events",
    "export",
    "fit",
    "history",
    "load_adc",
    "load_calibration",
    "measure",
    "read_capture",
    "remove_gain_error",
    "results",
    "resume",
    "run",
    "run_calibration",
    "runs",
    "save_calibration",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"labcal.{module}"), name)
    raise AttributeError(f"module 'labcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
