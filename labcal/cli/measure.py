"""The commands that examine one capture: `measure` and `identify`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli.capture_options import reads_captures
from labcal.cli.common import Json, print_json, print_table, warn

if TYPE_CHECKING:
    from labcal import CaptureOptions, Measurement

_MOST_SPURS = 8  # in the table; the JSON has them all


@reads_captures
def measure(
    capture: Annotated[Path, typer.Argument(help="A recorded sine or ramp: stage codes or output values.")],
    *,
    adc: Annotated[str | None, typer.Option(help="The ADC file, for a capture of stage codes.")] = None,
    cal: Annotated[Path | None, typer.Option(help="A calibration to apply first.")] = None,
    full_scale: Annotated[float | None, typer.Option(help="Half the range of plain values, for ENOB.")] = None,
    waveform: Annotated[str | None, typer.Option(help="sine or ramp. Default: found from the record.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the spectrum, INL and DNL: .png, .svg or .pdf.")] = None,
    json: Json = False,
    options: "CaptureOptions",
) -> None:
    """Measure SNDR, SFDR, ENOB, INL and DNL of one capture.

    Example: labcal measure direct.csv --adc adc.yaml --plot measured.png
    """
    import labcal

    choices: dict[str, Any] = {"waveform": waveform}  # `measure` checks it
    found = labcal.measure(capture, adc=adc, calibration=cal, full_scale=full_scale, options=options, **choices)
    if plot is not None:
        found.plot(plot)
    for warning in found.warnings:
        warn(warning)
    if json:
        figures = {key: value for key, value in vars(found).items() if key not in ("spectrum", "linearity")}
        print_json(figures | {"interleaving_spurs": [asdict(spur) for spur in found.interleaving_spurs]})
    else:
        print_table(
            [("samples", f"{found.samples:,}"), *_tone_rows(found), *_linearity_rows(found), *_spur_rows(found)]
        )


def _tone_rows(found: "Measurement") -> list[tuple[str, str]]:
    from labcal.config.units import format_si

    if found.spectrum is None:
        return [("waveform", "a ramp, not a sine, so it has only INL and DNL")]
    tone, enob = f"bin {found.frequency * found.samples:.2f}", f"{found.enob:.2f} bits"
    if found.sample_rate:
        tone += f", {format_si(found.frequency * found.sample_rate, 'Hz')}"
    if found.level_dbfs is None:
        enob += ", if the tone fills the range (else give --bits or --full-scale)"
    else:
        tone += f", {found.level_dbfs:.2f} dBFS"
    coherence = "coherent" if found.spectrum.coherent else "not coherent"
    return [
        ("tone", tone),
        ("window", f"{found.window}, as the tone is {coherence}"),
        ("SNDR", f"{found.sndr_db:.2f} dB"),
        ("SNR", f"{found.snr_db:.2f} dB"),
        ("SFDR", f"{found.sfdr_db:.2f} dB"),
        ("THD", f"{found.thd_db:.2f} dB"),
        ("ENOB", enob),
    ]


def _linearity_rows(found: "Measurement") -> list[tuple[str, str]]:
    if found.linearity is None:
        return []
    return [("INL", f"{found.inl_lsb:.2f} LSB peak"), ("DNL", f"{found.dnl_lsb:.2f} LSB peak")]


def _spur_rows(found: "Measurement") -> list[tuple[str, str]]:
    if found.channels == 1 or found.spectrum is None:
        return []
    spurs = found.interleaving_spurs[:_MOST_SPURS]
    summary = "with these spurs" if spurs else "with no spur above the noise"
    rows = [(f"  {spur.name}", f"{spur.dbc:.1f} dBc, {spur.cause}") for spur in spurs]
    return [("interleaving", f"{found.channels} channels, {summary}"), *rows]


@reads_captures
def identify(
    capture: Annotated[Path, typer.Argument(help="What the chip reported for a sine close to full scale.")],
    *,
    adc: Annotated[str, typer.Option(help="The ADC file with the converter's stages.")],
    output: Annotated[Path | None, typer.Option("-o", "--output", help="Write the completed ADC file here.")] = None,
    json: Json = False,
    options: "CaptureOptions",
) -> None:
    """Find the stages' delays, codings and bit order.

    Example: labcal identify capture.csv --adc adc.yaml -o found.yaml
    """
    import labcal
    from labcal.adc.file import adc_to_dict
    from labcal.output import check_output

    if output is not None:
        check_output(output, [capture, adc])
    found = labcal.identify(capture, adc, options, output=output)
    if json:
        print_json({"changes": found.changes, "undecided": found.undecided, "adc": adc_to_dict(found.adc)})
        return
    print("The ADC file needs these keys:" if found.changes else "The ADC file fits this capture as it is.")
    for change in found.changes:
        print(f"  {change}")
    for sentence in found.undecided:
        print(sentence)
    print("One record cannot show the overall polarity or latency, so those of the first stage are unchanged.")
    if output is not None:
        print(f"Written to {output}.")
