"""Calibrating, correcting and measuring, from files or from arrays."""

import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import labcal
from labcal.adc.correction import Selection
from labcal.adc.description import Adc
from labcal.adc.file import load_adc
from labcal.analysis.histogram import Linearity, code_step, linearity
from labcal.analysis.sine import fit_sine
from labcal.analysis.spectrum import Spectrum, analyse
from labcal.arrays import Codes, Floats
from labcal.clock import iso_time
from labcal.errors import CalibrationError, InputError
from labcal.formats.calibration_file import load_calibration
from labcal.formats.captures.options import CaptureOptions
from labcal.formats.captures.reader import open_stages, open_values
from labcal.formats.captures.stages import OutputCodes
from labcal.hec.calibration import Calibration, Method, Pairing
from labcal.hec.coverage import outside
from labcal.hec.fit import Settings, calibrate, make_pairs
from labcal.hec.pairs import Record

#: A file, or level indices with one row per sample and one column per stage.
Capture = str | PathLike[str] | ArrayLike

_log = logging.getLogger("labcal.files")  # at INFO: how each file was read


class CoverageWarning(UserWarning):
    """Samples lie outside the range that the calibration covered."""


def _adc(adc: Adc | str | Path) -> Adc:
    return adc if isinstance(adc, Adc) else load_adc(adc)


def _record(capture: Capture, adc: Adc, options: CaptureOptions | None, name: str) -> Record:
    if not isinstance(capture, str | PathLike):
        return adc.checked(capture, name)
    opened = open_stages(Path(capture), adc, options or CaptureOptions())
    _log.info("Read %s", opened.summary)
    return opened.codes


def read_capture(path: str | Path, adc: Adc | str | Path, options: CaptureOptions | None = None) -> Codes:
    """A capture file as level indices, one row per sample and one column per stage."""
    return _record(path, _adc(adc), options, "")[:]


def fit(
    adc: Adc | str | Path,
    direct: Capture,
    scaled: Capture,
    alpha: float,
    *,
    pairing: Pairing = "phase",
    method: Method = "robust",
    stages: int | None = None,
    mu: float | None = None,
    selection: Selection = "z",
    max_error_lsb: float | None = None,
    serial: str | None = None,
    options: CaptureOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Calibrate from a direct and a scaled record; `alpha` is the divider's nominal ratio.

    Raises `CalibrationError` if the records cannot support a calibration.
    """
    adc = _adc(adc)
    settings = Settings(alpha, method, pairing, stages, mu, selection, max_error_lsb)
    settings.check(adc)
    captures = {"direct": direct, "scaled": scaled}
    records = [_record(capture, adc, options, f"the {name} record") for name, capture in captures.items()]
    files = {name: Path(capture).name for name, capture in captures.items() if isinstance(capture, str | PathLike)}
    try:
        stream = make_pairs(adc, records[0], records[1], pairing)
    except InputError as error:
        if files and not any(name in str(error) for name in files.values()):
            raise InputError(f"{' and '.join(files.values())}: {error}") from None
        raise
    origin = {"time": iso_time(time.time()), "labcal": labcal.__version__, **files}
    return replace(calibrate(stream, settings, progress), serial=serial, origin=origin)


def remove_gain_error(
    calibration: Calibration, capture: Capture, amplitude: float, *, options: CaptureOptions | None = None
) -> Calibration:
    """Rescale a calibration so that a recorded sine gets its known `amplitude`, in peak volts."""
    adc, correction = calibration.adc, calibration.correction
    codes = _record(capture, adc, options, "the record")[:]
    y = adc.output(codes)
    sine = fit_sine(correction.apply(codes), harmonics=5) if len(y) >= 64 else None
    ends = adc.table[adc.starts[1:] - 1].sum()
    if sine is None or not sine.impurity < 0.3 or np.mean(np.abs(y) >= ends) > 0.02:
        raise CalibrationError("The gain error can be measured only on a record of one sine that does not clip.")
    factor = amplitude / adc.full_scale / sine.amplitude
    if not 0.8 < factor < 1.25:
        raise CalibrationError(
            f"The record's amplitude is {sine.amplitude * adc.full_scale:.4g} V, too far from the given "
            f"{amplitude:g} V for a gain error. Give the peak at the ADC's input."
        )
    origin = calibration.origin | {"amplitude": f"{amplitude:g} V"}
    return replace(calibration, correction=replace(correction, gain=correction.gain * factor), origin=origin)


def matched(calibration: Calibration | str | Path, adc: Adc | str | Path | None) -> tuple[Calibration, Adc]:
    """The calibration, and the description that says how the capture is wired."""
    if not isinstance(calibration, Calibration):
        calibration = load_calibration(calibration)
    described = calibration.adc if adc is None else _adc(adc)
    if not described.same_design(calibration.adc) or described.name != calibration.adc.name:
        raise InputError(
            f"The calibration was made for the ADC {calibration.adc.name!r}, and the description given, "
            f"{described.name!r}, is another. Use that ADC's own calibration, or leave the description out."
        )
    return calibration, described


def _corrected(calibration: Calibration, codes: Codes) -> tuple[Floats, str | None]:
    """The corrected values, and a warning if any of them is not covered."""
    (low, high), adc = calibration.covered_range, calibration.adc
    values = adc.lookup_checked(calibration.correction.table, codes)
    # Next to a threshold, y can lie in the range though the first stage has gone on to a level that was never seen.
    y_or_beyond = adc.table.copy()
    y_or_beyond[[level for stage, level in calibration.unseen_levels if stage == 1 and 0 <= level < adc.levels[0]]] = 9
    count = sum(  # in pieces that stay in the cache
        outside(adc.lookup_checked(y_or_beyond, codes[start : start + 2**14]), (low, high), adc.lsb)
        for start in range(0, len(codes), 2**14)
    )
    message = (
        f"{count:,} of {len(values):,} samples lie outside the range that the calibration covered, {low:+.3f} to "
        f"{high:+.3f} of full scale. Their correction is unproven."
    )
    return values, message if count else None


def apply(
    calibration: Calibration | str | Path,
    capture: Capture,
    *,
    adc: Adc | str | Path | None = None,
    options: CaptureOptions | None = None,
) -> Floats:
    """Corrected values as fractions of full scale. Issues a `CoverageWarning` for samples outside its range."""
    calibration, described = matched(calibration, adc)
    values, warning = _corrected(calibration, _record(capture, described, options, "the record")[:])
    if warning:
        warnings.warn(warning, CoverageWarning, stacklevel=2)
    return values


@dataclass(frozen=True, eq=False)
class Measurement:
    samples: int
    sndr_db: float
    snr_db: float
    sfdr_db: float
    thd_db: float
    enob: float
    frequency: float  # of the tone after aliasing, in cycles per sample
    level_dbfs: float | None  # None where full scale is unknown; ENOB then takes the tone to fill it
    window: str
    inl_lsb: float | None  # peak
    dnl_lsb: float | None
    warnings: tuple[str, ...]
    spectrum: Spectrum
    linearity: Linearity | None
    sample_rate: float | None


def measure(
    capture: Capture,
    *,
    adc: Adc | str | Path | None = None,
    calibration: Calibration | str | Path | None = None,
    full_scale: float | None = None,
    options: CaptureOptions | None = None,
) -> Measurement:
    """Measure a recorded sine: stage codes with an `adc` or a `calibration`, else plain output values.

    `full_scale` is half the converter's range in the unit of plain values; `options.bits` also gives it.
    """
    options, notes = options or CaptureOptions(), []
    described = None if adc is None else _adc(adc)
    if calibration is not None:
        calibration, described = matched(calibration, described)
        values, warning = _corrected(calibration, _record(capture, described, options, "the record")[:])
        notes += [warning] if warning else []
    elif described is not None:
        values = _uncorrected(capture, described, options)
    else:
        values, bits = _plain(capture, options)
    if described is None:
        lsb = code_step(values)
        full_scale = full_scale or (2.0 ** (bits - 1) if bits and np.all(values == np.rint(values)) else None)
        lsb = lsb or (full_scale * 2.0 ** (1 - bits) if full_scale and bits else None)
    else:
        lsb, full_scale = described.lsb, 1.0
    spectrum = analyse(values, full_scale)
    found = linearity(spectrum, lsb) if lsb else None
    notes += found.warnings if found else ["No INL or DNL: the values do not lie on a known grid of codes."]
    if np.mean((values == values.max()) | (values == values.min())) > 0.1 and spectrum.thd_db > -50:
        notes.append("Many samples sit at the record's extremes: the input may be clipping.")
    return Measurement(
        len(values),
        *(spectrum.sndr_db, spectrum.snr_db, spectrum.sfdr_db, spectrum.thd_db, spectrum.enob),
        spectrum.sine.frequency,
        float(20 * np.log10(spectrum.sine.amplitude / full_scale)) if full_scale else None,
        spectrum.window,
        float(np.abs(found.inl_lsb).max()) if found else None,
        float(np.abs(found.dnl_lsb).max()) if found else None,
        tuple(notes),
        spectrum,
        found,
        described.sample_rate if described else None,
    )


def _uncorrected(capture: Capture, adc: Adc, options: CaptureOptions) -> Floats:
    """Stage codes, or one column of values such as `apply` writes."""
    if isinstance(capture, str | PathLike) or np.ndim(capture) != 1:
        try:
            return adc.output(_record(capture, adc, options, "the record")[:])
        except OutputCodes:
            pass
    values = _plain(capture, options)[0]
    return values if np.abs(values).max() < 2 else values * adc.lsb


def _plain(capture: Capture, options: CaptureOptions) -> tuple[Floats, int | None]:
    if isinstance(capture, str | PathLike):
        opened = open_values(Path(capture), options)
        _log.info("Read %s", opened.summary)
        return opened.values, opened.bits
    values = np.asarray(capture, dtype=np.float64)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError("Output values must be one finite number per sample. For stage codes give an ADC.")
    return values, options.bits
