"""How a chip drifts: the change since a reference, its causes, its trend and a forecast. See docs/drift.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from labcal.analysis.drift import Anchor, Curve, DriftMeter, Updates
from labcal.analysis.stage_drift import StageCurves, StageError, StageTrends, stage_curves, stage_trends
from labcal.analysis.timeseries import Allan, allan_deviation, extremes
from labcal.analysis.trend import (
    DAY,
    TOO_SHORT,
    Envelope,
    Forecast,
    Rate,
    Regression,
    Trend,
    daily_swing,
    foreground_error_lsb,
    rate_of,
)
from labcal.arrays import Floats, Ints
from labcal.chips.condensed import Series
from labcal.chips.fingerprint import Fingerprint
from labcal.chips.health import sequence_limit_lsb
from labcal.chips.history import ChipHistory, load_chip
from labcal.clock import time_of_origin
from labcal.errors import InputError
from labcal.formats.calibration_file import load_calibration
from labcal.store.reader import Run, StoreReader

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Reference = str | Path | Run | None

_DEFAULT_LIMIT_LSB = 1.0
_LONG_HISTORY = 10_000  # updates; `status` has no time to read more
_SAMPLE_UPDATES = 800  # enough to fix a straight line and a swing
_CURVE_BUCKETS = 700  # about one for each pixel of a plot
_FIXED_LSB = 0.01  # an estimate of the channels' gains and offsets scatters by more
_CHANNELS_FIXED = (
    "The channels' gains and offsets were fixed, not measured, so their drift is not included. A background with "
    "`source: generator` measures it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Drift:
    """How a chip drifts. Changes are of the output, in LSB; times are seconds since 1970.

    Attributes
    ----------
    updates : int
        How many there are in the history.
    reference_time, latest_time : float
        Of the reference, and of the latest update.
    change_lsb, change_rms_lsb : float
        From the reference to the latest update: at the worst input, and over all.
    stage_change_lsb : tuple of float
        The peak of each stage's share of that.
    channel_change_lsb : float or None
        The share of an interleaved converter's gains and offsets moving apart.
    stage_errors : tuple
        Each has a `stage`, a `channel` if there are several, and a `quantity`: ``gain_error`` or ``compression`` as
        a fraction, or ``dac_error_lsb``. Its `latest` value, its `change` since the reference, and its rates
        `per_day` and `per_k` each have a `value` and an `uncertainty`. A rate is None if it could not be fitted.
    in_force_time, in_force_change_lsb : float
        When the calibration in force was made, and the peak change since. A `reference` that is given takes its place.
    limit_lsb : float
        What the forecast is for.
    ageing_lsb_per_day, temperature_lsb_per_k : Rate or None
        Each has `peak`, its 95 % interval `low` to `high`, `rms` and `significant`.
    temperature_range_c : (float, float) or None
        The coldest and the hottest reading, in °C.
    separable : bool or None
        Whether the data tell ageing from temperature; None with no temperature to fit.
    forecast : Forecast or None
        The calibration in force, of `reference_time`, first exceeds `limit_lsb` at `time`, within `earliest` to
        `latest`; these allow for a daily `swing_lsb`, and are None for a century or more. None with no trend.
    allan : Allan
        `tau_s` and `deviation`, in LSB rms over the inputs.
    memory_s : float
        Allan times below this show the tracker's smoothing, not the chip.
    notes : tuple of str
        What was left out or allowed for.

    Examples
    --------
    >>> background = {"every": "10 d", "updates": 3, "pairs": 2048}
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}, {"background": background}]}, "ageing")
    >>> found = labcal.drift(run)
    >>> max(found.stage_change_lsb) == found.stage_change_lsb[0]  # the first stage moves the output most
    True
    >>> found.stage_errors[0].stage, found.stage_errors[0].quantity
    (1, 'gain_error')
    >>> found.forecast is None  # four updates show no trend
    True
    >>> found.plot().savefig("drift.png")
    """

    updates: int
    reference_time: float
    latest_time: float
    change_lsb: float
    change_rms_lsb: float
    stage_change_lsb: tuple[float, ...]
    channel_change_lsb: float | None
    stage_errors: tuple[StageError, ...]
    in_force_time: float
    in_force_change_lsb: float
    limit_lsb: float
    ageing_lsb_per_day: Rate | None
    temperature_lsb_per_k: Rate | None
    temperature_range_c: tuple[float, float] | None
    separable: bool | None
    forecast: Forecast | None
    allan: Allan
    memory_s: float
    notes: tuple[str, ...]
    curve: Curve
    envelope: Envelope | None
    stage_curves: StageCurves
    stage_trends: StageTrends

    def __repr__(self) -> str:
        text = f"{self.change_lsb:.2f} LSB over {self.updates:,} updates"
        if self.ageing_lsb_per_day and self.ageing_lsb_per_day.significant:
            text += f", ageing {self.ageing_lsb_per_day.peak:.3g} LSB/day"
        return f"Drift({text})"

    def plot(self) -> "Figure":
        """Draw the drift with its limit and forecast, and each stage's errors against time and temperature.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it; elsewhere, call its ``savefig``.
        """
        from labcal.plots.history import drift_figure

        return drift_figure(self)


@dataclass(frozen=True, eq=False)
class DriftAnalysis:
    """The analysis of one history. Each part is computed when it is first needed.

    The change is measured from the first calibration in force, and the forecast is for the last.
    """

    chip: ChipHistory  # with at least one update

    @cached_property
    def _meter(self) -> DriftMeter:
        return DriftMeter(self.chip.history.adc, self.chip.span)

    @cached_property
    def _frozen(self) -> Floats:
        """The vector of each calibration in force."""
        return np.array([anchor.vector(self.chip.history) for anchor in self.chip.in_force])

    def _coordinates(self, rows: Ints) -> Floats:
        """Of the drift of some of the typical updates, from the first calibration."""
        return self._meter.coordinates(self.chip.typical.vectors(rows), self._frozen[0])

    @cached_property
    def _regression(self) -> Regression | None:
        return Regression.of(self.chip.typical)

    @cached_property
    def _trend(self) -> Trend | None:
        if self._regression is None:
            return None
        return self._regression.fit(self._coordinates(self._regression.rows), foreground_error_lsb(self.chip.typical))

    @cached_property
    def _envelope(self) -> Envelope | None:
        trend, basis, start = self._trend, self._meter.basis, self.chip.in_force[-1].time
        if trend is None or not trend.ageing.significant:
            return None
        at_start = basis @ (trend.at(start) - self._meter.coordinates(self._frozen[-1], self._frozen[0]))
        typical = self.chip.typical
        below, above = daily_swing(typical, self._coordinates, basis, trend, sampled=len(typical) < self.chip.updates)
        return Envelope(start, at_start + below, at_start + above, basis @ trend.ageing.value)

    def forecast(self, limit_lsb: float) -> Forecast | None:
        """When the calibration in force will exceed the limit. None without a significant trend."""
        if self._trend is None or self._envelope is None:
            return None
        return self._envelope.forecast(rate_of(self._trend.ageing, self._meter.basis), limit_lsb)

    def curve(self, rows: Ints) -> Curve:
        """The drift of some updates, each against the calibration in force at its time."""
        history, starts = self.chip.history, [0, *(anchor.row for anchor in self.chip.in_force[1:])]
        references = self._frozen[np.searchsorted(starts, rows, "right") - 1]
        return Curve(history.time[rows], self._meter.peak_lsb(history.vectors(rows), references))

    def _allan(self) -> Allan:
        history, parts = self.chip.history, []
        for series in self.chip.averages or [Series(history.time, history.vectors(slice(None)))]:
            parts.append(allan_deviation(series.time, self._meter.coordinates(series.vectors, self._frozen[0])))
        return reduce(Allan.followed_by, parts)

    def result(self, limit_lsb: float) -> Drift:
        """All the answers."""
        chip, meter, trend, regression = self.chip, self._meter, self._trend, self._regression
        updates = chip.history
        shown = extremes(updates.drift_lsb, _CURVE_BUCKETS)
        curve = self.curve(shown)
        stages = stage_curves(updates, shown, meter, self._frozen[0])
        trends = stage_trends(chip.typical, stages, self._frozen[0], regression)
        notes = (*chip.notes, *chip.span_notes, *(regression.notes if regression else [TOO_SHORT]))
        latest, between_channels = updates.vectors(shown[-1:]), None
        if stages.channel_drift_lsb is not None:
            between_channels = float(stages.channel_drift_lsb[-1])
            # Not every signal can show the channels against each other.
            since_in_force = meter.channel_peak_lsb(latest, self._frozen[-1])[0]
            if updates.background[-1] and since_in_force < _FIXED_LSB:
                notes += (_CHANNELS_FIXED,)
        return Drift(
            updates=chip.updates,
            reference_time=chip.in_force[0].time,
            latest_time=float(updates.time[-1]),
            change_lsb=float(stages.drift_lsb[-1]),
            change_rms_lsb=float(np.linalg.norm(meter.coordinates(latest, self._frozen[0]))),
            stage_change_lsb=tuple(stages.stage_drift_lsb[-1].tolist()),
            channel_change_lsb=between_channels,
            stage_errors=trends.errors,
            in_force_time=chip.in_force[-1].time,
            in_force_change_lsb=float(curve.lsb[-1]),
            limit_lsb=limit_lsb,
            ageing_lsb_per_day=rate_of(trend.ageing, meter.basis) if trend else None,
            temperature_lsb_per_k=rate_of(trend.temperature, meter.basis) if trend and trend.temperature else None,
            temperature_range_c=_temperature_range(updates),
            separable=regression.separable if regression else None,
            forecast=self.forecast(limit_lsb),
            allan=self._allan(),
            memory_s=_memory_s(chip.typical),
            notes=notes,
            curve=curve,
            envelope=self._envelope,
            stage_curves=stages,
            stage_trends=trends,
        )


def _memory_s(updates: Updates) -> float:
    """The tracker's time constant."""
    keep = updates.keep[1:]
    averaged = (keep > 0) & (keep < 1)
    if not averaged.any():
        return 0.0
    return float(np.median(-np.diff(updates.time)[averaged] / np.log(keep[averaged])))


def _temperature_range(updates: Updates) -> tuple[float, float] | None:
    known = updates.temperature_c[np.isfinite(updates.temperature_c)]
    if not len(known):
        return None
    return float(known.min()), float(known.max())


def _is_long(runs: Sequence[Run]) -> bool:
    return sum(run.updates for run in runs) > _LONG_HISTORY


def latest_drift(store: StoreReader, runs: Sequence[Run]) -> tuple[float, float]:
    """For a run whose stored drift cannot be used: the LSB since the calibration in force, and when that was made."""
    may_hold_a_swap = any(store.latest_event(run.id, "step-change") for run in runs)
    chip = load_chip(store, runs, most=_LONG_HISTORY if may_hold_a_swap else 1)
    return float(DriftAnalysis(chip).curve(np.array([len(chip.history) - 1])).lsb[0]), chip.in_force[-1].time


def quick_forecast(store: StoreReader, runs: Sequence[Run], limit_lsb: float) -> Forecast | None:
    """The forecast for the calibration in force. A long history is sampled."""
    chip = load_chip(store, runs, most=_SAMPLE_UPDATES if _is_long(runs) else None)
    if not len(chip.history):
        return None
    return DriftAnalysis(chip).forecast(limit_lsb)


def analyse_chip(
    store: StoreReader,
    runs: list[Run],
    chip: ChipHistory,
    reference: Reference,
    limit_lsb: float | None,
) -> Drift:
    """What `labcal.drift` gives, for a history that has been loaded from `runs`."""
    limit_lsb = limit_lsb or sequence_limit_lsb(store, runs) or _DEFAULT_LIMIT_LSB
    if reference is not None:
        chip = _with_reference(store, chip, runs[-1].serial, reference)
    found = DriftAnalysis(chip).result(limit_lsb)
    if reference is None and _is_long(runs):  # so that `status` gives the same date
        found = replace(found, forecast=quick_forecast(store, runs, limit_lsb))
    return found


def _another(reference: object) -> InputError:
    return InputError(f"The reference {reference} was made for another ADC or another chip.")


def _of_file(chip: ChipHistory, serial: str, path: str | Path) -> ChipHistory:
    frozen = load_calibration(path)
    if frozen.serial not in (None, serial):
        raise _another(path)
    time = time_of_origin(frozen.origin, float(chip.history.time[0]))
    return replace(chip, ranges=[frozen.covered_range, *chip.ranges], in_force=[Anchor(0, time, frozen.correction)])


def _of_run(store: StoreReader, chip: ChipHistory, serial: str, run: Run) -> ChipHistory:
    if not run.updates:
        raise InputError(f"The reference, run {run.id}, has made no calibration.")
    history = chip.history
    if run.id in history.runs and history.runs.index(run.id) >= history.run[0]:
        row = int(np.searchsorted(history.run, history.runs.index(run.id)))
        return replace(chip, in_force=[Anchor(row, float(history.time[row]))])
    if run.serial != serial:
        raise _another(run.id)
    other = load_chip(store, [run], most=1)
    anchor = Anchor(0, float(other.history.time[0]), other.history.correction(0))
    return replace(chip, ranges=[*other.ranges, *chip.ranges], in_force=[anchor])


def _check_same_chip(chip: ChipHistory, reference: object) -> None:
    """Against the update that lies nearest in time. The reference's own temperature is not known."""
    (anchor,), history = chip.in_force, chip.history
    if anchor.correction is None:
        return
    if not anchor.correction.adc.same_design(history.adc):
        raise _another(reference)
    days = np.abs(history.time - anchor.time) / DAY
    nearest = int(days.argmin())
    known = history.temperature_c[np.isfinite(history.temperature_c)]
    kelvin = float(np.ptp(known)) if len(known) else 0.0
    own = Fingerprint(history.correction(nearest), chip.span, float(history.time[nearest]), temperature_c=0.0)
    if own.differs(Fingerprint(anchor.correction, chip.span, anchor.time, temperature_c=kelvin)):
        raise InputError(f"The reference {reference} is of another chip: its mismatches are different.")


def _with_reference(store: StoreReader, chip: ChipHistory, serial: str, reference: str | Path | Run) -> ChipHistory:
    """The chip's history with `reference` in force throughout."""
    if isinstance(reference, Run):
        frozen = _of_run(store, chip, serial, store.run(reference))
    elif Path(reference).is_file():
        frozen = _of_file(chip, serial, reference)
    elif run := store.find(str(reference)):
        frozen = _of_run(store, chip, serial, run)
    else:
        raise InputError(f"The reference {reference} is neither a file nor one of this chip's runs.")
    _check_same_chip(frozen, reference)
    return frozen
