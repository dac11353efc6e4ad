"""`measure`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labcal.cli.capture_options import reads_captures
from labcal.cli.common import Json, print_json, print_table, warn

if TYPE_CHECKING:
    from labcal.formats.captures.options import CaptureOptions


@reads_captures
def measure(
    capture: Annotated[Path, typer.Argument(help="A recorded sine: stage decisions or output values.")],
    *,
    adc: Annotated[str | None, typer.Option(help="The ADC's description, for stage decisions.")] = None,
    cal: Annotated[Path | None, typer.Option(help="A calibration to apply first.")] = None,
    full_scale: Annotated[float | None, typer.Option(min=0, help="Half the range of plain values, for ENOB.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the spectrum, INL and DNL: .png, .svg or .pdf.")] = None,
    json: Json = False,
    options: "CaptureOptions",
) -> None:
    """Measure SNDR, SNR, SFDR, THD, ENOB, INL and DNL."""
    import labcal
    from labcal.config.units import format_si

    found = labcal.measure(capture, adc=adc, calibration=cal, full_scale=full_scale, options=options)
    if plot is not None:
        from labcal.report.pictures import measurement_picture, save

        save(measurement_picture(found.spectrum, found.linearity, found.sample_rate), plot)
    for warning in found.warnings:
        warn(warning)
    if json:
        print_json({key: value for key, value in vars(found).items() if key not in ("spectrum", "linearity")})
        return
    tone = f"bin {found.frequency * found.samples:.2f}"
    tone += f", {format_si(found.frequency * found.sample_rate, 'Hz')}" if found.sample_rate else ""
    tone += "" if found.level_dbfs is None else f", {found.level_dbfs:.2f} dBFS"
    assumed = ", if the tone fills the range (else give --bits or --full-scale)" * (found.level_dbfs is None)
    print_table(
        [
            ("samples", f"{found.samples:,}"),
            ("tone", tone),
            ("window", f"{found.window}, as the tone is {'not ' * (not found.spectrum.coherent)}coherent"),
            *((name.upper(), f"{getattr(found, f'{name}_db'):.2f} dB") for name in ("sndr", "snr", "sfdr", "thd")),
            ("ENOB", f"{found.enob:.2f} bits{assumed}"),
            *(
                (name, f"{peak:.2f} LSB peak")
                for name, peak in (("INL", found.inl_lsb), ("DNL", found.dnl_lsb))
                if peak is not None
            ),
        ]
    )


COMMANDS: list[Callable[..., None]] = [measure]
