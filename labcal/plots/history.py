"""The pictures of a chip over time."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from labcal.adc.description import Adc
from labcal.analysis.drift import Curve, DriftMeter, Updates
from labcal.analysis.spectrum import Spectrum
from labcal.analysis.stage_drift import QuantityCurve, StageCurves, StageTrends, stage_curves, stage_trends
from labcal.analysis.timeseries import Allan, extremes
from labcal.analysis.trend import Envelope, Forecast, Regression
from labcal.arrays import Floats
from labcal.errors import CalibrationError
from labcal.plots.axes import (
    Line,
    Panel,
    dates,
    finish,
    grid_figure,
    marker_for,
    new_figure,
    plot_errors,
    plot_over_time,
    plot_spectra,
    time_axis,
)
from labcal.plots.labels import (
    AFTER,
    ALARM,
    BEFORE,
    EVENT_COLOURS,
    INK,
    QUANTITIES,
    THIRD,
    capitalised,
    drawn_lines,
    effect_lines,
    quantity_lines,
    stage_style,
)

_TIME_BUCKETS = 700  # about one for each pixel
_SKIPPED_TICK = 0.06  # of the height: there may be hundreds
_FARTHEST_FORECAST = 3  # lengths of the history; a date beyond that would squeeze the history out of sight
_ERROR_BARS = 3  # on each line


class Event(Protocol):
    @property
    def time(self) -> float: ...
    @property
    def kind(self) -> str: ...


class History(Updates, Protocol):
    """What is drawn of a `labcal.History`."""

    @property
    def alpha(self) -> Floats: ...
    @property
    def drift_lsb(self) -> Floats: ...
    @property
    def limit_lsb(self) -> Floats: ...


class Drift(Protocol):
    """What is drawn of a `labcal.Drift`."""

    @property
    def curve(self) -> Curve: ...
    @property
    def stage_curves(self) -> StageCurves: ...
    @property
    def stage_trends(self) -> StageTrends: ...
    @property
    def limit_lsb(self) -> float: ...
    @property
    def forecast(self) -> Forecast | None: ...
    @property
    def envelope(self) -> Envelope | None: ...
    @property
    def allan(self) -> Allan: ...
    @property
    def memory_s(self) -> float: ...


def plot_drift(axes: Axes, drift: Drift, events: Sequence[Event] = ()) -> None:
    """The drift of the calibration in force, with its limit and its forecast."""
    plot_over_time(axes, drift.curve.time, drift.curve.lsb, INK, "drift")
    axes.axhline(drift.limit_lsb, color=ALARM, linewidth=1.2, label=f"limit, {drift.limit_lsb:g} LSB")
    end = _plot_forecast(axes, drift)
    _mark_events(axes, events, labelled=True)
    time_axis(axes, drift.curve.time[0], end)
    axes.set_ylim(bottom=0)
    finish(axes, "Drift", "UTC", "LSB peak")


def _plot_forecast(axes: Axes, drift: Drift) -> float:
    """Returns the time up to which it was drawn."""
    start, end = drift.curve.time[[0, -1]].tolist()
    forecast, envelope = drift.forecast, drift.envelope
    if forecast is None or envelope is None:
        return float(end)
    farthest = end + _FARTHEST_FORECAST * (end - start)
    end = max(end, min(forecast.latest or farthest, farthest))
    time = np.linspace(max(envelope.start, start), end, 50)
    axes.plot(dates(time), envelope.peak(time), color=AFTER, linewidth=1.2, linestyle="dotted", label="forecast")
    if forecast.time is not None and forecast.earliest is not None and start <= forecast.time <= end:
        axes.axvspan(*dates([forecast.earliest, forecast.latest or end]), color=AFTER, alpha=0.12, linewidth=0)
        label = f"{datetime.fromtimestamp(forecast.time, UTC):%Y-%m-%d}"
        axes.plot(dates([forecast.time]), [drift.limit_lsb], "o", color=AFTER, label=label)
    return float(end)


def _mark_events(axes: Axes, events: Sequence[Event], *, labelled: bool = False) -> None:
    for kind, colour in EVENT_COLOURS.items():
        if times := [event.time for event in events if event.kind == kind]:
            height, style = (_SKIPPED_TICK, "solid") if kind == "skipped" else (1, "dashed")
            marks = axes.vlines(dates(times), 0, height, transform=axes.get_xaxis_transform())
            marks.set(color=colour, linewidth=0.9, linestyle=style, label=kind if labelled else None)


def plot_stage_effects(axes: Axes, curves: StageCurves) -> None:
    """What the change of θ does to the output, stage by stage."""
    for name, colour, values in effect_lines(curves):
        plot_over_time(axes, curves.time, values, colour, name)
    time_axis(axes, curves.time.min(), curves.time.max())
    axes.set_ylim(bottom=0)
    finish(axes, "Each stage's effect on the output", "UTC", "change / LSB peak")


def quantity_panels(curves: StageCurves, trends: StageTrends) -> list[Panel]:
    """Each physical quantity against time and, if the temperature varied, against temperature."""
    panels: list[Panel] = []
    for kind, lines in quantity_lines(curves).items():
        panels.append(partial(plot_quantity, curves=curves, kind=kind))
        if len(trends.celsius):
            panels.append(partial(_plot_against_temperature, trends=trends, lines=lines))
    return panels


def plot_quantity(axes: Axes, curves: StageCurves, kind: str) -> None:
    """The change of one physical quantity of each stage over time."""
    name, unit, factor = QUANTITIES[kind]
    lines = {line: np.array([line.change, line.uncertainty]) * factor for line in quantity_lines(curves)[kind]}
    _plot_with_error_bars(axes, dates(curves.time), lines)
    time_axis(axes, curves.time.min(), curves.time.max())
    finish(axes, f"{capitalised(name)} over time", "UTC", f"change / {unit}")


def _plot_against_temperature(axes: Axes, trends: StageTrends, lines: Sequence[QuantityCurve]) -> None:
    name, unit, factor = QUANTITIES[lines[0].quantity.kind]
    _plot_with_error_bars(axes, trends.celsius, {line: factor * trends.by_temperature[line] for line in lines})
    y_label = f"effect, without ageing / {unit}" if trends.without_ageing else f"change / {unit}"
    finish(axes, f"{capitalised(name)} against temperature", "temperature / °C", y_label)


def _plot_with_error_bars(axes: Axes, x: Floats, lines: dict[QuantityCurve, Floats]) -> None:
    """Draw lines that each have a row of values and a row of uncertainties.

    The legend gives the largest uncertainty. A few staggered bars show it too. A line that is not drawn has only its
    entry in the legend. The channels of one stage share its colour, and only one has bars and an entry.
    """
    drawn, labelled = drawn_lines(lines), set()
    drawn_stages = {line.quantity.stage for line in drawn}
    for line, (values, uncertainty) in lines.items():
        stage = line.quantity.stage
        name, colour = stage_style(stage)
        largest = np.fmax.reduce(uncertainty)
        if line in drawn:
            layer = 3 - stage / 100  # the first stages matter most
            (curve,) = axes.plot(x, values, color=colour, linewidth=0.8, marker=marker_for(len(x)), zorder=layer)
            if stage not in labelled:
                curve.set_label(f"{name} ±{largest:.2g}" if np.isfinite(largest) else name)
                rows = ((np.arange(_ERROR_BARS) + stage / 6) * len(x) / _ERROR_BARS).astype(np.int64)
                axes.errorbar(x[rows], values[rows], uncertainty[rows], fmt="none", ecolor=colour, capsize=3, zorder=3)
                labelled.add(stage)
        elif stage not in drawn_stages | labelled:
            axes.plot([], [], linestyle="none", label=f"{name}: within ±{largest:.2g}")
            labelled.add(stage)


def series_panels(history: History, events: Sequence[Event] = ()) -> list[Panel]:
    """The temperature, α and the residual over time."""
    series = [("Temperature", "°C", history.temperature_c), ("α", "", history.alpha)]
    series.append(("Residual", "LSB rms", history.residual_lsb))
    return [
        partial(_plot_series, title=title, unit=unit, time=history.time, values=values, events=events)
        for title, unit, values in series
        if np.isfinite(values).any()
    ]


def _plot_series(axes: Axes, title: str, unit: str, time: Floats, values: Floats, events: Sequence[Event] = ()) -> None:
    shown = extremes(values, _TIME_BUCKETS)
    plot_over_time(axes, time[shown], values[shown], INK, title.lower())
    axes.ticklabel_format(axis="y", useOffset=False)
    _mark_events(axes, events)
    time_axis(axes, time.min(), time.max())
    finish(axes, title, "UTC", unit)


def plot_allan(axes: Axes, drift: Drift) -> None:
    tau, deviation = drift.allan.tau_s, drift.allan.deviation
    averaged = tau < drift.memory_s
    axes.loglog(tau, deviation, color=INK, linewidth=1)
    axes.loglog(tau[~averaged], deviation[~averaged], "o", color=INK, label="the chip")
    if averaged.any():
        label = "within the tracker's memory"
        axes.loglog(tau[averaged], deviation[averaged], "o", color=INK, markerfacecolor="white", label=label)
    axes.xaxis.set_major_locator(LogLocator(numticks=5))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):  # plain numbers: typesetting powers of ten takes half a second
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_formatter(NullFormatter())
    finish(axes, "Allan deviation", "τ / s", "LSB rms")


def drift_figure(drift: Drift) -> Figure:
    """What `Drift.plot` draws."""
    overview: list[Panel] = [partial(plot_drift, drift=drift), partial(plot_stage_effects, curves=drift.stage_curves)]
    return grid_figure([*overview, *quantity_panels(drift.stage_curves, drift.stage_trends)], 2)


def history_figure(history: History) -> Figure:
    """What `History.plot` draws. Changes are counted from the first update."""
    if not len(history.time):
        raise CalibrationError("There is no update to draw.")
    shown = extremes(history.drift_lsb, _TIME_BUCKETS)
    first = history.vectors(slice(1))[0]
    curves = stage_curves(history, shown, DriftMeter(history.adc, (-0.95, 0.95)), first)
    trends = stage_trends(history, curves, first, Regression.of(history))

    def plot_logged_drift(axes: Axes) -> None:
        if np.isfinite(history.limit_lsb).any():
            axes.plot(dates(curves.time), history.limit_lsb[shown], color=ALARM, linewidth=1.2, label="limit")
        _plot_series(axes, "Drift", "drift / LSB peak", history.time, history.drift_lsb)

    overview: list[Panel] = [plot_logged_drift, partial(plot_stage_effects, curves=curves)]
    return grid_figure([*overview, *quantity_panels(curves, trends), *series_panels(history)], 2)


def demo_picture(
    x: Floats, inl: dict[str, Floats], spectra: dict[str, Spectrum], curves: StageCurves, adc: Adc
) -> Figure:
    """The picture of `labcal demo`. `inl` and `spectra` have the keys before, frozen and after."""
    figure = new_figure(11, 8)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[5, 3])[:, 0]
    axes = top.subplot_mosaic([["inl", "spectrum"], ["left", "spectrum"]])
    plot_errors(
        axes["inl"], "INL over the band", [("before", x, inl["before"], BEFORE), ("after", x, inl["after"], AFTER)]
    )
    closer = [("foreground, frozen", x, inl["frozen"], THIRD), ("after", x, inl["after"], AFTER)]
    plot_errors(axes["left"], "INL after the drift, in detail", closer)
    sides: list[Line] = [
        (side, np.arange(len(spectra[side].dbfs)) / len(spectra[side].values), spectra[side].dbfs, colour)
        for side, colour in (("before", BEFORE), ("after", AFTER))
    ]
    plot_spectra(axes["spectrum"], "Spectrum of a pure sine", sides, adc.sample_rate)
    kinds = quantity_lines(curves)
    for own, kind in zip(bottom.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
        plot_quantity(own, curves, kind)
    figure.suptitle(f"labcal demo: a simulated {adc.bits:.0f}-bit pipelined ADC, calibrated over a band")
    return figure
