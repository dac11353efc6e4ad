"""`export`, `core` and `readback`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from labcal.cli import storing
from labcal.cli.common import DEFAULT_STORE_NAME, Json, StoreName, print_json, quantity, warn

Source = Annotated[str, typer.Argument(metavar="RUN-SERIAL-OR-FILE", help="A run, a chip, or a calibration file.")]
TableOnly = Annotated[
    bool, typer.Option("--table-only", help="Write the table without the terms, even if it then misses the limit.")
]
Verified = Annotated[
    bool, typer.Option("--verified", help="Take the verified foreground, not the last background update.")
]
Output = Annotated[Path, typer.Option("-o", "--output", help="The file to write.")]
Name = Annotated[str | None, typer.Option(help="The prefix of the names in C and Verilog.")]
FractionBits = Annotated[int | None, typer.Option(help="The output's bits below the LSB. Default: enough for 0.1 LSB.")]
Terms = Annotated[
    str | None,
    typer.Option(help="The core's terms: all, none, or a list of kinds. Default: those that need no later samples."),
]
Headroom = Annotated[int, typer.Option(help="Extra bits for the range of the core's coefficients.")]
NyquistZone = Annotated[int, typer.Option(help="The input's Nyquist zone, for a core whose terms use the slope.")]


def export(
    source: Source,
    output: Output,
    format: Annotated[str | None, typer.Option(help="json, csv, c, verilog or image. Default: by the suffix.")] = None,
    fraction_bits: FractionBits = None,
    name: Name = None,
    table_only: TableOnly = False,
    verified: Verified = False,
    adc: Annotated[str | None, typer.Option(help="Refuse a calibration that is not for this ADC.")] = None,
    terms: Terms = None,
    headroom: Headroom = 0,
    nyquist_zone: NyquistZone = 1,
    mu: Annotated[str | None, typer.Option(help="The step size in an image, 2^-15 to 2^-6. Default: 2^-9.")] = None,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Write a calibration as JSON, CSV, C, Verilog or an image.

    Example: labcal export cal.json -o correction.h --name cal
    """
    from labcal.api import exporting
    from labcal.exports.suffixes import format_of
    from labcal.output import check_output

    kind = format_of(output, format)
    check_output(output, [source])
    calibration = exporting.calibration_from(source, verified=verified, store=store)
    if adc is not None:
        from labcal.api.applying import matched

        matched(calibration, adc)
    exporting.export(
        calibration,
        output,
        kind,
        fraction_bits=fraction_bits,
        name=name,
        table_only=table_only,
        terms=terms,
        headroom=headroom,
        nyquist_zone=nyquist_zone,
        mu=quantity("--mu", mu, _step_size),
    )

    warnings = exporting.export_warnings(calibration, kind, table_only)
    for warning in warnings:
        warn(warning)
    run, phase = calibration.origin.get("run"), calibration.origin.get("phase")
    if json:
        print_json({"output": str(output), "format": kind, "run": run, "phase": phase, "warnings": warnings})
    elif run and phase:
        print(f"Wrote {output}, from the {phase} of run {run}.")
    else:
        print(f"Wrote {output}.")


def _step_size(text: object) -> float:
    from labcal.config import units

    power = re.fullmatch(r"2(?:\^|\*\*)-(\d{1,2})", str(text))
    return 2.0 ** -int(power[1]) if power else units.ratio(text)


def core(
    adc: Annotated[str, typer.Argument(help="The ADC's description, or a shipped name.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="A .v for the module, or a .h for its register map.")],
    name: Name = None,
    adapt: Annotated[bool, typer.Option("--adapt", help="Add the paper's update, which follows drift.")] = False,
    fraction_bits: FractionBits = None,
    terms: Terms = None,
    headroom: Headroom = 0,
    nyquist_zone: NyquistZone = 1,
    json: Json = False,
) -> None:
    """Write a loadable FPGA core for an ADC design.

    Example: labcal core adc.yaml -o adc_core.v --name adc
    """
    import labcal

    labcal.write_core(
        adc,
        output,
        name=name,
        adapt=adapt,
        fraction_bits=fraction_bits,
        terms=terms,
        headroom=headroom,
        nyquist_zone=nyquist_zone,
    )
    if json:
        print_json({"output": str(output)})
    else:
        print(f"Wrote {output}.")


def readback(
    registers: Annotated[Path, typer.Argument(help="The words read from the core, in any format of an image.")],
    loaded: Annotated[Path, typer.Option(help="The calibration file whose image was loaded.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The calibration file to write.")],
    fraction_bits: FractionBits = None,
    terms: Terms = None,
    headroom: Headroom = 0,
    nyquist_zone: NyquistZone = 1,
    serial: Annotated[str | None, typer.Option(help="The chip's serial. Default: the loaded calibration's.")] = None,
    store: storing.Store = None,
    time: Annotated[str | None, typer.Option(help="With --store: when it was read, in ISO 8601. Default: now.")] = None,
    temperature: storing.Temperature = None,
    json: Json = False,
) -> None:
    """Turn an adapting core's registers into a calibration.

    Example: labcal readback registers.hex --loaded cal.json -o adapted.json
    """
    import labcal
    from labcal.output import check_output

    check_output(output, [registers, loaded])
    calibration = labcal.read_back(
        registers, loaded, fraction_bits=fraction_bits, terms=terms, headroom=headroom, nyquist_zone=nyquist_zone
    )
    calibration = replace(calibration, serial=serial or calibration.serial)
    file_run = storing.file_run(store, calibration.serial, None, time, temperature)
    labcal.save_calibration(calibration, output)
    stored = storing.store_result(file_run, calibration)
    for warning in calibration.warnings:
        warn(warning)
    if json:
        print_json({"output": str(output), **stored, "warnings": calibration.warnings})
    else:
        print(f"Wrote {output}.")
