"""Calibrating, from files or from arrays."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from os import PathLike
from pathlib import Path

import numpy as np

import labcal
from labcal.adc.correction import Selection
from labcal.analysis.ends import usable_span
from labcal.analysis.sine import fit_sine
from labcal.api.applying import corrected
from labcal.api.captures import AdcSource, Capture, described_by, record_of, records_in, usable_records
from labcal.captures.options import CaptureOptions
from labcal.clock import iso_time
from labcal.errors import CalibrationError, InputError
from labcal.hec.calibration import Calibration, Method, Pairing
from labcal.hec.fit import calibrate
from labcal.hec.records import RecordGroup, Samples
from labcal.hec.screening import MOST_IMPURITY
from labcal.hec.settings import MAX_TONES, Settings, parse_terms

_FEWEST_SAMPLES = 64  # for a sine's amplitude
_ORDERS = 5  # fitted with the sine, so that a source's harmonics do not move it
_MOST_CLIPPED = 0.02  # of the samples; this many lower the amplitude by 0.001 %
_GAIN_ERRORS = (0.8, 1.25)  # beyond these the amplitude was given as rms, or peak to peak


def fit(
    adc: AdcSource,
    direct: Capture,
    scaled: Capture,
    alpha: float,
    *,
    pairing: Pairing = "phase",
    method: Method = "robust",
    stages: int | None = None,
    mu: float | None = None,
    selection: Selection = "z",
    max_error_lsb: float | None = None,
    terms: str | Iterable[str] = "auto",
    nyquist_zone: int = 1,
    path_distortion_dbc: float | None = None,
    serial: str | None = None,
    options: CaptureOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Calibrate a converter from two records of one signal: one direct, and one through a divider.

    Parameters
    ----------
    adc : Adc, str, Path or dict
        The converter, its file, or a shipped name such as `paper-13b`.
    direct, scaled : str, Path or array_like
        Each a file of stage decisions, or stage codes with one row per sample and one column per stage. A
        folder stands for several short records of the same signal, one in each file.
    alpha : float
        The divider's nominal ratio, such as 0.5. `robust` measures the true one.
    pairing : {"phase", "aligned"}, default "phase"
        `phase` for two untriggered records of a periodic source, of up to 8,388,608 samples each. `aligned` if row k
        of both saw the same input, of any signal and length.
    method : {"robust", "ls", "als", "sgd"}, default "robust"
        The last three are the paper's, which trust `alpha` and fit a table alone.
    stages : int, optional
        How many stages θ covers. By default `robust` chooses, and the others take 3.
    mu : float, optional
        The step size of `sgd` and `als`. By default 0.2, or less where many stages need it.
    selection : {"z", "one-hot"}, default "z"
        The paper's two ways to write θ. Both give the same correction.
    max_error_lsb : float, optional
        Refuse a result whose peak error may be larger, in LSB. For `robust` the default is 1, or half an effective
        LSB if the ADC file gives `enob`. The others have no default.
    terms : str or list of str, default "auto"
        The errors beyond the table that may be corrected: `auto` for all, `none`, or some of `compression`,
        `front-end`, `memory`, `sag`, `flash`, `sampling`, `reference` and `skew`. Each stays in only where the records
        prove it. At one tone, terms that need later samples are used only if their kind is named.
    nyquist_zone : int, default 1
        The Nyquist zone of the input. Zone 2 lies between half the sample rate and the sample rate.
    path_distortion_dbc : float, optional
        The most that the divider and the switch distort at full amplitude, such as -100. No fit can tell that from the
        chip's own distortion, so its effect is added to the remaining error.
    serial : str, optional
        The chip's, to keep with the result.
    options : CaptureOptions, optional
        What the files cannot say about themselves.
    progress : callable, optional
        Called with the pairs done and their total, while long aligned records are read.

    Returns
    -------
    Calibration
        The correction, its remaining error, what was found, and the ADC's own figures before and after. The error
        holds only near the tone; `fit_band` calibrates over a band.

    Raises
    ------
    InputError
        If an argument or a file is wrong.
    CalibrationError
        If the records cannot support a calibration, or its error may pass the limit. The message names the cause.

    Examples
    --------
    >>> import labcal
    >>> direct, scaled = labcal.example_captures()
    >>> calibration = labcal.fit("paper-13b", direct, scaled, alpha=0.5)
    >>> calibration.before.inl_lsb > 10, calibration.remaining_error_lsb < 1
    (True, True)
    """
    return fit_band(
        adc,
        [(direct, scaled)],
        alpha,
        pairing=pairing,
        method=method,
        stages=stages,
        mu=mu,
        selection=selection,
        max_error_lsb=max_error_lsb,
        terms=terms,
        nyquist_zone=nyquist_zone,
        path_distortion_dbc=path_distortion_dbc,
        serial=serial,
        options=options,
        progress=progress,
    )


def fit_band(
    adc: AdcSource,
    captures: Iterable[tuple[Capture, Capture]],
    alpha: float,
    *,
    pairing: Pairing = "phase",
    method: Method = "robust",
    stages: int | None = None,
    mu: float | None = None,
    selection: Selection = "z",
    max_error_lsb: float | None = None,
    terms: str | Iterable[str] = "auto",
    nyquist_zone: int = 1,
    path_distortion_dbc: float | None = None,
    serial: str | None = None,
    options: CaptureOptions | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Calibrate a converter over a band, from a direct and a scaled record at each of several tones.

    Parameters
    ----------
    adc : Adc, str, Path or dict
        The converter, its file, or a shipped name such as `paper-13b`.
    captures : list of tuple
        The direct and the scaled capture of each tone, each as for `fit`. Use about five tones, spread evenly from one
        end of the band to the other, and at most 100. Their frequencies need not be known.
    alpha : float
        The divider's nominal ratio, such as 0.5.
    pairing, method, stages, mu, selection, max_error_lsb, terms : optional
        As for `fit`.
    nyquist_zone, path_distortion_dbc, serial, options, progress : optional
        As for `fit`. All tones must lie in the one Nyquist zone.

    Returns
    -------
    Calibration
        Its remaining error holds within its `band_hz`. Its own figures are those of the worst tone.

    Raises
    ------
    InputError
        If an argument or a file is wrong.
    CalibrationError
        If the records cannot support a calibration, or its error may pass the limit. The message names the cause.

    Examples
    --------
    >>> import labcal
    >>> captures = [labcal.example_captures(frequency_hz=hertz) for hertz in (2.13e6, 14.17e6, 26.31e6, 38.93e6)]
    >>> calibration = labcal.fit_band("paper-13b", captures, alpha=0.5)
    >>> [round(hertz / 1e6) for hertz in calibration.band_hz]
    [2, 40]
    """
    adc = described_by(adc)
    kinds = parse_terms(terms)
    settings = Settings(
        alpha, method, pairing, stages, mu, selection, max_error_lsb, kinds, nyquist_zone, path_distortion_dbc
    )
    settings.check(adc)
    tones = _checked_tones(captures)
    groups: list[RecordGroup] = []
    notes: list[str] = []
    for direct, scaled in tones:
        direct_records, scaled_records, warnings = usable_records(
            direct, scaled, adc, options, aligned=pairing == "aligned"
        )
        groups.append(RecordGroup(direct_records, scaled_records))
        notes += warnings
    files = {}
    for path, given in zip(("direct", "scaled"), zip(*tones, strict=True), strict=True):
        if names := [Path(capture).name for capture in given if isinstance(capture, str | PathLike)]:
            files[path] = ", ".join(names)
    try:
        calibration = calibrate(adc, groups, settings, progress)
    except InputError as error:
        if files:
            raise InputError(f"{' and '.join(files.values())}: {error}") from None
        raise
    except CalibrationError as error:
        for note in notes:  # how the files were read may be the cause
            error.add_note(note)
        raise
    origin = {"time": iso_time(time.time()), "labcal": labcal.__version__, **files}
    return replace(calibration, serial=serial, origin=origin, warnings=(*notes, *calibration.warnings))


def _checked_tones(captures: Iterable[tuple[Capture, Capture]]) -> list[tuple[Capture, Capture]]:
    tones = list(islice(captures, MAX_TONES + 1)) if isinstance(captures, Iterable) else []
    if not tones or not all(isinstance(tone, tuple | list) and len(tone) == 2 for tone in tones):
        raise InputError("Give the captures as a list with one pair (direct, scaled) for each tone.")
    if len(tones) > MAX_TONES:
        raise InputError(f"A calibration takes at most {MAX_TONES} tones. About five are enough.")
    return tones


def remove_gain_error(
    calibration: Calibration, capture: Capture, amplitude: float, *, options: CaptureOptions | None = None
) -> Calibration:
    """Rescale a calibration so that a recorded sine gets its known amplitude. HEC alone cannot see the overall gain.

    Parameters
    ----------
    calibration : Calibration
        The one to rescale; it is not changed.
    capture : str, Path or array_like
        A record of one sine that does not clip, such as the direct record of the fit.
    amplitude : float
        That sine's true peak at the ADC's input, in V.
    options : CaptureOptions, optional
        What the file cannot say about itself.

    Returns
    -------
    Calibration
        The same with another gain.

    Raises
    ------
    CalibrationError
        If the record is no clean sine, or its amplitude is more than a quarter off.

    Examples
    --------
    >>> import labcal
    >>> direct, scaled = labcal.example_captures()
    >>> calibration = labcal.fit("paper-13b", direct, scaled, alpha=0.5)
    >>> labcal.remove_gain_error(calibration, direct, 0.98).origin["amplitude"]
    '0.98 V'
    """
    adc = calibration.adc
    codes = record_of(records_in(capture)[0], adc, options, "the record")[:]
    no_sine = CalibrationError("The gain error can be measured only on a record of one sine that does not clip.")
    if len(codes) < _FEWEST_SAMPLES:
        raise no_sine
    values = corrected(calibration, codes).values
    sound = usable_span(values)
    sine = fit_sine(values[sound], harmonics=_ORDERS)
    if not sine.impurity < MOST_IMPURITY or np.mean(Samples(adc, codes[sound]).overdriven) > _MOST_CLIPPED:
        raise no_sine
    factor = amplitude / adc.full_scale / sine.amplitude
    if not _GAIN_ERRORS[0] < factor < _GAIN_ERRORS[1]:
        raise CalibrationError(
            f"The record's amplitude is {sine.amplitude * adc.full_scale:.4g} V, too far from the given "
            f"{amplitude:g} V for a gain error. Give the peak at the ADC's input."
        )
    origin = calibration.origin | {"amplitude": f"{amplitude:g} V"}
    return replace(calibration, correction=calibration.correction.rescaled(factor), origin=origin)
