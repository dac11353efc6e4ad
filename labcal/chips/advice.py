"""A chip's health and what to do about it, in plain words."""

from datetime import UTC, datetime

from labcal.chips.health import HealthState
from labcal.store.reader import Run

_FAR_S = 3 * 86400  # a forecast further off than this is not good to the hour


def day(stamp: float) -> str:
    """A date in UTC."""
    return datetime.fromtimestamp(stamp, UTC).strftime("%Y-%m-%d")


def minute(stamp: float) -> str:
    """A time in UTC, to the minute."""
    return datetime.fromtimestamp(stamp, UTC).strftime("%Y-%m-%d %H:%M UTC")


def foreseen(stamp: float, since: float) -> str:
    """A forecast's time, no finer than its distance from `since` allows."""
    if stamp - since > _FAR_S:
        return day(stamp)
    return minute(stamp)


def _drift(state: HealthState) -> str:
    """A sentence on the latest update."""
    update, limit = state.update, state.limit_lsb
    if update is None:
        return "It has no calibration yet."
    if update.phase == "foreground":
        return f"It was calibrated on {minute(update.time)}, and its drift has not been measured since."
    if state.loaded:
        return f"Its update of {minute(update.time)} is loaded into the board, and its drift counts from there."
    calibration = "its first update"
    if state.calibrated is not None:
        calibration = f"its calibration of {minute(state.calibrated)}"
    text = f"On {minute(update.time)} it had drifted {state.drift_lsb:.2f} LSB from {calibration}"
    if limit is None:
        return f"{text}."
    text += f", against a limit of {limit:g} LSB"
    if not state.over_limit and (state.drift_lsb or 0) > limit:
        text += ", which is within the estimate's noise"
    if state.exceeded is not None:
        return f"{text}. It raised the alarm on {minute(state.exceeded)}."
    return f"{text}."


def _is_overdue(state: HealthState) -> bool:
    """Whether the forecast's date has gone by since the chip was last measured."""
    update, forecast, now = state.update, state.forecast, state.now
    if update is None or forecast is None or forecast.time is None or now is None:
        return False
    return update.time < forecast.time <= now


def why_due(state: HealthState) -> str | None:
    """Why a chip should be recalibrated now, even if it is not shown to be out of its limit."""
    update, forecast = state.update, state.forecast
    if update is None or state.limit_lsb is None:
        return None
    if state.exceeded is not None:
        return "it has been out of its limit, and may be again"
    if (state.drift_lsb or 0) > state.limit_lsb:
        return "it reads above its limit, though by less than the estimate's noise"
    if forecast is None or forecast.time is None:
        return None
    if forecast.time <= update.time:
        return "by its trend, it reaches the limit at the worst hour of the day"
    if _is_overdue(state):
        return f"by its trend, it reached the limit on {foreseen(forecast.time, update.time)}"
    return None


def _when_to_recalibrate(state: HealthState, dated: bool) -> str:
    update, forecast = state.update, state.forecast
    if update is None:
        return "Wait for a foreground step, or run one."
    if state.limit_lsb is None and state.run.from_files:
        return "Store a later calibration with `labcal fit --store`; `labcal drift` then says how far it has drifted."
    if state.limit_lsb is None:
        return "Give a background step a `drift_limit`, to be told when to recalibrate."
    if reason := why_due(state):
        return f"Recalibrate now: {reason}."
    if not dated:
        return "For a date to recalibrate, ask for the status of this chip alone."
    if forecast is None:
        return "No date to recalibrate yet: its history shows no trend."
    if forecast.time is None:
        return "No need to recalibrate for a century or more, at this rate."
    date = foreseen(forecast.time, update.time)
    if forecast.earliest is None or foreseen(forecast.earliest, update.time) == date:
        return f"Recalibrate by {date}."
    if forecast.earliest <= update.time:
        return f"Recalibrate by {date}, or now to be safe."
    return f"Recalibrate by {date}, or by {foreseen(forecast.earliest, update.time)} to be safe."


def _failed(run: Run) -> tuple[str, str]:
    if run.status == "error":
        advice = f"Fix the cause, then continue with `labcal resume {run.id}`."
        return f"Its state is not known: run {run.id} ended with an error: {run.message}", advice
    advice = f"Do not rely on its calibration until you know why: see `labcal report {run.id}`."
    return f"Run {run.id} failed: {run.message}", advice


def _trouble(state: HealthState) -> tuple[str, str] | None:
    """What is wrong, and what to do."""
    run, failure, health = state.run, state.failure, state.health
    if health == "failed" and failure:
        return _failed(failure)
    if run.status == "interrupted":
        return f"Its state is not known: run {run.id} was interrupted.", f"Continue it with `labcal resume {run.id}`."
    if state.silent_since is not None:
        opening = f"Its state is not known: run {run.id} has reported nothing since {minute(state.silent_since)}."
        return opening, "Check the bench's computer. If this store is a mirror, also check the bench's network."
    if state.outage:
        opening = f"Its state is not known: the bench has not answered since {minute(state.outage.time)}."
        return f"{opening} {state.outage.message}", "Check the instrument's power and cable."
    if state.untracked:
        opening = f"Its state is not known. {state.untracked.message}"
        return opening, "Check that the input signal is there and covers the range."
    if health == "out-of-limit":
        opening = f"Out of limit, and run {failure.id} failed: {failure.message}" if failure else "Out of limit."
        return opening, "Recalibrate now, with a foreground step."
    return None


def _no_trouble(state: HealthState) -> str:
    if state.update is None:
        return "No fault so far."
    if state.limit_lsb is None:
        return "No fault. No drift limit is set."
    if (state.drift_lsb or 0) > state.limit_lsb:
        return "At its limit."
    if _is_overdue(state):
        return "Within its limit when last measured, but probably no longer."
    return "Within its limit."


def in_words(state: HealthState, *, dated: bool) -> tuple[str, str]:
    """A summary and the advice. `dated` says that a forecast was looked for."""
    opening, advice = _trouble(state) or (_no_trouble(state), _when_to_recalibrate(state, dated))
    sentences = [opening.rstrip(" .:") + ".", _drift(state)]
    sentences += state.channel_warnings
    if state.thermometer_outage:
        sentences.append(f"Its thermometer has not answered since {minute(state.thermometer_outage.time)}.")
    return " ".join(sentences), advice
