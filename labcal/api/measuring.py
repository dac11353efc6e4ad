"""Measuring a recorded sine."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from labcal.adc.description import Adc
from labcal.analysis.histogram import Linearity, code_step, linearity
from labcal.analysis.sine import fit_sine
from labcal.analysis.spectrum import Spectrum, analyse
from labcal.api.calibrating import corrected, matched
from labcal.api.captures import Capture, described_by, plain_values_of, record_of
from labcal.arrays import Floats
from labcal.errors import InputError
from labcal.formats.captures.options import CaptureOptions
from labcal.formats.captures.stages import OutputCodes
from labcal.hec.calibration import Calibration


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
    described = None if adc is None else described_by(adc)
    if calibration is not None:
        calibration, described = matched(calibration, described)
        values, warning = corrected(calibration, record_of(capture, described, options, "the record")[:])
        notes += [warning] if warning else []
    elif described is not None:
        values = _uncorrected(capture, described, options)
    else:
        values, bits = plain_values_of(capture, options)
    if described is None:
        _check_not_wrapped(values)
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


def _check_not_wrapped(values: Floats) -> None:
    """Two's-complement codes that are read as unsigned leap from one end of the range to the other."""
    head = values[:4096]
    if len(head) < 64 or head.min() < 0 or not 8 < head.max() < 2**53 or (head != np.rint(head)).any():
        return
    bits = int(head.max()).bit_length()
    signed = np.where(head >= 2 ** (bits - 1), head - 2.0**bits, head)
    if fit_sine(signed).impurity < 0.2 * min(fit_sine(head).impurity, 1):
        raise InputError(f"The codes look like two's complement. If they are, say --coding signed --bits {bits}.")


def _uncorrected(capture: Capture, adc: Adc, options: CaptureOptions) -> Floats:
    """Stage codes, or one column of values such as `apply` writes."""
    if isinstance(capture, str | PathLike) or np.ndim(capture) != 1:
        try:
            return adc.output(record_of(capture, adc, options, "the record")[:])
        except OutputCodes:
            pass
    values = plain_values_of(capture, options)[0]
    return values if np.abs(values).max() < 2 else values * adc.lsb
