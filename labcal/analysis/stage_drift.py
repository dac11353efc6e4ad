"""How each stage drifts: its effect on the output, and its physical quantities against time and temperature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labcal.analysis.drift import DriftMeter, Updates
from labcal.analysis.mismatch import Kind, Quantity, mismatch_meter
from labcal.analysis.timeseries import spread_rows
from labcal.analysis.trend import THERMOMETER_NOISE_K, Regression, margin_of
from labcal.arrays import Floats, Ints, Mask

_TEMPERATURE_BINS = 10
_MAX_UNFITTED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class QuantityCurve:
    """One quantity of one channel over time."""

    quantity: Quantity
    channel: int | None  # from 1; None if the converter is not interleaved
    latest: float
    changes: Floats  # since the reference: a row for each time, and the quantity's `columns`
    uncertainty: Floats
    is_present: bool  # False for compression that was not found, or only now and then by chance

    @cached_property
    def column(self) -> int:
        """Of `changes`: for DAC errors, that of the code which moves most."""
        return int(np.square(self.changes).sum(axis=0).argmax())

    @property
    def change(self) -> Floats:
        return self.changes[:, self.column]


@dataclass(frozen=True, eq=False)
class StageCurves:
    """What each stage has done since a reference calibration, at some of a history's updates."""

    time: Floats
    drift_lsb: Floats  # the peak change of the output
    stage_drift_lsb: Floats  # the peak that each stage causes, a column each
    channel_drift_lsb: Floats | None  # the same for the channels' gains and offsets
    quantities: list[QuantityCurve]  # of the stages that a fit can measure; compression only where there is some


def stage_curves(updates: Updates, rows: Ints, meter: DriftMeter, reference: Floats) -> StageCurves:
    """Follow each stage over some `rows` of a history, starting from the vector `reference`."""
    vectors = updates.vectors(rows)
    return StageCurves(
        updates.time[rows],
        meter.peak_lsb(vectors, reference),
        meter.stage_peaks_lsb(vectors, reference),
        meter.channel_peak_lsb(vectors, reference) if updates.adc.channels > 1 else None,
        [curve for curve in _quantity_curves(updates, rows, reference) if curve.is_present],
    )


def _quantity_curves(updates: Updates, rows: Ints, reference: Floats) -> list[QuantityCurve]:
    """For each channel, every quantity of the stages that a fit can measure."""
    channels, meter = updates.adc.channels, mismatch_meter(updates.adc)
    uncertainty = meter.uncertainty(updates.remaining_error_lsb[rows])
    stages = min(updates.stages, meter.resolved_stages)
    curves = []
    for channel, vectors in enumerate(np.hsplit(np.vstack([reference, updates.vectors(rows)]), channels), 1):
        signed = meter.signed(vectors)
        curves += [
            QuantityCurve(
                quantity,
                channel if channels > 1 else None,
                latest=float(quantity.value(signed[-1])),
                changes=signed[1:, quantity.columns] - signed[0, quantity.columns],
                uncertainty=quantity.value(uncertainty),
                is_present=quantity.kind != "compression" or _persists(quantity.value(signed) != 0),
            )
            for quantity in meter.quantities
            if quantity.stage <= stages
        ]
    return curves


def _persists(found: Mask) -> bool:
    """Whether something was found at the start, at the end, or twice in a row."""
    return bool(found[0] or found[-1] or (found[1:] & found[:-1]).any())


@dataclass(frozen=True)
class Estimate:
    """A value, and half the width of the interval in which the truth probably lies."""

    value: float
    uncertainty: float


@dataclass(frozen=True)
class StageError:
    """One physical quantity of one stage, and how it moves. `labcal.Drift` describes the fields."""

    channel: int | None
    stage: int
    quantity: Kind
    latest: Estimate
    change: Estimate
    per_day: Estimate | None
    per_k: Estimate | None


@dataclass(frozen=True, eq=False)
class StageTrends:
    """How each quantity of some `StageCurves` depends on time and on temperature."""

    errors: tuple[StageError, ...]
    celsius: Floats  # the mean of each narrow range of temperatures; empty if the temperature did not vary
    by_temperature: dict[QuantityCurve, Floats]  # two rows: the mean change at `celsius`, and its uncertainty
    # Whether the fitted ageing and the mean have been subtracted from that change. Its uncertainty is then that of the
    # slope, over half the range of temperatures.
    without_ageing: bool


def stage_trends(
    updates: Updates, curves: StageCurves, reference: Floats, regression: Regression | None
) -> StageTrends:
    """Fit each quantity of `curves`, which count from the vector `reference`. Rates need a `regression`."""
    rows = regression.rows if regression else spread_rows(0, len(updates.time), _MAX_UNFITTED_ROWS)
    sample = {(curve.channel, curve.quantity): curve for curve in _quantity_curves(updates, rows, reference)}
    without_ageing = bool(regression and regression.separable)
    # The regressor lags as the tracker does. Against the thermometer's own reading, a daily cycle would draw a loop.
    celsius = regression.regressors[:, 1] if regression and without_ageing else updates.temperature_c[rows]
    to_means = _bin_means(celsius)
    errors, by_temperature = [], {}
    for curve in curves.quantities:
        sampled = sample[curve.channel, curve.quantity]
        quantity, change = curve.quantity, sampled.changes[:, curve.column]
        per_day, per_k = _rates(regression, change, quantity.resolution) if regression else (None, None)
        uncertainty = sampled.uncertainty
        if regression and per_day and per_k and without_ageing:
            change = change - per_day.value * regression.regressors[:, 0]
            change -= change.mean()
            uncertainty = np.full(len(change), per_k.uncertainty * np.ptp(celsius) / 2)
        by_temperature[curve] = np.array([change, uncertainty]) @ to_means
        latest, moved = (
            Estimate(float(value), float(curve.uncertainty[-1])) for value in (curve.latest, curve.change[-1])
        )
        errors.append(StageError(curve.channel, quantity.stage, quantity.kind, latest, moved, per_day, per_k))
    return StageTrends(tuple(errors), np.nan_to_num(celsius) @ to_means, by_temperature, without_ageing)


def _bin_means(celsius: Floats) -> Floats:
    """The matrix that averages rows of nearly equal temperature. It has no columns if the temperature is steady."""
    known = celsius[np.isfinite(celsius)]
    if len(known) < 2 or known.std() < THERMOMETER_NOISE_K:
        return np.empty((len(celsius), 0))
    bins = np.rint((celsius - known.min()) / np.ptp(known) * _TEMPERATURE_BINS)
    members = bins[:, None] == np.unique(bins[np.isfinite(bins)])
    return np.asarray(members / members.sum(axis=0))


def _rates(regression: Regression, change: Floats, resolution: float) -> list[Estimate | None]:
    """One quantity's slopes per day and per kelvin. A fit may miss a change that is smaller than `resolution`."""
    trend = regression.fit(change[:, None])
    rates: list[Estimate | None] = [None, None]
    for index, slope in enumerate((trend.ageing, trend.temperature)):
        if slope is not None:
            unresolved = resolution / np.ptp(regression.regressors[:, index])
            rates[index] = Estimate(float(slope.value[0]), float(np.hypot(margin_of(slope, np.ones(1)), unresolved)))
    return rates
