"""`fit` and `apply`."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli.capture_options import reads_captures
from labcal.cli.common import Json, print_json, print_table, progress_bar, quantity, warn
from labcal.errors import InputError

if TYPE_CHECKING:
    from labcal.formats.captures.options import CaptureOptions
    from labcal.hec.calibration import Calibration


def _describe(calibration: "Calibration") -> list[tuple[str, str]]:
    measured, uncertainty, error = (
        calibration.alpha_measured,
        calibration.alpha_uncertainty,
        calibration.remaining_error_lsb,
    )
    alpha = "not measured" if measured is None else f"{measured:.6f}" + f" ± {uncertainty or 0:.6f}" * bool(uncertainty)
    unseen = ", ".join(f"stage {stage} level {level}" for stage, level in calibration.unseen_levels)
    return [
        ("method", f"{calibration.method}, {calibration.stages} stages, {calibration.pairs:,} pairs"),
        ("α", f"{alpha} (declared {calibration.alpha_declared:g})"),
        ("residual", f"{calibration.residual_lsb:.2f} LSB rms, noise included"),
        ("remaining error", "unknown" if error is None else f"{error:.2f} LSB peak, estimated"),
        ("covered range", "{:+.3f} to {:+.3f} of full scale".format(*calibration.covered_range)),
        ("levels never seen", unseen or "none"),
    ]


@reads_captures
def fit(
    *,
    adc: Annotated[str, typer.Option(help="The ADC's description, or a shipped name.")],
    direct: Annotated[Path, typer.Option(help="The record of the direct path.")],
    scaled: Annotated[Path, typer.Option(help="The record through the divider.")],
    alpha: Annotated[str, typer.Option(help="The divider's nominal ratio, such as 0.5.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The calibration file to write.")],
    pairing: Annotated[str, typer.Option(help="phase, or aligned if row k of both is one sample.")] = "phase",
    method: Annotated[str, typer.Option(help="robust, or the published ls, als or sgd.")] = "robust",
    stages: Annotated[int | None, typer.Option(help="Default: chosen by robust; else 3.")] = None,
    mu: Annotated[str | None, typer.Option(help="The step size of sgd and als. Default: 0.2 up to 4 stages.")] = None,
    selection: Annotated[str, typer.Option(help="The selection vector: z or one-hot.")] = "z",
    max_error: Annotated[str | None, typer.Option(help="Refuse a larger remaining error. robust: 1 LSB.")] = None,
    amplitude: Annotated[str | None, typer.Option(help="Remove the gain error: the direct sine's true peak.")] = None,
    serial: Annotated[str | None, typer.Option(help="The chip's serial, to keep in the file.")] = None,
    json: Json = False,
    options: "CaptureOptions",
) -> None:
    """Calibrate from two capture files."""
    import labcal
    from labcal.config import units
    from labcal.formats.calibration_file import calibration_figures
    from labcal.output import check_output

    check_output(output, [adc, direct, scaled])
    volts = quantity("--amplitude", amplitude, units.voltage)
    choices: dict[str, Any] = {"pairing": pairing, "method": method, "selection": selection}  # `fit` checks them
    with progress_bar("Calibrating") as progress:
        calibration = labcal.fit(
            adc,
            direct,
            scaled,
            quantity("--alpha", alpha, units.ratio),
            stages=stages,
            mu=quantity("--mu", mu, units.ratio),
            max_error_lsb=quantity("--max-error", max_error, units.lsb),
            serial=serial,
            options=options,
            progress=progress,
            **choices,
        )
    if volts is not None:
        calibration = labcal.remove_gain_error(calibration, direct, volts, options=options)
    labcal.save_calibration(calibration, output)
    for warning in calibration.warnings:
        warn(warning)
    if json:
        print_json({"status": "passed", "output": str(output), **calibration_figures(calibration)})
    else:
        print_table([*_describe(calibration), ("written to", str(output))])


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
    """Correct a capture: one value per sample, as a fraction of full scale."""
    import numpy as np

    import labcal
    from labcal.output import check_output, replacing

    if output.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"{output}: name the output .npy or .csv.")
    check_output(output, [calibration, capture])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", labcal.CoverageWarning)
        values = labcal.apply(calibration, capture, adc=adc, options=options)
    with replacing(output) as stream:
        if output.suffix.lower() == ".npy":
            np.save(stream, values)
        else:
            for start in range(0, len(values), 2**16):
                stream.write("".join(map("{!r}\n".format, values[start : start + 2**16].tolist())).encode())
    messages = [str(warning.message) for warning in caught]
    for message in messages:
        warn(message)
    if json:
        print_json({"output": str(output), "samples": len(values), "warnings": messages})
    else:
        print(f"Wrote {len(values):,} corrected values to {output}.")


COMMANDS: list[Callable[..., None]] = [fit, apply]
