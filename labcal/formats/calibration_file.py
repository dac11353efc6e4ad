"""The calibration file: JSON with a format version. docs/files.md lists its keys."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field

from labcal.adc.correction import Correction, Selection, theta_labels
from labcal.adc.file import adc_from_dict, adc_to_dict
from labcal.config.model import Alpha, Section, validate
from labcal.config.text import read_text
from labcal.config.yamlfile import Document
from labcal.errors import InputError
from labcal.hec.calibration import Calibration, Method, Pairing
from labcal.output import write_text

FORMAT = "labcal-calibration"
FORMAT_VERSION = 1
MAX_BYTES = 1024 * 1024


class _Figures(Section):
    """The keys that are `Calibration`'s fields of the same name. Users may add keys of their own."""

    model_config = ConfigDict(extra="ignore", allow_inf_nan=False)

    serial: str | None = None
    method: Method
    pairing: Pairing
    pairs: int
    mu: float | None = None
    alpha: Alpha
    alpha_declared: Alpha
    alpha_measured: float | None
    alpha_uncertainty: float | None
    residual_lsb: float
    remaining_error_lsb: float | None
    covered_range: tuple[float, float]
    unseen_levels: tuple[tuple[int, int], ...]
    warnings: tuple[str, ...] = ()
    origin: dict[str, str] = Field(default_factory=dict)


class _File(_Figures):
    adc: dict[str, Any]
    stages: int
    selection: Selection
    gain: Annotated[float, Field(gt=0, lt=1e6)]
    labels: list[str]
    theta: list[Annotated[float, Field(gt=-1e6, lt=1e6)]]


def calibration_figures(calibration: Calibration) -> dict[str, Any]:
    """All that is known about a calibration, without the correction itself."""
    return {name: getattr(calibration, name) for name in (*_Figures.model_fields, "stages")}


def calibration_to_dict(calibration: Calibration) -> dict[str, Any]:
    correction = calibration.correction
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **calibration_figures(calibration),
        "adc": adc_to_dict(correction.adc),
        "selection": correction.selection,
        "gain": correction.gain,
        "labels": correction.labels,
        "theta": correction.theta.tolist(),
    }


def calibration_from_dict(data: object, source: str) -> Calibration:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{source} is not a labcal calibration. `labcal fit` and `labcal export` write one.")
    if data.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {data.get('format_version')!r}, and this labcal reads up to "
            f"{FORMAT_VERSION}. Upgrade labcal."
        )
    document = Document(source, "", data, {})
    file = validate(_File, document)
    adc = adc_from_dict(file.adc, f"{source}, adc")
    if not 1 <= file.stages < len(adc.stages):
        raise document.error(("stages",), f"{file.stages} does not fit the ADC described in the same file")
    if file.labels != theta_labels(adc, file.stages, file.selection) or len(file.theta) != len(file.labels):
        raise document.error(("theta",), "does not fit the ADC described in the same file; export it again")
    if not -2 < file.covered_range[0] < file.covered_range[1] < 2:
        raise document.error(("covered_range",), "must be a lower and a higher fraction of full scale")
    correction = Correction(adc, file.stages, np.array(file.theta), file.selection, file.gain)
    return Calibration(correction, **{name: getattr(file, name) for name in _Figures.model_fields})


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration file."""
    try:
        data = json.loads(read_text(Path(path), MAX_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a calibration file: its JSON is damaged ({error}).") from None
    return calibration_from_dict(data, str(path))


def save_calibration(calibration: Calibration, path: str | Path) -> None:
    """Write a calibration file. An earlier file is replaced only by a whole new one."""
    write_text(path, json.dumps(calibration_to_dict(calibration), indent=2, allow_nan=False) + "\n")
