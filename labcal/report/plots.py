"""Plots, each drawn on the axes that it is given. Nothing here computes a result."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from labcal.adc.correction import theta_entries
from labcal.analysis.drift import Drift
from labcal.analysis.thinning import extremes
from labcal.arrays import Floats
from labcal.store.history import History
from labcal.store.records import Event

BEFORE, AFTER, THIRD = "#d55e00", "#0072b2", "#009e73"  # told apart with any colour vision
EVENT_COLOURS = {
    "skipped": "#999999",
    "outage": "#d55e00",
    "alarm": "#cc0000",
    "resume": "#009e73",
    "step-change": "#cc79a7",
}
_BUCKETS = 700

Curve = tuple[str, ArrayLike, ArrayLike, str]  # label, x, y, colour


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def image(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    FigureCanvasAgg(figure)
    # Laying out once, by hand, spares the trial drawing that saving would do first.
    figure.set_dpi(dpi)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format=kind, dpi=dpi, metadata={"Software": None} if kind == "png" else None)
    return buffer.getvalue()


def finish(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if len(labels := axes.get_legend_handles_labels()[1]) > 1:  # above the frame, never over the data
        legend = axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(len(labels), 6),
            frameon=False,
            fontsize=8.5,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.2,
        )
        for line in legend.get_lines():
            line.set_linewidth(2)


def _curves(axes: Axes, curves: Sequence[Curve]) -> None:
    for label, x, y, colour in curves:
        shown = extremes(np.asarray(y, dtype=np.float64), 2000)
        axes.plot(np.asarray(x)[shown], np.asarray(y)[shown], color=colour, linewidth=0.7, label=label)


def plot_errors(axes: Axes, title: str, curves: Sequence[Curve], x_label: str = "input / full scale") -> None:
    _curves(axes, curves)
    finish(axes, title, x_label, "LSB")


def plot_spectra(axes: Axes, title: str, curves: Sequence[Curve], sample_rate: float | None) -> None:
    """The curves' frequencies are in cycles per sample."""
    unit, scale = ("MHz", 1e6) if (sample_rate or 0) >= 2e6 else ("kHz", 1e3)
    factor = sample_rate / scale if sample_rate else 1
    _curves(axes, [(label, np.asarray(x) * factor, y, colour) for label, x, y, colour in curves])
    floor = min(float(np.median(np.asarray(y))) for _, _, y, _ in curves)
    axes.set(xlim=(0, factor / 2), ylim=(floor - 12, 5))
    finish(axes, title, f"frequency / {unit if sample_rate else 'sample rate'}", "dBFS")


def plot_coverage(axes: Axes, histogram: Sequence[int], covered: Sequence[float]) -> None:
    axes.stairs(histogram, np.linspace(-1, 1, len(histogram) + 1), fill=True, color=AFTER, label="samples")
    axes.axvspan(covered[0], covered[1], color=THIRD, alpha=0.15, zorder=0, label="covered range")
    finish(axes, "Coverage", "input / full scale", "foreground samples")


def _dates(time: ArrayLike) -> Floats:
    return np.asarray(date2num(datetime.fromtimestamp(0, UTC)) + np.asarray(time) / 86400)


def _over_time(axes: Axes, time: Floats, values: Floats, colour: object, label: str | None = None) -> None:
    shown = extremes(values, _BUCKETS)
    marker = "." if len(shown) < 60 else None
    axes.plot(_dates(time[shown]), values[shown], color=colour, linewidth=0.7, marker=marker, label=label)


def _time_axis(axes: Axes, time: Floats) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=9, tz=UTC)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=UTC))
    margin = max(0.01 * float(np.ptp(time)), 5)
    axes.set_xlim(*_dates([time.min() - margin, time.max() + margin]))


def plot_theta(axes: Axes, history: History) -> None:
    """Each parameter's change since the first update, coloured by its stage."""
    stages = [j for j, _ in theta_entries(history.adc, history.stages)]
    for column, j in enumerate(stages):
        change = (history.theta[:, column] - history.theta[0, column]) / history.adc.lsb
        label = f"stage {j + 1}" if stages.index(j) == column and j < 6 else None
        _over_time(axes, history.time, change, colormaps["tab10"](min(j, 7)), label)
        axes.lines[-1].set_zorder(40 - j)  # the first stages matter most
    _time_axis(axes, history.time)
    finish(axes, "θ over time", "", "change / LSB")


def plot_series(axes: Axes, title: str, unit: str, time: Floats, values: Floats) -> None:
    _over_time(axes, time, values, AFTER)
    axes.ticklabel_format(axis="y", useOffset=False)
    _time_axis(axes, time)
    finish(axes, title, "", unit)


def mark_events(axes: Axes, events: Sequence[Event], *, labelled: bool = False) -> None:
    for kind, colour in EVENT_COLOURS.items():
        if times := [event.time for event in events if event.kind == kind]:
            axes.vlines(
                _dates(times),
                0,
                0.06 if kind == "skipped" else 1,
                transform=axes.get_xaxis_transform(),
                color=colour,
                linewidth=0.9,
                linestyles="solid" if kind == "skipped" else "dashed",
                label=kind if labelled else "",
            )


def plot_change(axes: Axes, drift: Drift, events: Sequence[Event]) -> None:
    mark_events(axes, events, labelled=True)
    _over_time(axes, drift.curve_time, drift.curve_lsb, AFTER, "peak change")
    _time_axis(axes, drift.curve_time)
    finish(axes, "Output since the reference", "", "LSB")


def plot_allan(axes: Axes, drift: Drift) -> None:
    tau, deviation = drift.allan.tau_s, drift.allan.deviation
    smoothed = tau < drift.memory_s
    axes.loglog(tau, deviation, color=AFTER, linewidth=1)
    axes.loglog(tau[~smoothed], deviation[~smoothed], "o", color=AFTER, label="the chip")
    if smoothed.any():
        label = "within the tracker's memory"
        axes.loglog(tau[smoothed], deviation[smoothed], "o", color=AFTER, markerfacecolor="white", label=label)
    for axis in (axes.xaxis, axes.yaxis):  # plain numbers: typesetting powers of ten takes half a second
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if axis is axes.yaxis else (1,)))
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_formatter(NullFormatter())
    finish(axes, "Allan deviation", "τ / s", "LSB rms")
