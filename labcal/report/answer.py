"""The first lines of a report: the answer to the question that its runs asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from labcal.chips.advice import minute
from labcal.chips.status import ChipStatus
from labcal.hec.calibration import Calibration
from labcal.plots.labels import figure_name
from labcal.report.checks import Check
from labcal.report.page import band_text
from labcal.store.reader import Run

Topic = Literal["drift", "limits", "calibration"]


@dataclass(frozen=True)
class Answer:
    topic: Topic  # the sections on this come first
    style: str  # the CSS class that gives its colour
    verdict: str
    summary: str
    advice: str = ""


def chip_answer(
    status: ChipStatus, latest: Run, checks: Sequence[Check], calibration: Calibration | None, *, monitored: bool
) -> Answer:
    """The answer for a run or a chip. Trouble always comes first; otherwise the latest run sets the question.

    Parameters
    ----------
    status : ChipStatus
        The chip's health.
    latest : Run
        Its latest run.
    checks : sequence of Check
        The results of that run.
    calibration : Calibration or None
        The chip's latest.
    monitored : bool
        Whether that run made background updates.
    """
    judged = [check for check in checks if check.limits]
    count, has_limit = _count(judged), status.limit_lsb is not None
    if status.health == "failed" and status.run_status == "failed":
        cause = latest.message and f"The run reported: {latest.message}"
        summary = " ".join(filter(None, [count, _failures(judged), cause]))
        return Answer("limits", "failed", "failed", summary, "Do not rely on its calibration until you know why.")
    if status.health != "ok" or status.due or (has_limit and (monitored or not judged)):
        return _health_answer(status)
    if monitored and status.last_update is not None:
        summary = f"That is the peak change of the output on {minute(status.last_update)}. No drift limit was set."
        return Answer("drift", "unjudged", f"drift {status.drift_lsb:.2f} LSB", summary)
    topic: Topic = "limits" if any(check.axes for check in judged) else "calibration"
    if latest.status == "running":
        return Answer(topic, "unjudged", "running", f"The run has not finished. {count}".strip())
    if judged:
        return Answer(topic, "passed", "passed", count, status.advice if has_limit else "")
    if calibration is not None:
        return calibration_answer(calibration)
    return Answer("limits", "unjudged", "no calibration", "The run made no calibration, and checked no limit.")


def _health_answer(status: ChipStatus) -> Answer:
    style, verdict = str(status.health), status.health.replace("-", " ")
    if status.due and status.health == "ok":
        style, verdict = "ok due", "ok, but due"
    return Answer("drift", style, verdict, status.summary, status.advice)


def _count(judged: Sequence[Check]) -> str:
    """How many of the results that had limits met them."""
    if not judged:
        return ""
    noun = "point" if any(check.axes for check in judged) else "measurement"
    passed = sum(check.result.passed for check in judged)
    if len(judged) == 1:
        return f"The {judged[0].result.name} step {'passed' if passed else 'failed'} its limits."
    return f"{passed} of {len(judged)} {noun}s passed."


def _failures(judged: Sequence[Check]) -> str:
    """The figures that failed at any point. For a single result, the run's own message says that."""
    names = {figure_name(limit["name"]): None for check in judged for limit in check.limits if not limit["passed"]}
    return f"Outside its limit: {', '.join(names)}." if names and len(judged) > 1 else ""


def calibration_answer(calibration: Calibration) -> Answer:
    """How good a calibration is, and where that holds."""
    low, high = calibration.covered_range
    where = f"for inputs from {low:+.2f} to {high:+.2f} of full scale"
    if calibration.band_hz:
        where += f", at {band_text(calibration.band_hz)}"
    error_lsb = calibration.remaining_error_lsb
    if error_lsb is None:
        return Answer(
            "calibration", "due", "error unknown", f"It was made {where}, and its error could not be estimated."
        )
    summary = f"That is the estimated peak error that the calibration leaves, {where}."
    before, after = calibration.before, calibration.after
    if before and after and before.adc_sfdr_db is not None and after.adc_sfdr_db is not None:
        summary += f" The ADC's SFDR was {before.sfdr_text} before, and is {after.sfdr_text} after."
    style = "due" if calibration.warnings else "unjudged"
    return Answer("calibration", style, f"remaining error {error_lsb:.2f} LSB", summary, " ".join(calibration.warnings))
