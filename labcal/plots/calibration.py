"""The pictures of one calibration, and of one measurement."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import ArrayLike

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.ramp import vector_ramp
from labcal.analysis.histogram import Linearity
from labcal.analysis.sine import alias
from labcal.analysis.spectrum import HARMONICS, MAIN_LOBE, Spectrum, Spur
from labcal.arrays import Floats
from labcal.plots.axes import Line, Panel, finish, new_figure, plot_errors, plot_spectra
from labcal.plots.labels import AFTER, BEFORE, THIRD, bound_sign, figure_name

_SIDES = {"before": BEFORE, "after": AFTER}
_CLOSE = 0.012  # cycles a sample between two labels that would touch
_LABELS_DBFS, _LABEL_STEP_DB = -35, 10  # the labels stand in a row, clear of the spurs


class OwnFigures(Protocol):
    """What is drawn of a calibration's `before` or `after`."""

    @property
    def spectrum(self) -> Spectrum | None: ...
    @property
    def sndr_text(self) -> str: ...
    @property
    def sfdr_text(self) -> str: ...


class Calibration(Protocol):
    """What is drawn of a `labcal.Calibration`."""

    @property
    def adc(self) -> Adc: ...
    @property
    def correction(self) -> Correction: ...
    @property
    def covered_range(self) -> tuple[float, float]: ...
    @property
    def remaining_error_lsb(self) -> float | None: ...
    @property
    def before(self) -> OwnFigures | None: ...
    @property
    def after(self) -> OwnFigures | None: ...


def _by_channel(side: str, x: Floats, inl_lsb: ArrayLike) -> list[Line]:
    """`inl_lsb` has a stretch over `x` for each channel."""
    stretches = np.reshape(inl_lsb, (-1, len(x)))
    labels = [side] + [""] * (len(stretches) - 1)
    return [(label, x, stretch, _SIDES[side]) for label, stretch in zip(labels, stretches, strict=True)]


def plot_inl(axes: Axes, calibration: Calibration, measured: dict[str, Any]) -> None:
    """The INL from a verify step's data, `measured`. Without that, the error that the correction itself has found."""
    curves: list[Line] = []
    channels = calibration.adc.channels
    if measured.get("inl_range"):
        low, high = measured["inl_range"]
        x = np.linspace(low, high, len(measured["after"]["inl_curve"]) // channels)
        for side in _SIDES:
            curves += _by_channel(side, x, measured[side]["inl_curve"])
    else:
        ramp = vector_ramp(calibration.adc, *calibration.covered_range)
        before = ramp.change_lsb(Correction.zero(calibration.adc, 1).vector, calibration.correction.vector)
        curves = _by_channel("before", ramp.y[: len(before) // channels], before)
        if (error := calibration.remaining_error_lsb) is not None:
            axes.axhspan(-error, error, color=AFTER, zorder=3, label="after: remaining error")
    plot_errors(axes, "INL, estimated", curves)


def plot_recorded_spectra(axes: Axes, measured: dict[str, Any], sample_rate: float) -> None:
    """The spectra before and after, from the data of a step's result."""
    curves: list[Line] = []
    for side, colour in _SIDES.items():
        spectrum = measured[side]["spectrum"]
        curves.append((side, spectrum["frequency"], spectrum["dbfs"], colour))
    plot_spectra(axes, "Spectrum, as recorded", curves, sample_rate)


def plot_coverage(axes: Axes, histogram: Sequence[int], covered: Sequence[float]) -> None:
    axes.stairs(histogram, np.linspace(-1, 1, len(histogram) + 1), fill=True, color=AFTER, label="samples")
    axes.axvspan(covered[0], covered[1], color=THIRD, alpha=0.15, zorder=0, label="covered range")
    finish(axes, "Coverage", "input / full scale", "foreground samples")


def band_panels(tones: Sequence[dict[str, Any]], band_hz: Sequence[float] | None) -> list[Panel]:
    """The SFDR and the SNDR against frequency, before and after, from the `tones` of a verify step's result."""
    tones = sorted(tones, key=lambda tone: tone["frequency_hz"])
    measured = [key for key in ("adc_sfdr_db", "adc_sndr_db") if any(tone["after"].get(key) for tone in tones)]
    return [partial(_plot_over_band, tones=tones, band_hz=band_hz, key=key) for key in measured]


def _plot_over_band(axes: Axes, tones: Sequence[dict[str, Any]], band_hz: Sequence[float] | None, key: str) -> None:
    hertz = np.array([tone["frequency_hz"] for tone in tones])
    for side, colour in _SIDES.items():
        values = np.array([tone[side].get(key) for tone in tones], dtype=np.float64)
        axes.plot(hertz, values, ".-", color=colour, linewidth=1, label=side)
        is_bound = [bool(bound_sign(key, tone[side])) for tone in tones]
        if any(is_bound):
            axes.plot(hertz[is_bound], values[is_bound], "^", color=colour, fillstyle="none", label="at least")
    if band_hz:
        axes.axvspan(band_hz[0], band_hz[1], color=THIRD, alpha=0.1, linewidth=0, label="band")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    finish(axes, f"{figure_name(key)} against frequency", "frequency / Hz", "dB")


def fit_figure(calibration: Calibration) -> Figure:
    """A calibration that was read from a file has no spectra."""
    sides = {"Before": (calibration.before, BEFORE), "After": (calibration.after, AFTER)}
    spectra = [(name, own, colour) for name, (own, colour) in sides.items() if own and own.spectrum]
    figure = new_figure(10, 3 * (1 + len(spectra)))
    first, *others = figure.subplots(1 + len(spectra), squeeze=False)[:, 0]
    plot_inl(first, calibration, {})
    tones = {round(own.spectrum.sine.frequency, 4) for _, own, _ in spectra if own.spectrum}
    which = ", at its worst tone" if len(tones) > 1 else ""
    for axes, (name, own, colour) in zip(others, spectra, strict=True):
        _plot_own_spectrum(axes, name + which, own, colour, calibration.adc.sample_rate)
    for axes in others:
        axes.set_ylim(others[-1].get_ylim())
    return figure


def _plot_own_spectrum(axes: Axes, name: str, own: OwnFigures, colour: str, sample_rate: float) -> None:
    spectrum = own.spectrum
    assert spectrum is not None
    title = f"{name}, without the source's harmonics: SNDR {own.sndr_text}, SFDR {own.sfdr_text}"
    frequencies = np.arange(len(spectrum.dbfs)) / len(spectrum.values)
    plot_spectra(axes, title, [(name, frequencies, spectrum.dbfs, colour)], sample_rate)
    _label_harmonics(axes, spectrum)


def _label_harmonics(axes: Axes, spectrum: Spectrum) -> None:
    per_cycle = 2 * axes.get_xlim()[1]  # the axis ends at half the sample rate, in whatever unit
    labelled: list[float] = []
    for order in range(2, HARMONICS + 1):
        frequency = float(alias(order * spectrum.sine.frequency))
        middle = round(frequency * len(spectrum.values))
        height = spectrum.dbfs[max(middle - MAIN_LOBE // 2, 0) : middle + MAIN_LOBE // 2 + 1].max()
        neighbours = sum(abs(frequency - other) < _CLOSE for other in labelled)
        labelled.append(frequency)
        axes.annotate(
            f"H{order}",
            (frequency * per_cycle, height),
            xytext=(frequency * per_cycle, max(height + _LABEL_STEP_DB, _LABELS_DBFS) + neighbours * _LABEL_STEP_DB),
            horizontalalignment="center",
            fontsize=8,
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "linestyle": ":", "color": "grey"},
        )


def measurement_figure(
    spectrum: Spectrum | None, spurs: Sequence[Spur], linearity: Linearity | None, sample_rate: float | None
) -> Figure:
    """A panel for each of the spectrum, the INL and the DNL that there is."""
    heights = []
    if spectrum:
        heights += [3.5]
    if linearity:
        heights += [2.25, 2.25]
    figure = new_figure(9, sum(heights))
    panels = list(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    if spectrum:
        _plot_spectrum(panels.pop(0), spectrum, spurs, sample_rate)
    if linearity:
        for axes, name, errors in zip(panels, ("INL", "DNL"), (linearity.inl_lsb, linearity.dnl_lsb), strict=True):
            plot_errors(axes, f"{name} from the histogram", [(name, linearity.codes, errors, AFTER)], "output")
    return figure


def _plot_spectrum(axes: Axes, spectrum: Spectrum, spurs: Sequence[Spur], sample_rate: float | None) -> None:
    title = f"SNDR {spectrum.sndr_db:.1f} dB, SFDR {spectrum.sfdr_db:.1f} dB ({spectrum.window} window)"
    frequencies = np.arange(len(spectrum.dbfs)) / len(spectrum.values)
    plot_spectra(axes, title, [("spectrum", frequencies, spectrum.dbfs, AFTER)], sample_rate)
    if spurs:
        per_cycle = 2 * axes.get_xlim()[1]  # the axis ends at half the sample rate, in whatever unit
        bins = [round(spur.frequency * len(spectrum.values)) for spur in spurs]
        heights = spectrum.dbfs[np.minimum(bins, len(spectrum.dbfs) - 1)]
        places = [spur.frequency * per_cycle for spur in spurs]
        axes.plot(places, heights, "o", color=BEFORE, fillstyle="none", clip_on=False, label="interleaving spurs")
        finish(axes, title, axes.get_xlabel(), axes.get_ylabel())
