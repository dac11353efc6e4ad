"""Drift in sentences, for the terminal and the page alike."""

from labcal.analysis.drift import DAY, Drift, Forecast, Rate
from labcal.clock import iso_time
from labcal.config.units import format_duration


def minute(stamp: float) -> str:
    return iso_time(stamp)[:16].replace("T", " ") + " UTC"


def _rate(rate: Rate, unit: str, nothing: str) -> str:
    if not rate.significant:
        return f"{nothing}; at most {rate.high:.3g} {unit}"
    return f"{rate.peak:.3g} {unit} peak (95 %: {rate.low:.3g} to {rate.high:.3g}), {rate.rms:.3g} rms"


def _forecast(forecast: Forecast, drift: Drift) -> str:
    def when(stamp: float | None) -> str:
        if stamp is None:
            return "not within a century"
        return minute(stamp) if abs((forecast.time or stamp) - drift.reference_time) < 30 * DAY else minute(stamp)[:10]

    if forecast.time is None:
        return f"stays within {forecast.limit_lsb:g} LSB for a century or more"
    verb = "passed" if forecast.time <= drift.latest_time else "will pass"
    return (
        f"{verb} {forecast.limit_lsb:g} LSB on {when(forecast.time)}, "
        f"{format_duration(forecast.time - drift.reference_time)} after it was made "
        f"(range: {when(forecast.earliest)} to {when(forecast.latest)})"
    )


def drift_lines(drift: Drift) -> list[tuple[str, str]]:
    shares = sorted(enumerate(drift.stage_change_lsb, 1), key=lambda share: -share[1])[:4]
    lines = [
        ("History", f"{drift.updates:,} updates, the latest on {minute(drift.latest_time)}"),
        ("Reference", f"the calibration of {minute(drift.reference_time)}"),
        ("Change since", f"{drift.change_lsb:.2f} LSB peak, {drift.change_rms_lsb:.2f} LSB rms"),
        ("Caused by", ", ".join(f"stage {stage}: {size:.2f} LSB" for stage, size in shares)),
    ]
    if drift.ageing_lsb_per_day is not None:
        name = "Ageing and temperature" if drift.separable is False else "Ageing"
        lines.append((name, _rate(drift.ageing_lsb_per_day, "LSB/day", "no significant trend")))
    if (rate := drift.temperature_lsb_per_k) is not None and drift.temperature_range_c is not None:
        low, high = drift.temperature_range_c
        text = _rate(rate, "LSB/K", "no significant effect")
        swing = f", worth ±{rate.peak * (high - low) / 2:.2f} LSB" * rate.significant
        lines.append(("Temperature", f"{text}; it ranged from {low:.1f} to {high:.1f} °C{swing}"))
    if drift.forecast is not None:
        at = " at the mean temperature" * (rate is not None)
        lines.append(("Frozen reference", _forecast(drift.forecast, drift) + at))
    elif drift.ageing_lsb_per_day is not None:
        lines.append(("Frozen reference", "no date to give, since there is no significant trend"))
    return lines + [("Note", note) for note in drift.notes]
