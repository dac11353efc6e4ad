"""From records to a calibration, by any method and for any number of channels, with the ADC's own figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.ramp import vector_ramp
from labcal.analysis.layout import check_layout
from labcal.analysis.spectrum import analyse
from labcal.errors import CalibrationError
from labcal.hec.calibration import Calibration, OwnFigures
from labcal.hec.channels import undeclared_channels
from labcal.hec.coverage import scored_range, with_slope_filter
from labcal.hec.matching import FittedChannels, InterleavedTracker, mismatch_refusal
from labcal.hec.methods import Estimator, Tracker
from labcal.hec.records import Progress, RecordGroup, interleaved
from labcal.hec.result import FitResult
from labcal.hec.screening import MIN_PAIRS, SparseSignalError
from labcal.hec.settings import METHODS, Settings
from labcal.hec.solver import on_one_thread

_MISFIT_SHARE = 0.3  # of an unexplained error's peak, that one harmonic may hide in the source's
_LEAST_HIDDEN_LSB = 0.05  # the largest harmonic of a good correction's own error
_WITHIN_DB = 2.0  # an SFDR that may be further off than this is given as a bound


def _estimator(settings: Settings) -> Estimator:
    found: Estimator = resolve_name(METHODS[settings.method].estimator)
    return found


def make_tracker(adc: Adc, settings: Settings, anchor: Calibration | None) -> Tracker:
    """The tracker for a converter and a method. `anchor` is the calibration to start from, if there is one."""
    make = _estimator(settings).tracker
    return make(adc, settings, anchor) if adc.channels == 1 else InterleavedTracker(adc, settings, anchor, make)


@on_one_thread
def calibrate(
    adc: Adc, groups: Sequence[RecordGroup], settings: Settings, progress: Progress | None = None
) -> Calibration:
    """Calibrate a converter.

    Parameters
    ----------
    adc : Adc
        Its design.
    groups : sequence of RecordGroup
        One for each tone, or for each set of aligned pairs. The first direct record starts on channel 1.
    settings : Settings
        The method and its options.
    progress : callable, optional
        Called with the pairs done and their total, while long aligned records are read.

    Raises
    ------
    CalibrationError
        If the records cannot support a calibration, or its error may be past the limit.
    """
    if len(groups[0].direct[0]) >= MIN_PAIRS:
        check_layout(adc, groups[0].direct[0])
    estimator = _estimator(settings)
    try:
        if adc.channels == 1:
            fits = [estimator.fit(adc, groups, settings, progress)]
        else:
            channels = FittedChannels.of(adc, groups, settings, estimator, progress)
            fits = channels.fits
    except SparseSignalError:  # so few phases can look like channels
        raise
    except CalibrationError as error:
        found = undeclared_channels(adc, groups[0], settings)
        if found is None or adc.channels % found == 0:
            raise
        raise CalibrationError(
            f"The records look time-interleaved: their gain and offset repeat every {found} samples. If the "
            f"converter has {found} channels, add `channels: {found}` to the ADC file. Otherwise: {error}"
        ) from None

    calibration = with_slope_filter(fits[0].calibration if adc.channels == 1 else channels.calibration())
    error_lsb = calibration.remaining_error_lsb
    if settings.max_error_lsb and error_lsb and error_lsb > settings.max_error_lsb:
        raise mismatch_refusal(calibration, error_lsb, settings)
    results = [fit.result for fit in fits if fit.result]
    if len(results) < len(fits):
        return replace(calibration, before=OwnFigures(), after=OwnFigures(error_lsb))
    return replace(
        calibration,
        before=worst_own_figures(Correction.zero(adc, 1), results, _raw_error_lsb(calibration, results)),
        after=worst_own_figures(calibration.correction, results, error_lsb),
    )


def _raw_error_lsb(calibration: Calibration, results: Sequence[FitResult]) -> float:
    adc = calibration.adc
    within_channels = max(result.raw_error for result in results) / adc.lsb
    if adc.channels == 1:
        return within_channels
    line = vector_ramp(adc, *scored_range(calibration.covered_range))
    between_channels = line.change_lsb(Correction.zero(adc, 1).vector, calibration.correction.vector)
    return max(within_channels, float(np.abs(between_channels).max()))


def worst_own_figures(correction: Correction, results: Sequence[FitResult], inl_lsb: float | None) -> OwnFigures:
    """`own_figures` at the tone with the lowest SFDR, but with the lowest SNDR and ENOB of any tone."""
    tones = (own_figures(correction, results, index, inl_lsb) for index in range(len(results[0].groups)))
    worst = next(tones)
    for figures in tones:
        noisiest = min(worst, figures, key=lambda each: each.adc_sndr_db or math.inf)
        worst = min(worst, figures, key=lambda each: each.adc_sfdr_db or math.inf)
        worst = replace(worst, adc_sndr_db=noisiest.adc_sndr_db, adc_enob=noisiest.adc_enob)
    return worst


def own_figures(correction: Correction, results: Sequence[FitResult], group: int, inl_lsb: float | None) -> OwnFigures:
    """The ADC's own SNDR, SFDR and ENOB: those of the direct record, with all but the source's steady sine taken out.

    Parameters
    ----------
    correction : Correction
        The one to apply.
    results : sequence of FitResult
        Each channel's.
    group : int
        Which of their groups to use.
    inl_lsb : float or None
        The peak error to put beside the figures.
    """
    cleaned, hidden_spurs = [], []
    for index, result in enumerate(results):
        if (source := result.sources[group]) is None:
            return OwnFigures(inl_lsb)
        values = np.concatenate(result.groups[group].direct_values(correction.channel(index).vector))
        cleaned.append(source.cleaned(values[: len(source.tone)]))
        # The largest spur of the ADC's that may have been taken for the source's, or for the divider's.
        doubt = source.doubt + _MISFIT_SHARE * (result.misfit + result.hidden_distortion) + 3 / 4 * result.path_error
        hidden_spurs.append(max(doubt, _LEAST_HIDDEN_LSB * result.adc.lsb))
    try:
        spectrum = analyse(interleaved(cleaned), 1.0)
    except CalibrationError:  # less than a cycle, which is enough to calibrate from
        return OwnFigures(inl_lsb)
    hidden = np.mean(hidden_spurs) / math.sqrt(len(results))
    seen = spectrum.sine.amplitude * 10 ** (-spectrum.sfdr_db / 20)
    at_least_db = 20 * math.log10(spectrum.sine.amplitude / (seen + hidden))
    is_bound = spectrum.sfdr_db - at_least_db > _WITHIN_DB
    sfdr_db = at_least_db if is_bound else spectrum.sfdr_db
    return OwnFigures(inl_lsb, spectrum.sndr_db, sfdr_db, spectrum.enob, is_bound, spectrum)
