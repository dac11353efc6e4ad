"""The words, units and colours that the report and the live view share. Nothing here loads Matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labcal.analysis.stage_drift import QuantityCurve, StageCurves
from labcal.arrays import Floats
from labcal.config.units import format_si

BEFORE, AFTER, THIRD = "#d55e00", "#0072b2", "#009e73"  # Okabe and Ito's, which suit any colour vision
ALARM, INK, GREY = "#b00020", "#333333", "#999999"
_STAGE_COLOURS = (AFTER, BEFORE, THIRD, "#cc79a7", "#e69f00")
_CHANNELS_COLOUR = "#56b4e9"
#: For each kind of event that a plot marks.
EVENT_COLOURS = {
    "alarm": ALARM,
    "outage": "#8a5a00",
    "recovered": "#00694b",
    "resume": "#00694b",
    "step-change": "#6a3d9a",
    "clock-step": "#6a3d9a",
    "skipped": GREY,
}
#: For each physical quantity of a stage: its name, the unit that people read it in, and the factor to that unit.
QUANTITIES = {
    "gain_error": ("gain error", "%", 100),
    "dac_error_lsb": ("DAC error", "LSB", 1),
    "compression": ("compression", "%", 100),
}

#: By the last part of a figure's key.
_UNITS = {"lsb": "LSB", "db": "dB", "dbc": "dBc", "dbfs": "dBFS", "percent": "%", "hz": "Hz", "v": "V", "c": "°C"}
#: By a figure's key without its unit, which is also the name of its limit.
_NAMES = {
    "adc_sndr": "ADC's SNDR",
    "adc_sfdr": "ADC's SFDR",
    "adc_enob": "ADC's ENOB",
    "sndr": "SNDR as recorded",
    "sfdr": "SFDR as recorded",
    "thd": "THD as recorded",
    "enob": "ENOB as recorded",
    "snr": "SNR",
    "inl": "INL",
    "alpha": "α",
    "systematic": "systematic residual",
    "table_error": "error with θ alone",
    "dac_error": "DAC error",
    "level": "amplitude",
    "skipped": "skipped records",
}
_CONDITION_DECIMALS = {"temperature_c": 1, "supply_v": 3, "level_dbfs": 2}


def figure_unit(key: str) -> str:
    """The unit that a key such as `inl_lsb` ends in. Empty if it has none."""
    stem, _, ending = key.rpartition("_")
    if ending == "enob":
        return "bits"
    return _UNITS.get(ending, "") if stem else ""


def figure_name(key: str) -> str:
    """The words for a figure's key or a limit's name, without the unit. This also serves a user's own figures."""
    stem, _, ending = key.rpartition("_")
    name = stem if stem and ending in _UNITS else key
    return _NAMES.get(name, name.replace("_", " "))


def figure_title(key: str) -> str:
    """The words and the unit, as on an axis: `INL / LSB`."""
    return f"{figure_name(key)} / {figure_unit(key)}".removesuffix(" / ")


def capitalised(name: str) -> str:
    """For the start of a title. Unlike `str.capitalize`, it leaves abbreviations and Greek letters alone."""
    return name[:1].upper() + name[1:] if name[:1].isascii() else name


def bound_sign(key: str, side: Mapping[str, Any], *, estimated: bool = False) -> str:
    """The sign before a figure that is only a bound.

    `side` holds the figures before or after a calibration. `estimated` says that its INL is a fit's own estimate.
    """
    if key == "adc_sfdr_db" and side.get("adc_sfdr_is_bound"):
        return "≥ "
    if key == "inl_lsb" and estimated:
        return "≤ "
    return ""


def condition_text(key: str, value: float) -> str:
    """A condition of a sweep with its unit, such as `85 °C`."""
    if key == "frequency_hz":
        return format_si(value, "Hz", 5)
    return f"{round(value, _CONDITION_DECIMALS[key]):g} {figure_unit(key)}"


def stage_style(stage: int) -> tuple[str, str]:
    """The legend's name and the colour for a stage, counted from 1."""
    return f"stage {stage}", _STAGE_COLOURS[stage - 1]


def effect_lines(curves: StageCurves) -> list[tuple[str, str, Floats]]:
    """The name, the colour and the values of each line in a plot of the stages' effects on the output."""
    named, later = curves.stage_drift_lsb[:, : len(_STAGE_COLOURS)], curves.stage_drift_lsb[:, len(_STAGE_COLOURS) :]
    lines = [("together", INK, curves.drift_lsb)]
    lines += [(*stage_style(stage), values) for stage, values in enumerate(named.T, 1)]
    if later.size:
        lines.append(("worst later stage", GREY, later.max(axis=1)))
    if curves.channel_drift_lsb is not None:
        lines.append(("channels", _CHANNELS_COLOUR, curves.channel_drift_lsb))
    return lines


def quantity_lines(curves: StageCurves) -> dict[str, list[QuantityCurve]]:
    """The lines of the plot of each physical quantity: those of the stages that have a colour."""
    lines: dict[str, list[QuantityCurve]] = {}
    for curve in curves.quantities:
        if curve.quantity.stage <= len(_STAGE_COLOURS):
            lines.setdefault(curve.quantity.kind, []).append(curve)
    return lines


def drawn_lines(lines: Mapping[QuantityCurve, Floats]) -> list[QuantityCurve]:
    """Those lines of one plot that are worth drawing. Each has a row of changes and a row of uncertainties.

    The first stage, and each line that leaves its own uncertainty, set the height of the plot. Any other line is drawn
    only if its uncertainty is no larger than that height. Otherwise its noise would look like the largest change.
    """
    first = min(line.quantity.stage for line in lines)
    clear = [
        line
        for line, (change, uncertainty) in lines.items()
        if line.quantity.stage == first or not (np.abs(change) <= uncertainty).all()
    ]
    changes, margins = np.nan_to_num(np.hstack([lines[line] for line in clear]))
    height = (changes + margins).max() - (changes - margins).min()
    return [line for line in lines if line in clear or lines[line][1].max() <= height]
