"""Reading captures, and finding their layout."""

import logging
import os
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labcal.adc.description import Adc, Record
from labcal.adc.file import adc_to_yaml, load_adc
from labcal.adc.wiring import as_columns, needs_decoding
from labcal.analysis.ends import trim_records
from labcal.analysis.layout import Layout, find_layout
from labcal.captures.decoding import with_options
from labcal.captures.options import CaptureOptions
from labcal.captures.reader import Capture as Capture
from labcal.captures.reader import DecodedCodes, possible_readings, read_stages
from labcal.errors import CalibrationError, InputError
from labcal.output import write_text

#: A converter, its ADC file, the name of a shipped one, or a dict with the keys of the file.
AdcSource = Adc | str | Path | Mapping[str, Any]


class CaptureWarning(UserWarning):
    """A capture was read, but on an assumption that is worth checking, or without an option that was given.

    `fit` and `measure` keep such warnings in their results instead.

    Examples
    --------
    >>> import labcal, pathlib, warnings
    >>> _ = pathlib.Path("codes.csv").write_text("5,3,3,3,3,4\\n")
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     codes = labcal.read_capture("codes.csv", "paper-13b", labcal.CaptureOptions(sheet="run 1"))
    >>> print(caught[0].message)
    codes.csv: Ignored --sheet, which has no effect on this capture.
    """


def read_capture(path: Capture, adc: AdcSource, options: CaptureOptions | None = None) -> np.ndarray:
    """Read a capture as stage codes, with the ADC file's coding and delays applied.

    Parameters
    ----------
    path : str, Path, bytes or array_like
        A file in any format that labcal reads, the content of such a file, or an array of what the chip reported.
    adc : Adc, str, Path or dict
        The converter, its ADC file, the name of a shipped one, or a dict with the keys of the file.
    options : CaptureOptions, optional
        What the file cannot say about itself.

    Returns
    -------
    numpy.ndarray
        Stage codes from 0, with one row per sample and one column per stage, aligned in time. labcal's functions
        and benches recognise this array, and do not decode it again.

    Raises
    ------
    InputError
        If it cannot be read, or can be read in two ways. The message names the line and the option to give.

    Warns
    -----
    CaptureWarning
        If it was read on an assumption, or an option has no effect on it.

    Examples
    --------
    >>> import labcal, pathlib
    >>> _ = pathlib.Path("words.txt").write_text("0x2B6DC\\n0x1B6DB\\n")
    >>> labcal.read_capture("words.txt", "paper-13b").tolist()
    [[5, 3, 3, 3, 3, 4], [3, 3, 3, 3, 3, 3]]
    """
    described = described_by(adc)
    codes = as_columns(described, record_of(path, described, options, "the record")[:])
    was_decoded = needs_decoding(described) or needs_decoding(with_options(described, options or CaptureOptions()))
    return codes.view(DecodedCodes) if was_decoded else codes


def identify(
    capture: Capture, adc: AdcSource, options: CaptureOptions | None = None, *, output: str | Path | None = None
) -> Layout:
    """Find each stage's delay, inversion and coding, and the bit order, from one record of a sine.

    Delays of up to 8 clocks in either direction are found. One record cannot show the converter's polarity or its
    whole latency, so the first stage keeps the `invert` and `delay` that the ADC file gives it.

    Parameters
    ----------
    capture : str, Path, bytes or array_like
        What the chip reported for a sine close to full scale: a few thousand samples or more, at a frequency that is
        not a simple fraction of the sample rate.
    adc : Adc, str, Path or dict
        The converter's design. Its layout is kept wherever the record does not contradict it.
    options : CaptureOptions, optional
        What the file cannot say about itself. `mask`, `coding`, `skew` and `lsb_first` become part of the result.
    output : str or Path, optional
        Write the ADC file with the layout there.

    Returns
    -------
    Layout
        The converter with its layout, the keys that changed, and what could not be decided.

    Raises
    ------
    InputError
        If the capture cannot be read.
    CalibrationError
        If no layout makes a sine of it.

    Examples
    --------
    >>> import labcal, numpy as np
    >>> codes, _ = labcal.example_captures()
    >>> codes[:, 5] = np.roll(codes[:, 5], 1)  # the flash arrives one clock late
    >>> labcal.identify(codes, "paper-13b").changes
    ('stage 6: {delay: 1}',)
    """
    from labcal.hec.solver import on_one_thread  # it imports Numba, which `read_capture` does not need

    stated = described_by(adc)
    readings, notes = on_one_thread(possible_readings)(capture, stated, options or CaptureOptions())
    for note in notes:
        warnings.warn(note, CaptureWarning, stacklevel=2)
    layout = on_one_thread(find_layout)(stated, readings)
    if layout is None:
        raise CalibrationError(
            f"No layout of {stated.name}'s stages makes a sine of this record. Capture a few thousand samples of a "
            "sine close to full scale, at a frequency that is not a simple fraction of the sample rate. If that is "
            "what the record holds, check the stages in the ADC file, and the columns and the mask."
        )
    if output is not None:
        write_text(output, adc_to_yaml(layout.adc, comments=layout.undecided))
    return layout


def described_by(adc: AdcSource) -> Adc:
    """The converter that an `adc` argument names."""
    return adc if isinstance(adc, Adc) else load_adc(adc)


def record_of(capture: Capture, adc: Adc, options: CaptureOptions | None, name: str) -> Record:
    """Every sample of a capture, with its warnings issued to the caller's caller. Messages call an array `name`."""
    found = read_stages(capture, adc, options, name=name)
    for warning in found.warnings:
        warnings.warn(warning, CaptureWarning, stacklevel=3)
    return found.codes


def records_in(capture: Capture) -> list[Capture]:
    """The capture itself; or, for a folder of short records, its files in the order of their names."""
    if not isinstance(capture, str | PathLike) or not os.path.isdir(capture):
        return [capture]
    files = sorted(path for path in Path(capture).iterdir() if path.is_file() and not path.name.startswith("."))
    if not files:
        raise InputError(f"The folder {capture} holds no records.")
    return [*files]


def usable_records(
    direct: Capture, scaled: Capture, adc: Adc, options: CaptureOptions | None, *, aligned: bool
) -> tuple[list[Record], list[Record], list[str]]:
    """The direct and the scaled records of one tone, without bad samples at their ends, and the warnings about them."""
    direct_captures, scaled_captures = records_in(direct), records_in(scaled)
    if len(direct_captures) != len(scaled_captures):
        raise InputError(
            f"There are {len(direct_captures)} direct and {len(scaled_captures)} scaled records of one tone. "
            "Give the same number of each."
        )
    direct_records, scaled_records, notes = [], [], []
    for index, (direct_capture, scaled_capture) in enumerate(zip(direct_captures, scaled_captures, strict=True)):
        first = read_stages(direct_capture, adc, options, name="the direct record", quiet=index > 0)
        second = read_stages(scaled_capture, adc, options, name="the scaled record", quiet=index > 0)
        direct_record, scaled_record, left_out = trim_records(adc, first.codes, second.codes, aligned=aligned)
        direct_records.append(direct_record)
        scaled_records.append(scaled_record)
        notes += [*first.warnings, *second.warnings, *left_out]
    if len(direct_records) > 1:
        logging.getLogger("labcal.files").info("Read %d files in each of these two folders.", len(direct_records))
    return direct_records, scaled_records, list(dict.fromkeys(notes))
