"""Drift in words, for the terminal and the page alike."""

import math
from itertools import compress

from labcal.analysis.stage_drift import Estimate, StageError
from labcal.analysis.trend import DAY, Forecast, Rate
from labcal.chips.advice import foreseen, minute
from labcal.chips.drift import Drift
from labcal.config.units import format_duration
from labcal.plots.labels import QUANTITIES

_NAMED_CAUSES = 4
_TIME_RESOLUTION_S = 0.001  # of the time in a stored calibration
STAGE_NOTE = (
    "A DAC error is in LSB at the ADC's input. Its latest value is that of the stage's worst code, and its change and "
    "rates are those of the code that moves most. The change has the same uncertainty as the latest value."
)


def _rate(rate: Rate, unit: str, nothing: str) -> str:
    if not rate.significant:
        return f"{nothing}; at most {rate.high:.3g} {unit}"
    return f"{rate.peak:.3g} {unit} peak (95 %: {rate.low:.3g} to {rate.high:.3g}), {rate.rms:.3g} rms"


def _causes(drift: Drift) -> str:
    shares = {f"stage {stage}": share for stage, share in enumerate(drift.stage_change_lsb, 1)}
    if drift.channel_change_lsb is not None:
        shares["the channels' gains and offsets"] = drift.channel_change_lsb
    largest = sorted(shares, key=shares.__getitem__, reverse=True)[:_NAMED_CAUSES]
    return ", ".join(f"{name}: {shares[name]:.2f} LSB" for name in largest)


def _temperature(rate: Rate, low: float, high: float) -> str:
    text = f"{_rate(rate, 'LSB/K', 'no significant effect')}; it ranged from {low:.1f} to {high:.1f} °C"
    if rate.significant:
        text += f", which causes ±{rate.peak * (high - low) / 2:.2f} LSB"
    return text


def _forecast(forecast: Forecast, first_time: float, latest_time: float) -> str:
    def when(stamp: float | None) -> str:
        if stamp is None:
            return "a century or more"
        return foreseen(stamp, min(forecast.reference_time, latest_time))

    frozen = f"the calibration of {minute(forecast.reference_time)}"
    limit = f"{forecast.limit_lsb:g} LSB"
    kind = "a daily swing" if latest_time - first_time >= DAY else "a scatter"
    swing = f"with {kind} of ±{forecast.swing_lsb:.2f} LSB"
    if forecast.time is None:
        return f"{frozen} stays within {limit} for a century or more"
    if forecast.time == forecast.reference_time:
        return f"{frozen} exceeds {limit} from its first day, {swing}"
    verb = "exceeded" if forecast.time <= latest_time else "will exceed"
    return (
        f"by the trend, {frozen} {verb} {limit} on {when(forecast.time)} (range: {when(forecast.earliest)} to "
        f"{when(forecast.latest)}), after {format_duration(forecast.time - forecast.reference_time)}, {swing}"
    )


def drift_lines(drift: Drift) -> list[tuple[str, str]]:
    """A heading and a text for each row of a table."""
    updates = "1 update," if drift.updates == 1 else f"{drift.updates:,} updates, the latest"
    lines = [
        ("History", f"{updates} on {minute(drift.latest_time)}"),
        ("Reference", f"the calibration of {minute(drift.reference_time)}"),
        ("Change since", f"{drift.change_lsb:.2f} LSB peak, {drift.change_rms_lsb:.2f} LSB rms"),
        ("Caused by", _causes(drift)),
    ]
    if abs(drift.in_force_time - drift.reference_time) > _TIME_RESOLUTION_S:
        since = f"{drift.in_force_change_lsb:.2f} LSB peak since"
        lines.append(("In force", f"the calibration of {minute(drift.in_force_time)}; {since}"))
    if drift.ageing_lsb_per_day is not None:
        name = "Ageing and temperature" if drift.separable is False else "Ageing"
        lines.append((name, _rate(drift.ageing_lsb_per_day, "LSB/day", "no significant trend")))
    if drift.temperature_lsb_per_k is not None and drift.temperature_range_c is not None:
        lines.append(("Temperature", _temperature(drift.temperature_lsb_per_k, *drift.temperature_range_c)))
    if drift.forecast is not None:
        lines.append(("Forecast", _forecast(drift.forecast, drift.curve.time[0], drift.latest_time)))
    elif drift.ageing_lsb_per_day is not None:
        lines.append(("Forecast", "no date, because there is no significant trend"))
    return lines + [("Note", note) for note in drift.notes]


def stage_rows(drift: Drift) -> list[list[str]]:
    """A table of each stage's physical quantities, headings first. Of several channels, the one that changed most."""
    largest: dict[tuple[int, str], StageError] = {}
    for error in sorted(drift.stage_errors, key=lambda error: abs(error.change.value)):
        largest[error.stage, error.quantity] = error
    rows = [["Quantity", "Latest", "Change", "Per day", "Per kelvin"]]
    for error in sorted(largest.values(), key=lambda error: (list(QUANTITIES).index(error.quantity), error.stage)):
        name, unit, factor = QUANTITIES[error.quantity]
        channel = f", channel {error.channel}" if error.channel else ""
        change = _estimate(error.change, unit, factor, with_uncertainty=False)
        rates = [_estimate(rate, unit, factor) if rate else "" for rate in (error.per_day, error.per_k)]
        rows.append([f"Stage {error.stage} {name}{channel}", _estimate(error.latest, unit, factor), change, *rates])
    filled = [any(column[1:]) for column in zip(*rows, strict=True)]
    return [list(compress(row, filled)) for row in rows]


def _estimate(estimate: Estimate, unit: str, factor: float, *, with_uncertainty: bool = True) -> str:
    """With as many decimals as give the uncertainty two digits."""
    value, uncertainty = factor * estimate.value, factor * estimate.uncertainty
    if not uncertainty > 0:  # NaN where a calibration's remaining error is not known
        return f"{value:+.3g} {unit}"
    decimals = max(1 - math.floor(math.log10(uncertainty)), 0)
    margin = f" ± {uncertainty:.{decimals}f}" if with_uncertainty else ""
    return f"{value:+z.{decimals}f}{margin} {unit}"
