"""Correcting a capture, from a file or from an array."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labcal.adc.description import Adc
from labcal.api.captures import AdcSource, Capture, CaptureWarning, described_by, record_of
from labcal.arrays import Codes, Floats
from labcal.captures.options import CaptureOptions
from labcal.errors import InputError
from labcal.formats.calibration_file import load_calibration
from labcal.hec.calibration import Calibration
from labcal.hec.channels import first_channel, turn_warning
from labcal.hec.coverage import band_warning, outside

_PIECE = 2**14  # samples that stay in the cache


class CoverageWarning(UserWarning):
    """A signal lies outside the range or the band that the calibration covered, so its correction is unproven.

    Examples
    --------
    >>> import labcal, warnings
    >>> calibration = labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     values = labcal.apply(calibration, [[6, 6, 6, 6, 6, 7]])
    >>> caught[0].category.__name__
    'CoverageWarning'
    """


@dataclass(frozen=True, eq=False)
class Corrected:
    values: Floats
    uncovered: str | None  # a warning, if any sample lies outside the calibration's range
    out_of_band: str | None  # a warning, if much of the signal lies outside the calibration's band
    out_of_turn: str | None  # a warning, unless the record is known to start on channel 1


def matched(calibration: Calibration | str | Path, adc: AdcSource | None) -> tuple[Calibration, Adc]:
    """The calibration, and the description that says how the capture is wired."""
    if not isinstance(calibration, Calibration):
        calibration = load_calibration(calibration)
    described = calibration.adc if adc is None else described_by(adc)
    if not described.same_design(calibration.adc) or described.name != calibration.adc.name:
        raise InputError(
            f"The calibration was made for the ADC {calibration.adc.name!r}, and the description given, "
            f"{described.name!r}, is another. Use that ADC's own calibration, or leave the description out."
        )
    return calibration, described


def corrected(calibration: Calibration, codes: Codes) -> Corrected:
    first = first_channel(calibration.correction, codes)
    values = calibration.correction.apply_checked(codes, first or 0)
    return Corrected(
        values, _uncovered(calibration, codes), band_warning(calibration, values), turn_warning(first, "the record")
    )


def _uncovered(calibration: Calibration, codes: Codes) -> str | None:
    (low, high), adc = calibration.covered_range, calibration.adc
    # Next to a threshold, y can lie in the range though the first stage has gone on to a code that was never seen.
    never_seen = [code for stage, code in calibration.unseen_levels if stage == 1 and 0 <= code < adc.levels[0]]
    y_or_beyond = adc.table.copy()
    y_or_beyond[never_seen] = np.inf
    count = 0
    for start in range(0, len(codes), _PIECE):
        count += outside(adc.lookup_checked(y_or_beyond, codes[start : start + _PIECE]), (low, high), adc.lsb)
    if not count:
        return None
    return (
        f"{count:,} of {len(codes):,} samples lie outside the range that the calibration covered, {low:+.3f} to "
        f"{high:+.3f} of full scale. Their correction is unproven."
    )


def apply(
    calibration: Calibration | str | Path,
    capture: Capture,
    *,
    adc: AdcSource | None = None,
    options: CaptureOptions | None = None,
) -> Floats:
    """Correct a capture, with the table and every term.

    Parameters
    ----------
    calibration : Calibration, str or Path
        A calibration, or its file.
    capture : str, Path or array_like
        A file of stage decisions, or stage codes with one row per sample and one column per stage. The rows must be
        successive samples, since some terms read the neighbouring ones. A calibration over a band may read 12 on each
        side, so the first and the last 12 values are then less exact.
    adc : Adc, str, Path or dict, optional
        The converter's description, if this capture is wired otherwise than the calibration's were.
    options : CaptureOptions, optional
        What the file cannot say about itself.

    Returns
    -------
    numpy.ndarray
        One value per sample, as a fraction of full scale.

    Raises
    ------
    InputError
        If a file cannot be read, or the calibration is for another converter.

    Warns
    -----
    CoverageWarning
        If samples lie outside the range that the calibration covered, or the signal lies outside its band.
    CaptureWarning
        If the capture was read on an assumption, or an interleaved one does not plainly start on channel 1.

    Examples
    --------
    >>> import labcal
    >>> direct, scaled = labcal.example_captures()
    >>> calibration = labcal.fit("paper-13b", direct, scaled, alpha=0.5)
    >>> labcal.apply(calibration, scaled).shape
    (65536,)
    """
    calibration, described = matched(calibration, adc)
    result = corrected(calibration, record_of(capture, described, options, "the record")[:])
    for message in filter(None, (result.uncovered, result.out_of_band)):
        warnings.warn(message, CoverageWarning, stacklevel=2)
    if result.out_of_turn:
        warnings.warn(result.out_of_turn, CaptureWarning, stacklevel=2)
    return result.values
