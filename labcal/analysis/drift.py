"""Answers from a history of θ, in LSB at the ADC's output. docs/drift.md gives the method."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from labcal.adc.correction import Correction, Selection, table_model
from labcal.adc.description import Adc
from labcal.adc.ramp import Ramp, ideal_codes, indicators, ramp
from labcal.analysis.allan import Allan, allan_deviation
from labcal.analysis.thinning import extremes
from labcal.analysis.trend import MIN_BLOCKS, Slope, as_tracked, block_edges, fit_slopes
from labcal.arrays import Floats, Ints, Mask

DAY = 86400.0
_TOO_ALIKE = 0.95  # correlation of time and temperature above which they cannot be told apart
_STEADY_KELVIN = 0.05
_ANCHOR_ERROR = 0.06  # rms error of a calibration, per LSB of its residual
_TRACKING_ERROR = 0.04  # of a slope: the tracker shrinks levels that the signal seldom reaches
_FARTHEST = 100 * 365 * DAY


class Series(Protocol):
    """What is needed of a history."""

    @property
    def adc(self) -> Adc: ...
    @property
    def stages(self) -> int: ...
    @property
    def selection(self) -> Selection: ...
    @property
    def time(self) -> Floats: ...
    @property
    def background(self) -> Mask: ...
    @property
    def residual_lsb(self) -> Floats: ...
    @property
    def temperature_c(self) -> Floats: ...
    @property
    def keep(self) -> Floats: ...
    @property
    def theta(self) -> Floats: ...


@dataclass(frozen=True)
class Rate:
    """How fast the worst input's error changes, with its 95 % interval; `rms` is over all inputs."""

    peak: float
    low: float
    high: float
    rms: float
    significant: bool


@dataclass(frozen=True)
class Forecast:
    """When the reference, if frozen, is `limit_lsb` off at the mean temperature. None is a century or more."""

    limit_lsb: float
    time: float | None
    earliest: float | None
    latest: float | None


@dataclass(frozen=True, eq=False)
class Drift:
    updates: int
    reference_time: float
    latest_time: float
    change_lsb: float  # peak, from the reference to the latest update
    change_rms_lsb: float
    stage_change_lsb: tuple[float, ...]  # peak of each stage's share
    ageing_lsb_per_day: Rate | None
    temperature_lsb_per_k: Rate | None
    temperature_range_c: tuple[float, float] | None
    separable: bool | None  # whether the data tell ageing from temperature; None with no temperature to fit
    forecast: Forecast | None
    allan: Allan  # in LSB rms over the inputs
    memory_s: float  # Allan times below this show the tracker's smoothing, not the chip
    notes: tuple[str, ...]
    curve_time: Floats  # a thinned history of the peak change
    curve_lsb: Floats


def _coordinates(series: Series, line: Ramp, reference: Floats) -> tuple[np.ndarray, Floats]:
    """Each update's change as a short vector whose length is its rms, and the matrix that gives its curve."""
    adc = series.adc
    model = np.column_stack([table_model(adc, series.stages, series.selection), reference])
    left, sizes, right = np.linalg.svd(line.bend @ model / adc.lsb, full_matrices=False)
    real, root = sizes > 1e-9 * sizes[0], np.sqrt(len(line.y))
    to_vector, slope = (sizes[:, None] * right)[real] / root, line.slope @ model
    vectors = np.empty((len(series.time), len(to_vector)), dtype=np.float32)
    for start in range(0, len(vectors), 2**16):
        theta = series.theta[start : start + 2**16]
        own = (to_vector[:, 0] + theta @ to_vector[:, 1:-1].T) / (slope[0] + theta @ slope[1:-1])[:, None]
        vectors[start : start + 2**16] = own - to_vector[:, -1] / slope[-1]
    return vectors, left[:, real] * root


def stage_shares(line: Ramp, table: Floats, reference: Floats) -> tuple[float, ...]:
    """The peak change that each stage causes, through its DAC levels and through the gain that it gives the rest."""
    adc = line.adc
    change = table / (line.slope @ table) - reference / (line.slope @ reference)
    weight = indicators(adc, ideal_codes(adc, line.y)).mean(axis=0)
    gains = []
    for j in range(len(adc.stages)):
        own = adc.stage_of == j
        centred = (adc.table[own] - weight[own] @ adc.table[own]) * weight[own]
        gains.append(float(centred @ change[own] / (centred @ adc.table[own] or 1)))
    shares = [
        (change - gains[j] * adc.table) * (adc.stage_of == j)
        + (gains[j + 1] - gains[j]) * adc.table * (adc.stage_of > j)
        for j in range(len(adc.stages) - 1)
    ]
    return tuple(float(np.abs(line.bend @ share).max() / adc.lsb) for share in shares)


def _rate(slope: Slope, to_curve: Floats) -> Rate:
    curve = to_curve @ slope.value
    worst = int(np.argmax(np.abs(curve)))
    peak = float(abs(curve[worst]))
    margin = float(np.hypot(slope.margin(to_curve[worst]), 2 * _TRACKING_ERROR * peak))
    # The largest of many noisy values is never near zero, so without a significant trend zero stays possible.
    low = max(peak - margin, 0) if slope.significant else 0.0
    return Rate(peak, low, peak + margin, float(np.linalg.norm(slope.value)), slope.significant)


def _forecast(start: float, at_start: Floats, per_day: Floats, rate: Rate, limit: float) -> Forecast:
    with np.errstate(divide="ignore", invalid="ignore"):
        days = max(float(np.nanmin((limit - np.sign(per_day) * at_start) / np.abs(per_day))), 0)
    waits = (days * DAY * rate.peak / speed if speed else np.inf for speed in (rate.peak, rate.high, rate.low))
    return Forecast(limit, *(start + wait if wait < _FARTHEST else None for wait in waits))


def analyse_drift(
    series: Series, reference: Correction, reference_time: float, span: tuple[float, float], limit_lsb: float
) -> Drift:
    """`series` has at least one row. Errors are taken over the inputs in `span`."""
    line = ramp(series.adc, *span)
    vectors, to_curve = _coordinates(series, line, reference.table)
    time, keep, temperature, background = series.time, series.keep, series.temperature_c, series.background
    last = len(time) - 1
    if (np.diff(time) < 0).any():  # runs that overlap, or a clock that stepped back
        order = np.argsort(time, kind="stable")
        vectors, time, keep = vectors[order], time[order], keep[order]
        temperature, background = temperature[order], background[order]
        last = int(order[-1])
    latest = Correction(series.adc, series.stages, series.theta[last], series.selection).table
    noise = _ANCHOR_ERROR * float(np.median(series.residual_lsb[~series.background][:1000].tolist() or [1.0]))
    with ThreadPoolExecutor(1) as pool:  # both take a while on a long history, and neither holds the interpreter
        allan = pool.submit(allan_deviation, time, vectors)
        trend = _Trend(time, keep, temperature, np.cumsum(~background), vectors, noise)
    ageing = None if trend.ageing is None else _rate(trend.ageing, to_curve)
    forecast = None
    if trend.ageing is not None and ageing is not None and ageing.significant:
        at_start = trend.centre + trend.ageing.value * (reference_time - trend.mean_time) / DAY
        forecast = _forecast(reference_time, to_curve @ at_start, to_curve @ trend.ageing.value, ageing, limit_lsb)
    rms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors), dtype=np.float64)
    shown = extremes(rms, 1000)
    smoothed = (keep[1:] > 0) & (keep[1:] < 1)
    memories = -np.diff(time)[smoothed] / np.log(keep[1:][smoothed])
    known = temperature[np.isfinite(temperature)]
    return Drift(
        updates=len(time),
        reference_time=reference_time,
        latest_time=float(time[-1]),
        change_lsb=float(np.abs(to_curve @ vectors[-1]).max()),
        change_rms_lsb=float(rms[-1]),
        stage_change_lsb=stage_shares(line, latest, reference.table),
        ageing_lsb_per_day=ageing,
        temperature_lsb_per_k=None if trend.temperature is None else _rate(trend.temperature, to_curve),
        temperature_range_c=(float(known.min()), float(known.max())) if len(known) else None,
        separable=trend.separable,
        forecast=forecast,
        allan=allan.result(),
        memory_s=float(np.median(memories)) if len(memories) else 0.0,
        notes=tuple(trend.notes),
        curve_time=time[shown],
        curve_lsb=np.abs(vectors[shown] @ to_curve.T).max(axis=1),
    )


class _Trend:
    """Ageing and temperature fitted together, or as much of that as the data allow."""

    def __init__(
        self, time: Floats, keep: Floats, temperature: Floats, segment: Ints, vectors: np.ndarray, anchor_rms: float
    ) -> None:
        self.ageing: Slope | None = None
        self.temperature: Slope | None = None
        self.separable: bool | None = None
        self.notes: list[str] = []
        known = np.isfinite(temperature)
        days = as_tracked((time - time[0]) / DAY, keep)
        causes = [days]
        if known.mean() < 0.5:
            self.notes.append("Few or no temperatures were logged, so the trend includes whatever temperature did.")
        elif temperature[known].std() < _STEADY_KELVIN:
            self.notes.append("The temperature hardly changed, so its coefficient is unknown.")
        else:
            causes.append(as_tracked(np.interp(time, time[known], temperature[known]), keep))
            if not known.all():
                causes = [cause[known] for cause in causes]
                keep, segment, vectors = keep[known], segment[known], vectors[known]
        edges = block_edges(keep)
        if len(edges) - 1 < MIN_BLOCKS or not np.ptp(causes[0]):
            self.notes = ["The history is too short, against the tracker's memory, to fit a trend."]
            return
        if len(causes) == 2:
            self.separable = bool(abs(np.corrcoef(causes[0], causes[1])[0, 1]) < _TOO_ALIKE)
            if not self.separable:
                causes.pop()
                self.notes.append(
                    "The temperature moved with time, so the data cannot tell ageing and temperature apart. The "
                    "trend is both together. Log through a few temperature cycles."
                )
        self.mean_time = float(time[0] + causes[0].mean() * DAY)
        scales = np.array([cause.std() for cause in causes])
        standard = np.column_stack([cause - cause.mean() for cause in causes]) / scales
        self.centre, slopes = fit_slopes(standard, vectors, edges, segment, anchor_rms)
        self.ageing, *rest = (
            Slope(slope.value / scale, slope.jackknife / scale, slope.anchor_variance / scale**2)
            for slope, scale in zip(slopes, scales, strict=True)
        )
        self.temperature = rest[0] if rest else None
