"""Setting the amplitude at the ADC by measuring it, and checking the wiring on the way up.

A *setting* is the amplitude that the ADC will get if the bench file is right. A *reading* is what it really gets.
The search starts at a setting that is safe whatever the wiring is, checks the cables and the relay there, and then
raises the setting to half the target and to the target. Any one record may be wrong, so the setting is never raised
on the word of a single record. Within that rule it takes as few records as it can, because a board may be slow.

All amplitudes are peak volts at the ADC's input. A `frequency` of None means DC of both signs.
"""

import math
from dataclasses import dataclass

import numpy as np

from labcal.adc.description import Adc
from labcal.analysis.sine import alias, fit_sine
from labcal.arrays import Codes, Floats
from labcal.bench.bench import Bench
from labcal.bench.roles.signal_path import SOURCE_OHMS, SineRange
from labcal.config.units import format_si
from labcal.errors import CalibrationError
from labcal.hec.screening import check_alpha

_START = 1 / 8  # of the target: still 12 dB low if a wrong load setting doubles it
_HALFWAY = 0.5  # of the target: the next step, which is still safe if a terminator comes off just then
_NEARLY = 0.85  # of the target: a further step, where there is little room below `max_input`
_CLIMB = 4.0  # the largest factor by which the setting grows behind a large declared loss
_BLIND_SHARE = 0.9  # of `max_input`, that the first setting may give at worst; the rest is left for harmonics
_HEADROOM = 0.98  # of `max_input`, because the ADC that measures the amplitude is not calibrated yet
_NEAR_THE_TOP = 0.95  # of the input range, or of a target
_CLIPPED = 0.995  # of the input range: a clipping ADC reads no higher, whatever its gain error
_SMALL = 0.03  # a gain, a ratio or a relative difference below this may be crosstalk or the ADC's own error

_WEAK = 10 ** (-2 / 20)  # cables and the gain error of an uncalibrated ADC explain a smaller loss than this
_LINEAR = 0.9  # the gains of two readings must agree within this ratio
_ROUGHLY_LINEAR = 0.75  # the same, if one reading is so low that it sees only one stage
_STUCK_ON_DIVIDER = 0.15  # the logarithm of the gain is this close to that of α
_DOUBLED = (1.7, 2.3)  # gains that suggest a missing terminator

_SINE_SAMPLES = 2048
_DC_SAMPLES = 128
_FEWEST_CYCLES = 2  # with fewer, a sine looks smaller than it is
_GLITCHES = 3  # so many of a record's largest samples do not count as its peak
_TONE_TOLERANCE = 0.02  # of the frequency: a tone this near is the generator's
_STEADY_IMPURITY = 0.5  # rms of everything else, relative to the sine's


@dataclass(frozen=True)
class Reading:
    """What the ADC got at one setting.

    Attributes
    ----------
    setting, amplitude : float
        What was asked for and what was measured, in V.
    peak : float
        The largest input in V, with offset and distortion.
    steady : bool
        Whether the signal is one sine of constant amplitude.
    heard : bool
        Whether the signal is the generator's, and not noise.
    """

    setting: float
    amplitude: float
    peak: float
    steady: bool
    heard: bool

    @property
    def gain(self) -> float:
        return self.amplitude / self.setting

    def setting_for_peak(self, peak: float) -> float:
        """The setting at which the input would reach `peak`."""
        return self.setting * peak / max(self.peak, self.amplitude, np.finfo(float).tiny)


def dbfs(volts: float, adc: Adc) -> float:
    """An amplitude in dBFS, rounded so that one that was written in dBFS comes back as it was written."""
    return round(20 * math.log10(volts / adc.full_scale), 9)


def _volts(value: float) -> str:
    return format_si(value, "V", 3)


# Limits that follow from the bench file alone


def generator_range(bench: Bench) -> SineRange:
    """What the generator can give, with its amplitudes converted to settings."""
    section, driver = bench.file.spec.generator, bench.instruments.drivers["generator"]
    assert section is not None
    if not hasattr(driver, "sine_range"):
        return SineRange()
    limits: SineRange = driver.sine_range()
    lowest, highest = limits.lowest_peak / section.attenuation, limits.highest_peak / section.attenuation
    return SineRange(lowest, highest, limits.lowest_frequency, limits.highest_frequency)


def blind_setting(bench: Bench) -> float:
    """The highest setting that is safe before any reading, even if the declared loss and load are both missing."""
    spec = bench.file.spec
    assert spec.generator is not None
    unloading = max(1 + SOURCE_OHMS / spec.generator.load, 2)
    return _BLIND_SHARE * spec.dut.max_input / (unloading * spec.generator.attenuation)


def input_range(bench: Bench) -> float:
    """The largest input that the ADC can both tolerate and measure."""
    return min(bench.adc.full_scale, bench.file.spec.dut.max_input)


def highest_setting(target: float, max_input: float) -> float:
    """The highest setting that the search may reach if the signal is weak."""
    return min(target / _WEAK, max_input)


def check_generator_range(bench: Bench, frequency: float | None, target: float) -> None:
    """Raise `ValueError` if the generator cannot give this signal, or the board cannot record it.

    No instrument is touched. Before the bench is connected, the range is that of the driver's whole family of models.
    """
    limits = generator_range(bench)
    if target > limits.highest_peak:
        raise ValueError(
            f"{_volts(target)} is more than the generator can put on the ADC with this `load` and `loss`, "
            f"{_volts(limits.highest_peak)}; lower it"
        )
    if frequency is None:
        return
    if not limits.lowest_frequency <= frequency <= limits.highest_frequency:
        end = min(max(frequency, limits.lowest_frequency), limits.highest_frequency)
        raise ValueError(
            f"{format_si(frequency, 'Hz')} is outside the generator's range, which ends at {format_si(end, 'Hz')}"
        )
    longest, fewest = bench.board.longest_record(), _fewest_samples(bench.adc, frequency)
    if longest is not None and longest < fewest:
        raise ValueError(
            f"{format_si(frequency, 'Hz')} needs records of {fewest:,} samples, which is more than the board's "
            "`depth`; choose a frequency that is further from zero and from half the sample rate"
        )
    if limits.lowest_peak > min(_HALFWAY * target, blind_setting(bench)):
        raise ValueError(
            f"{_volts(target)} must be approached from below, but the generator cannot put less than "
            f"{_volts(limits.lowest_peak)} on the ADC. Raise `level`, or add a pad and declare its `loss`"
        )


# Readings


def read(bench: Bench, frequency: float | None, setting: float, known_gain: float | None = None) -> Reading:
    """Apply `setting` on the selected path, and measure what the ADC gets.

    One record of a sine is enough if it confirms the `known_gain` of this path. Otherwise the reading is the higher
    of two.
    """
    if frequency is None:
        both = _read_dc(bench, setting)
    else:
        samples = sine_samples(bench, frequency)
        bench.sine(frequency, setting)
        first = measure_sine(bench, frequency, setting, bench.record(samples))
        if known_gain and first.heard and first.steady and _agree(first.gain, known_gain, _LINEAR):
            return first
        second = measure_sine(bench, frequency, setting, bench.record(samples))
        if second == first and first.heard:  # the board may have sent one record twice
            second = measure_sine(bench, frequency, setting, bench.record(samples))
        both = [first, second]
    lower, higher = sorted(both, key=lambda reading: reading.amplitude)
    if higher.heard and higher.steady and lower.gain < _ROUGHLY_LINEAR * higher.gain:
        raise CalibrationError(
            f"Two readings of one amplitude gave {_volts(lower.amplitude)} and {_volts(higher.amplitude)}, so they "
            "cannot be trusted to set it. Look for a loose contact, or a board that returns stale records."
        )
    return higher


def low_reading(
    bench: Bench, path: str, frequency: float | None, target: float, known_gain: float | None = None
) -> Reading:
    """Select a path and `read` it far below `target`. Do this after a move, because a cable may have changed.

    Behind a large declared loss it starts lower still, and climbs only while the ADC shows that the loss is there.
    """
    start = _START * target
    if frequency is not None:
        start = max(start, generator_range(bench).lowest_peak)
    measurable = min(start, _SMALL * bench.adc.full_scale)
    if bench.path == path:
        bench.reselect()
    bench.select(path)
    reading = read(bench, frequency, min(start, blind_setting(bench)), known_gain)
    while reading.heard and reading.setting < measurable and reading.amplitude < measurable:
        reading = read(bench, frequency, min(_CLIMB * reading.setting, measurable), known_gain)
    return reading


def short_record(bench: Bench) -> int:
    """The usual length of a record that is taken only to look at the signal."""
    return min(_SINE_SAMPLES, bench.board.longest_record() or _SINE_SAMPLES)


def sine_samples(bench: Bench, frequency: float) -> int:
    """The length of a record from which the amplitude of this sine can be measured."""
    return max(short_record(bench), _fewest_samples(bench.adc, frequency))


def measure_sine(bench: Bench, frequency: float, setting: float, record: Codes) -> Reading:
    """The reading that the start of a `record` of the selected path gives."""
    volts = _as_volts(bench, record[: sine_samples(bench, frequency)])
    sine = fit_sine(volts)
    peak = float(np.sort(np.abs(volts))[-1 - _GLITCHES])
    cycles_per_sample = frequency / bench.adc.sample_rate
    tolerance = _TONE_TOLERANCE * cycles_per_sample + 1 / len(volts)
    right_tone = abs(sine.frequency - float(alias(cycles_per_sample))) <= tolerance
    heard = right_tone and sine.amplitude > _least_heard(bench, setting)
    return Reading(setting, sine.amplitude, peak, sine.impurity < _STEADY_IMPURITY, heard)


def _fewest_samples(adc: Adc, frequency: float) -> int:
    """Enough for whole cycles of the tone, or of its beat with half the sample rate."""
    tone = float(alias(frequency / adc.sample_rate))
    return int(_FEWEST_CYCLES / min(tone, 0.5 - tone))


def _agree(gain: float, other: float, ratio: float) -> bool:
    return ratio * other < gain < other / ratio


def _least_heard(bench: Bench, setting: float) -> float:
    """A smaller amplitude than this may be noise, which could not hide a signal that is many times larger."""
    switch = bench.file.spec.switch
    if switch is not None and bench.path == "scaled":
        return switch.alpha * setting / _CLIMB
    return setting / _CLIMB


def _as_volts(bench: Bench, record: Codes) -> Floats:
    return bench.adc.output(record) * bench.adc.full_scale


def _read_dc(bench: Bench, setting: float) -> list[Reading]:
    ends = []
    for volts in (setting, -setting):
        bench.dc(volts)
        ends.append([float(np.median(_as_volts(bench, bench.record(_DC_SAMPLES)))) for _ in range(2)])
    readings = []
    for high, low in zip(*ends, strict=True):
        amplitude = abs(high - low) / 2
        heard = amplitude > _least_heard(bench, setting)
        readings.append(Reading(setting, amplitude, max(abs(high), abs(low)), steady=True, heard=heard))
    return readings


# Wiring checks, made while the amplitude is too low to do harm


def check_direct(bench: Bench, direct: Reading) -> None:
    """Refuse a low reading of the direct path whose signal is absent, unsteady or far too strong."""
    if direct.peak > _NEAR_THE_TOP * input_range(bench):
        raise CalibrationError(
            f"The input is overdriven at the lowest amplitude: it peaks at {_volts(direct.peak)} where "
            f"{_volts(direct.setting)} was set. Check `loss` and `full_scale`, the input's DC offset, and "
            "that the switch has disconnected the application's signal."
        )
    if not direct.heard and direct.setting < _CLIMB * bench.adc.lsb * bench.adc.full_scale:
        raise CalibrationError(
            f"No signal on the direct path at {_volts(direct.setting)}, which is too little for the ADC to see. More "
            "would not be safe if the declared `loss` were missing. Check the cables, and use a smaller pad or a "
            "higher `level`."
        )
    another_signal = direct.peak > direct.setting and not direct.steady
    if direct.gain < _SMALL and not another_signal:
        raise CalibrationError(
            f"No signal on the direct path: {_volts(direct.amplitude)} where {_volts(direct.setting)} was set. Check "
            "the cables, the generator's channel, the switch's `paths`, and that the board's records are not stale. "
            "DC steps also need a path without a capacitor or a transformer."
        )
    if not direct.steady:
        raise CalibrationError(
            "The direct path's signal is not one steady sine. Check the generator for burst, sweep and modulation, "
            "and that the relay is not stuck on the application's signal. On a new bench, also check the ADC file's "
            "layout with `labcal identify`."
        )


def check_relay(direct: Reading, scaled: Reading, alpha: float) -> None:
    """Refuse unless the low readings of the two paths show that the relay moved to a divider near `alpha`."""
    ratio = scaled.gain / direct.gain
    if ratio < _SMALL:
        raise CalibrationError(
            f"No signal on the scaled path (α ≈ {ratio:.3f}): the divider looks open. Check its resistors, its "
            "cable and the switch's `paths`."
        )
    if abs(ratio - 1) < _SMALL:
        where = "one path"
        if abs(math.log(direct.gain / alpha)) < _STUCK_ON_DIVIDER:
            where = "the divider"
        stale = ""
        if scaled.amplitude == direct.amplitude:
            stale = " The two records were identical, so check first that the board's records are not stale."
        raise CalibrationError(
            f"The signal did not change when the switch was moved (α ≈ {ratio:.3f}): the relay looks stuck on "
            f"{where}. Check its supply and wiring, and the switch's `paths`.{stale}"
        )
    check_alpha(ratio)


def check_dc_step(bench: Bench, record: Codes, found: Reading) -> None:
    """Refuse a DC step that clips, if the search that `found` the amplitude a moment ago did not clip."""
    top = _CLIPPED * input_range(bench)
    reached = abs(float(np.median(_as_volts(bench, record))))
    if found.peak < _CLIPPED * top and reached >= top:
        raise CalibrationError(
            f"The input is overdriven: a DC step reads {_volts(reached)}, and the highest gave {_volts(found.peak)} a "
            "moment ago. Look for a terminator or a pad that has come off."
        )


# The search


@dataclass(frozen=True)
class Approach:
    """Where the search ends: the `setting` that should give the `target`, planned from the `last` reading.

    `limited` says that `setting` is the highest that the search may use, and lower than the target needs.
    """

    target: float
    setting: float
    last: Reading
    limited: bool

    def confirm(self, bench: Bench, reading: Reading) -> Reading:
        """Return a `reading` that was taken at the final setting, or refuse it if it is not as planned."""
        _check_linear(self.last, reading, _LINEAR)
        max_input = bench.file.spec.dut.max_input
        if reading.amplitude > max_input:
            raise CalibrationError(
                f"The input is overdriven: the ADC gets {_volts(reading.amplitude)} where {_volts(reading.setting)} "
                f"was set, and `max_input` is {_volts(max_input)}. Check the generator's amplitude and the cables."
            )
        if self.limited and reading.amplitude < _NEAR_THE_TOP * self.target:
            raise _weak_signal(reading, ", more than `max_input` and the generator's range leave room for")
        return reading


def approach(bench: Bench, frequency: float | None, target: float, low: Reading) -> Approach:
    """Find the setting for `target`, from a `low` reading of the direct path that has just been taken.

    The generator is left below the target. The caller applies the final setting, and confirms its first record.
    """
    max_input = bench.file.spec.dut.max_input
    highest_peak = _HEADROOM * max_input
    most = highest_setting(target, max_input)
    if frequency is not None:
        most = min(most, generator_range(bench).highest_peak)
    if low.gain < _WEAK * _LINEAR:  # a reading this low carries the whole gain error of a single stage
        raise _weak_signal(low)

    def setting_for(share: float, *readings: Reading) -> float:
        safe = min(reading.setting_for_peak(highest_peak) for reading in readings)
        return min(share * target / readings[-1].gain, safe, most)

    last = read(bench, frequency, setting_for(_HALFWAY, low))
    _check_linear(low, last, _ROUGHLY_LINEAR)
    if last.gain < _WEAK:
        raise _weak_signal(last)
    setting = setting_for(1.0, last)
    if setting * low.gain > highest_peak:
        # The two readings disagree on whether that setting is safe, so take a third one nearer to the target.
        halfway, last = last, read(bench, frequency, setting_for(_NEARLY, low, last))
        _check_linear(halfway, last, _LINEAR)
        setting = setting_for(1.0, halfway, last)
    return Approach(target, setting, last, limited=setting == most)


def _check_linear(before: Reading, reading: Reading, ratio: float) -> None:
    if not _agree(reading.gain, before.gain, ratio):
        raise CalibrationError(
            f"The direct gain went from {before.gain:.2f} to {reading.gain:.2f} as the amplitude rose, so the ADC's "
            "readings cannot be trusted to set it. Look for a clamp or a buffer that clips, a loose contact, a "
            "stuck comparator, a generator that is not set as asked, or a board that returns stale records. On a new "
            "bench, also check the ADC file's layout with `labcal identify`."
        )


def _weak_signal(reading: Reading, detail: str = "") -> CalibrationError:
    missing_db = -20 * math.log10(max(reading.gain, np.finfo(float).eps))
    return CalibrationError(
        f"The signal is weak: the ADC gets {missing_db:.1f} dB less than the bench file's figures say{detail}. "
        "labcal does not turn the generator up to make up for that. Look for a bad cable, a relay stuck on the "
        "divider or a wrong `load`, or declare a filter's or a pad's `loss`."
    )


def amplitude_warning(reading: Reading, target: float) -> str | None:
    """What the user should know about the `reading` at which the search for `target` ended, if anything."""
    if _DOUBLED[0] < reading.gain < _DOUBLED[1]:
        return (
            f"The ADC gets {reading.gain:.2f} times the generator's setting, as a high-impedance input does from a "
            "50 Ω setting: the voltage doubles. The amplitude was set from the ADC's readings; write `load: high-z` "
            "or terminate the input."
        )
    if reading.gain > 1 / _WEAK:
        return (
            f"The ADC gets {reading.gain:.2f} times what the bench file's figures say. The amplitude was set from the "
            "ADC's readings; check `load`, `loss` and `full_scale`."
        )
    if reading.amplitude < (1 - _SMALL) * target:
        return f"The amplitude was limited to {_volts(reading.amplitude)}, to keep its peaks below `max_input`."
    return None
