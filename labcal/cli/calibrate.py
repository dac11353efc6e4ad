"""`fit` and `apply`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli import storing
from labcal.cli.capture_options import reads_captures
from labcal.cli.common import Json, print_json, progress_bar, quantity, warn
from labcal.cli.fit_summary import print_fit
from labcal.errors import InputError

if TYPE_CHECKING:
    from labcal.captures.options import CaptureOptions

_LINES_AT_ONCE = 2**16  # a megabyte of text
_TERMS_HELP = "auto, none, or some of: compression, front-end, memory, sag, flash, sampling, reference, skew."
_DISTORTION_HELP = "The most that the divider and the switch distort, such as --path-distortion=-100dBc."


@reads_captures
def fit(
    *,
    adc: Annotated[str, typer.Option(help="The ADC's description, or a shipped name.")],
    direct: Annotated[
        list[Path], typer.Option(metavar="<path>", help="The direct record, or a folder of them. Repeat for each tone.")
    ],
    scaled: Annotated[
        list[Path], typer.Option(metavar="<path>", help="The record through the divider, one for each --direct.")
    ],
    alpha: Annotated[str, typer.Option(help="The divider's nominal ratio, such as 0.5 or 6dB.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The calibration file to write.")],
    pairing: Annotated[str, typer.Option(help="phase, or aligned if row k of both is one sample.")] = "phase",
    method: Annotated[str, typer.Option(help="robust, or the published ls, als or sgd.")] = "robust",
    stages: Annotated[
        int | None, typer.Option(help="How many stages to calibrate. Default: robust chooses, and the others take 3.")
    ] = None,
    mu: Annotated[str | None, typer.Option(help="The step size of sgd and als. Default: 0.2 up to 4 stages.")] = None,
    selection: Annotated[str, typer.Option(help="The selection vector: z or one-hot.")] = "z",
    max_error: Annotated[
        str | None, typer.Option(help="Refuse a larger remaining error. Default for robust: 1 LSB, or by `enob`.")
    ] = None,
    terms: Annotated[str, typer.Option(help=_TERMS_HELP)] = "auto",
    nyquist_zone: Annotated[int, typer.Option(help="The Nyquist zone in which the tones lie.")] = 1,
    path_distortion: Annotated[str | None, typer.Option(help=_DISTORTION_HELP)] = None,
    plot: Annotated[Path | None, typer.Option(help="Save a picture: INL, and the spectrum before and after.")] = None,
    amplitude: Annotated[
        str | None, typer.Option(help="The true peak of the first direct sine. With it, the gain error is removed too.")
    ] = None,
    serial: Annotated[str | None, typer.Option(help="The chip's serial, to keep in the file.")] = None,
    store: storing.Store = None,
    time: storing.Time = None,
    temperature: storing.Temperature = None,
    lot: storing.Lot = None,
    json: Json = False,
    options: "CaptureOptions",
) -> None:
    """Calibrate from capture files, at one tone or over a band.

    Example: labcal fit --adc adc.yaml --direct direct.csv --scaled scaled.csv --alpha 0.5 -o cal.json
    """
    import labcal
    from labcal.config import units
    from labcal.formats.calibration_file import calibration_figures
    from labcal.output import check_output

    if len(direct) != len(scaled):
        raise InputError(f"Give one --scaled for each --direct: there are {len(scaled)} and {len(direct)}.")
    check_output(output, [adc, *direct, *scaled])
    if plot:
        from labcal.plots import axes as pictures

        pictures.check_picture(plot)
    volts = quantity("--amplitude", amplitude, units.voltage)
    choices: dict[str, Any] = {"pairing": pairing, "method": method, "selection": selection}  # `fit` checks them
    file_run = storing.file_run(store, serial, lot, time, temperature)
    with storing.storing_a_refusal(file_run, adc), progress_bar("Calibrating") as progress:
        calibration = labcal.fit_band(
            adc,
            zip(direct, scaled, strict=True),
            quantity("--alpha", alpha, units.divider_ratio),
            stages=stages,
            mu=quantity("--mu", mu, units.ratio),
            max_error_lsb=quantity("--max-error", max_error, units.lsb),
            terms=terms,
            nyquist_zone=nyquist_zone,
            path_distortion_dbc=quantity("--path-distortion", path_distortion, units.decibels),
            serial=serial,
            options=options,
            progress=progress,
            **choices,
        )
    if volts is not None:
        calibration = labcal.remove_gain_error(calibration, direct[0], volts, options=options)
    labcal.save_calibration(calibration, output)
    if plot:
        pictures.save(calibration.plot(), plot)
    for warning in calibration.warnings:
        warn(warning)
    stored = storing.store_result(file_run, calibration)
    if json:
        print_json({"status": "passed", "output": str(output), **stored, **calibration_figures(calibration)})
    else:
        print_fit(calibration, output)


@reads_captures
def apply(
    calibration: Annotated[Path, typer.Argument(help="A calibration file.")],
    capture: Annotated[Path, typer.Argument(help="A capture of stage decisions.")],
    *,
    output: Annotated[Path, typer.Option("-o", "--output", help="The .npy or .csv file to write.")],
    adc: Annotated[str | None, typer.Option(help="The ADC's description, if the wiring differs.")] = None,
    json: Json = False,
    options: "CaptureOptions",
) -> None:
    """Correct a capture with a calibration.

    The output has one value for each sample, as a fraction of full scale.

    Example: labcal apply cal.json capture.csv -o corrected.npy
    """
    import numpy as np

    import labcal
    from labcal.output import check_output, replacing

    if output.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"{output}: name the output .npy or .csv.")
    check_output(output, [calibration, capture])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", labcal.CoverageWarning)
        warnings.simplefilter("always", labcal.CaptureWarning)
        values = labcal.apply(calibration, capture, adc=adc, options=options)
    with replacing(output) as stream:
        if output.suffix.lower() == ".npy":
            np.save(stream, values)
        else:
            for start in range(0, len(values), _LINES_AT_ONCE):
                lines = [f"{value!r}\n" for value in values[start : start + _LINES_AT_ONCE].tolist()]
                stream.write("".join(lines).encode())
    messages = [str(warning.message) for warning in caught]
    for message in messages:
        warn(message)
    if json:
        print_json({"output": str(output), "samples": len(values), "warnings": messages})
    else:
        print(f"Wrote {len(values):,} corrected values to {output}.")
