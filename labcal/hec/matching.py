"""Joining the channels of an interleaved converter.

Homogeneity cannot show a channel's gain, offset or timing skew. But all channels saw one signal, so each is matched to
the others: its value v becomes gain·v + offset − lateness·d, where d is the slope.
"""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.ramp import vector_ramp
from labcal.adc.signals import ResidueBasis
from labcal.adc.terms import KINDS, entries_of, evaluate
from labcal.adc.terms.dynamic import Skew
from labcal.analysis.sine import Sine, fit_sine
from labcal.arrays import Floats
from labcal.errors import CalibrationError
from labcal.hec.calibration import Calibration, FoundTerm
from labcal.hec.channels import channel_groups, in_turn, on_the_first_channel, rough_correction
from labcal.hec.coverage import covered_range, scored_range
from labcal.hec.findings import advice_to_accept
from labcal.hec.group import HEAD
from labcal.hec.methods import Estimator, Fitted, Noise, Tracked, Tracker
from labcal.hec.records import Progress, RecordGroup, interleaved
from labcal.hec.result import FitResult, is_a_band
from labcal.hec.screening import fit_line, is_a_tone
from labcal.hec.settings import METHODS, Settings
from labcal.hec.solver import on_one_thread

_ORDERS = 10
_STEADY = 0.005  # of the signal's rms: the scatter between neighbouring samples of a signal that moves in steps
_TIP = 0.005  # of full scale: a value this near a record's extreme may be clipped
_FAR_OFF = 0.05  # of the amplitude: a glitch
_DEVIATIONS = 3.0  # of a channel's gain and offset, at the end of the range
_UNSEEN_SHARE = 0.6  # of the drift that is seen: what the same causes do to a channel's gain and offset


@dataclass(frozen=True)
class Match:
    """How to match the channels. Each array has a value for every channel."""

    gains: Floats
    offsets: Floats
    error: float  # the peak that the match itself may be off by
    lateness: Floats | None = None  # in sample periods, against the channels' mean; only a sine shows it
    steepest: float = 0.0  # the sine's largest slope, per sample period

    @property
    def skew_error(self) -> float:
        """The peak error if the skew is not corrected."""
        return 0.0 if self.lateness is None else float(np.abs(self.lateness).max()) * self.steepest


@contextmanager
def naming_the_channel(adc: Adc, number: int) -> Iterator[None]:
    """Put the channel's number, from 1, in front of a refusal."""
    try:
        yield
    except CalibrationError as error:
        raise type(error)(f"Channel {number} of {adc.channels}: {error}") from None


@dataclass(frozen=True)
class FittedChannels:
    """The fit of each channel by itself."""

    adc: Adc
    settings: Settings
    groups: Sequence[Sequence[RecordGroup]]  # of each channel
    fits: list[Fitted]
    warnings: list[str]

    @classmethod
    def of(
        cls,
        adc: Adc,
        groups: Sequence[RecordGroup],
        settings: Settings,
        estimator: Estimator,
        progress: Progress | None,
    ) -> "FittedChannels":
        """From the records of the whole converter."""
        turned, warnings = on_the_first_channel(adc, groups, settings)
        by_channel, fits = channel_groups(adc, turned, settings), []
        for number, own in enumerate(by_channel, 1):
            with naming_the_channel(adc, number):
                fits.append(estimator.fit(adc.channel, own, settings, progress))
        return cls(adc, settings, by_channel, fits, warnings)

    def calibration(self) -> Calibration:
        """Of the whole converter. Refuses channels that cannot be matched."""
        adc, settings = self.adc, self.settings
        channels, results = [fit.calibration for fit in self.fits], [fit.result for fit in self.fits]
        match = match_channels(adc, self.groups, [own.correction.vector for own in channels], results)
        if match is None:
            raise CalibrationError(
                "The channels' gains and offsets cannot be matched on this signal. Calibrate an interleaved converter "
                "with a sine or with DC steps."
            )
        has_terms = METHODS[settings.method].has_terms
        in_a_band = results[0] is not None and is_a_band(results[0].groups)
        wanted = Skew.name in (settings.kinds if in_a_band else settings.terms or ())
        whole = with_skew(joined(adc, channels, match), match, corrected=has_terms and wanted)
        if has_terms and match.error > settings.limit_lsb(adc) * adc.lsb:
            raise mismatch_refusal(whole, whole.remaining_error_lsb or math.inf, settings)
        return replace(whole, warnings=(*self.warnings, *whole.warnings))


def mismatch_refusal(calibration: Calibration, error_lsb: float, settings: Settings) -> CalibrationError:
    """For a whole converter whose channels have each passed."""
    return CalibrationError(
        f"The error after calibration could be {error_lsb:.2f} LSB, above the limit of "
        f"{settings.limit_lsb(calibration.adc):.3g} LSB. What is left: The channels cannot be matched at every tone, "
        f"or timing errors stay. {' '.join(calibration.warnings)} "
        f"{advice_to_accept(calibration.adc, error_lsb, settings)}"
    )


def match_channels(
    adc: Adc, groups: Sequence[Sequence[RecordGroup]], vectors: Sequence[Floats], results: Sequence[FitResult | None]
) -> Match | None:
    """Match the channels. None unless each signal is a sine, or is steady from sample to sample.

    Parameters
    ----------
    adc : Adc
        The whole converter.
    groups, vectors, results : sequence
        For each channel: its groups of records, its correction, and the solver's fit of those records if there is one.
    """
    by_tone = []
    for index, group in enumerate(groups[0]):
        channels = zip(groups, vectors, results, strict=True)
        records = [_values(adc.channel, own, index, vector, result) for own, vector, result in channels]
        matches = [_by_sine(values, group.tone) or _by_steps(values) for values in zip(*records, strict=False)]
        if None in matches:
            return None
        by_tone.append(_mean([match for match in matches if match]))
    mean = _mean(by_tone)
    # Channels whose bandwidths differ cannot be matched at all tones.
    misses = [np.abs(own.gains - mean.gains) + np.abs(own.offsets - mean.offsets) for own in by_tone]
    if mean.lateness is not None:
        skews = [np.abs(own.lateness - mean.lateness) * own.steepest for own in by_tone if own.lateness is not None]
        misses = list(np.hypot(misses, skews))
    return replace(mean, error=math.hypot(mean.error, np.max(misses)))


def _values(
    adc: Adc, groups: Sequence[RecordGroup], index: int, vector: Floats, result: FitResult | None
) -> list[Floats]:
    """One channel's corrected direct records of one group, with their skew left in."""
    vector = vector.copy()
    vector[entries_of(adc, Skew.name)] = 0
    if result is None:
        return [evaluate(adc, vector, groups[index].direct[0][:HEAD])]
    values = result.groups[index].direct_values(vector)
    if result.groups[index].wanders and (source := result.sources[index]):  # no steady sine would fit it as it is
        return [source.cleaned(values[0])]
    return values


def _mean(matches: Sequence[Match]) -> Match:
    gains, offsets = np.mean([(match.gains, match.offsets) for match in matches], axis=0)
    mean = Match(gains, offsets, math.hypot(*(match.error for match in matches)) / len(matches))
    timed = [match.lateness for match in matches if match.lateness is not None]
    if len(timed) < len(matches):
        return mean
    slopes = np.array([match.steepest for match in matches])
    return replace(mean, lateness=np.average(timed, axis=0, weights=slopes**2), steepest=slopes.max())


def _by_sine(values: Sequence[Floats], tone: float | None) -> Match | None:
    whole = fit_sine(interleaved(values))
    sines = [fit_sine(own, harmonics=_ORDERS) for own in values]
    if not all(map(is_a_tone, sines)):
        return None
    amplitudes, offsets = np.array([_unclipped(own, sine) for own, sine in zip(values, sines, strict=True)]).T
    gains = amplitudes.mean() / amplitudes
    noise = max(sine.residual.std() / math.sqrt(len(sine.residual)) for sine in sines)
    error = _DEVIATIONS * noise * math.hypot(1, math.sqrt(2) / amplitudes.mean())
    # Each channel's own errors of gain and offset are orthogonal to the slope, so they do not move its phase.
    angles = (2 * np.pi * whole.frequency * np.arange(len(whole.residual)) + whole.phase).reshape(-1, len(values))
    steepest = 2 * np.pi * (tone or whole.frequency) * amplitudes.mean()
    slope = -steepest * np.sin(angles)
    matched = [gain * (own - offset) for gain, own, offset in zip(gains, values, offsets, strict=True)]
    left = interleaved(matched).reshape(slope.shape) - amplitudes.mean() * np.cos(angles)
    lateness = (left * slope).sum(axis=0) / (slope**2).sum(axis=0)
    return Match(gains, offsets.mean() - gains * offsets, error, lateness - lateness.mean(), abs(steepest))


def _unclipped(values: Floats, sine: Sine) -> tuple[float, float]:
    """The sine's amplitude and offset without its tips, which each channel clips by another amount."""
    low, high = covered_range(values)
    sound = np.abs(sine.residual) < _FAR_OFF * sine.amplitude
    kept = np.flatnonzero((values > low + _TIP) & (values < high - _TIP) & sound)
    turns = np.exp(2j * np.pi * sine.frequency * kept)
    powers = np.cumprod(np.broadcast_to(turns, (_ORDERS, len(kept))), axis=0)[np.array(sorted(sine.phasors)) - 1]
    design = np.vstack([np.ones(len(kept)), powers.real, powers.imag])
    solution = np.linalg.lstsq(design @ design.T, design @ values[kept])[0]
    return math.hypot(solution[1], solution[1 + len(powers)]), float(solution[0])


def _by_steps(values: Sequence[Floats]) -> Match | None:
    turns = interleaved(values).reshape(-1, len(values)).T
    mean = turns.mean(axis=0)
    lines = [fit_line(own, mean) for own in turns]
    scatter = max(line.scatter for line in lines)
    if not scatter < _STEADY * mean.std():
        return None
    gains, offsets = np.array([(line.alpha, line.offset) for line in lines]).T
    return Match(gains, offsets, _DEVIATIONS * scatter * math.hypot(1, 1 / mean.std()) / math.sqrt(len(mean)))


def matched(adc: Adc, channels: Sequence[Correction], match: Match) -> Correction:
    """The channels' corrections as one, with their gains and offsets matched."""
    factors = zip(channels, match.gains.tolist(), match.offsets.tolist(), strict=True)
    return Correction.of_channels(adc, [own.rescaled(gain, offset) for own, gain, offset in factors])


def joined(adc: Adc, channels: Sequence[Calibration], match: Match) -> Calibration:
    """The channels' calibrations as one. Each figure is the worst channel's. The skew is only measured."""

    def worst(errors: list[float | None]) -> float | None:
        known = [error for error in errors if error is not None]
        return math.hypot(max(known), match.error / adc.lsb) if len(known) == len(errors) else None

    def mean(figures: list[float | None]) -> float | None:
        known = [figure for figure in figures if figure is not None]
        return float(np.mean(known)) if len(known) == len(figures) else None

    largest: dict[str, FoundTerm] = {}
    for number, own in enumerate(channels, 1):
        for term in own.terms:
            if term.kind not in largest or term.size_lsb > largest[term.kind].size_lsb:
                largest[term.kind] = replace(term, words=f"in channel {number}, where it is largest, {term.words}")
    lows, highs = zip(*(own.covered_range for own in channels), strict=True)
    return replace(
        channels[0],
        correction=matched(adc, [own.correction for own in channels], match),
        pairs=sum(own.pairs for own in channels),
        alpha=float(np.mean([own.alpha for own in channels])),
        alpha_measured=mean([own.alpha_measured for own in channels]),
        alpha_uncertainty=mean([own.alpha_uncertainty for own in channels]),
        residual_lsb=max(own.residual_lsb for own in channels),
        remaining_error_lsb=worst([own.remaining_error_lsb for own in channels]),
        table_error_lsb=worst([own.table_error_lsb for own in channels]),
        covered_range=(min(lows), max(highs)),
        unseen_levels=tuple(sorted({code for own in channels for code in own.unseen_levels})),
        warnings=_sentences([own.warnings for own in channels]),
        assumptions=_sentences([own.assumptions for own in channels]),
        terms=tuple(largest.values()),
        timing_skew_s=() if match.lateness is None else tuple((match.lateness / adc.sample_rate).tolist()),
    )


def _sentences(channels: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """A sentence that all channels have, apart from its numbers, is given once."""
    by_words: dict[str, list[tuple[int, str]]] = {}
    for number, sentences in enumerate(channels, 1):
        for sentence in sentences:
            by_words.setdefault("".join(filter(str.isalpha, sentence)), []).append((number, sentence))
    firsts = [(*like[0], len(like) == len(channels)) for like in by_words.values()]
    return tuple(sentence if in_all else f"Channel {number}: {sentence}" for number, sentence, in_all in firsts)


def with_skew(calibration: Calibration, match: Match, corrected: bool) -> Calibration:
    """A joined calibration whose timing skew is either `corrected`, or part of its remaining error."""
    adc, correction = calibration.adc, calibration.correction
    size_lsb = match.skew_error / adc.lsb
    if match.lateness is None or size_lsb < max(Skew.negligible_lsb, match.error / adc.lsb):
        return calibration

    def with_it(error_lsb: float | None) -> float | None:
        return None if error_lsb is None else error_lsb + size_lsb

    calibration = replace(calibration, table_error_lsb=with_it(calibration.table_error_lsb))
    if not corrected:
        skews = ", ".join(f"{skew * 1e12:+.3g}" for skew in calibration.timing_skew_s)
        warning = (
            f"The channels' timing skew is {skews} ps. It is not corrected, and adds {size_lsb:.1f} LSB to the "
            "remaining error. To correct it, calibrate over a band, or name `skew` among the terms."
        )
        remaining = with_it(calibration.remaining_error_lsb)
        return replace(calibration, remaining_error_lsb=remaining, warnings=(*calibration.warnings, warning))
    worst = int(np.abs(match.lateness).argmax())
    (label,) = (term.label for term in KINDS[Skew.name].terms(adc))
    words = KINDS[Skew.name].describe(adc, {label: -match.lateness[worst]})
    term = FoundTerm(Skew.name, size_lsb, f"in channel {worst + 1}, where it is largest, {words}")
    gains = [ResidueBasis.of(adc, vector).gain for vector in correction.vector.reshape(adc.channels, -1)]
    correction = correction.with_coefficients(correction.coefficients | {label: -match.lateness * gains})
    # The slope is taken before the skew is corrected, which leaves an error of the second order.
    second_order = size_lsb * np.ptp(match.lateness) * match.steepest
    remaining = calibration.remaining_error_lsb and math.hypot(calibration.remaining_error_lsb, second_order)
    return replace(calibration, correction=correction, remaining_error_lsb=remaining, terms=(*calibration.terms, term))


def _channel_of(calibration: Calibration | None, index: int) -> Calibration | None:
    return calibration and replace(calibration, correction=calibration.correction.channel(index))


class InterleavedTracker:
    """A `Tracker` made of one for each channel, which `make` gives from a channel's design and anchor."""

    def __init__(
        self,
        adc: Adc,
        settings: Settings,
        anchor: Calibration | None,
        make: Callable[[Adc, Settings, Calibration | None], Tracker],
    ) -> None:
        zone = anchor.correction.nyquist_zone if anchor else settings.nyquist_zone
        self._adc, self._settings = adc, replace(settings, nyquist_zone=zone)
        self._anchor = self._latest = anchor
        self._trackers = [make(adc.channel, settings, _channel_of(anchor, index)) for index in range(adc.channels)]

    @on_one_thread
    def update(self, group: RecordGroup, keep: float) -> Tracked:
        before = self.state()
        try:
            tracked = self._update(group, keep)
        except CalibrationError:
            self.restore(before, self._latest)
            raise
        self._latest = tracked.calibration
        return tracked

    def _update(self, group: RecordGroup, keep: float) -> Tracked:
        adc, anchor, aligned = self._adc, self._anchor, self._settings.pairing == "aligned"
        if self._latest is not None:
            group = in_turn(self._latest.correction, group, aligned)
        elif not aligned:
            group = in_turn(rough_correction(adc, group.direct[0][:HEAD]), group, aligned)
        groups, updates = channel_groups(adc, [group], self._settings), []
        for number, (tracker, (own,)) in enumerate(zip(self._trackers, groups, strict=True), 1):
            with naming_the_channel(adc, number):
                updates.append(tracker.update(own, keep))
        channels = [update.calibration for update in updates]
        vectors = [own.correction.vector for own in channels]
        match = match_channels(adc, groups, vectors, [update.result for update in updates])
        calibration = joined(adc, channels, match) if match else self._unmatched(channels)
        if anchor:  # whose terms and assumptions already name their channels
            followed = [term for term in calibration.terms if KINDS[term.kind].tracked]
            terms = (*followed, *(term for term in anchor.terms if not KINDS[term.kind].tracked))
            skew = calibration.timing_skew_s or anchor.timing_skew_s
            calibration = replace(calibration, terms=terms, assumptions=anchor.assumptions, timing_skew_s=skew)
        if match and not calibration.correction.vector.reshape(adc.channels, -1)[:, entries_of(adc, Skew.name)].any():
            calibration = with_skew(calibration, match, corrected=False)
        inputs = updates[0].noise.inputs
        noisiest = np.max([update.noise.at(inputs) for update in updates], axis=0)
        noise = Noise(inputs, noisiest + (match.error / adc.lsb if match else 0))
        return Tracked(calibration, min(each.keep for each in updates), any(each.stepped for each in updates), noise)

    def _unmatched(self, channels: list[Calibration]) -> Calibration:
        """Each channel keeps the gain and the offset that the anchor gave it."""
        adc, anchor = self._adc, self._anchor
        if anchor is None:
            raise CalibrationError(
                "The channels' gains and offsets cannot be matched on this signal. Start from a foreground."
            )
        line = vector_ramp(adc.channel, *scored_range(anchor.covered_range))
        gains, offsets, drifts = np.empty((3, adc.channels))
        for index, own in enumerate(channels):
            now, then = own.correction.vector, anchor.correction.channel(index).vector
            gains[index] = (line.slope @ then) / (line.slope @ now)
            offsets[index] = line.mean @ (then - gains[index] * now)
            drifts[index] = np.abs(line.change_lsb(now, then)).max() * adc.lsb
        calibration = joined(adc, channels, Match(gains, offsets, _UNSEEN_SHARE * drifts.max()))
        warning = (
            "This signal cannot show the channels' gains and offsets against each other, so they stay as the "
            "foreground left them. The remaining error allows for their drift; `source: generator` follows it."
        )
        return replace(calibration, warnings=(*calibration.warnings, warning))

    def state(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, *(np.frombuffer(tracker.state(), np.uint8) for tracker in self._trackers))
        return buffer.getvalue()

    def restore(self, state: bytes, latest: Calibration | None) -> None:
        with np.load(io.BytesIO(state), allow_pickle=False) as arrays:
            for index, tracker in enumerate(self._trackers):
                tracker.restore(arrays[f"arr_{index}"].tobytes(), _channel_of(latest, index))
        self._latest = latest or self._anchor
