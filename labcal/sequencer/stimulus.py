"""The keys that say which records a step takes and how it fits them, and their checks against the bench."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from labcal.acquisition.acquirer import Acquisition, Records, Route
from labcal.acquisition.amplitude import check_generator_range
from labcal.adc.correction import Selection
from labcal.adc.description import Adc
from labcal.adc.terms import Kind
from labcal.config.model import Count, Frequency, Lsb, Ratio, Text
from labcal.config.units import format_si
from labcal.errors import CalibrationError
from labcal.formats.calibration_file import load_calibration
from labcal.hec import coverage
from labcal.hec.calibration import Calibration, Method, Pairing
from labcal.hec.paper import a_priori_bound
from labcal.hec.records import MAX_PHASE_SAMPLES
from labcal.hec.screening import MIN_PAIRS
from labcal.hec.settings import MAX_TONES, Settings, parse_terms, traits_of
from labcal.sequencer.conditions import Level, check_ceiling
from labcal.sequencer.plan import NamedKeys, Planning, StepKeys
from labcal.sequencer.state import RunState

DEFAULT_LEVEL = Level.parse("-0.15 dBFS")
_DEFAULT_PAIRS = 65_536
FRESH = "none"  # in place of a calibration file
_DEFAULT_TONE = 0.1  # of the sample rate
_DEFAULT_TONES = 5
_TONE_FREEDOM = 0.02  # of the spacing of a band's tones: how far each may move to a better frequency
_WIDE_STAGE_LEVELS = 4  # pairs over the whole range reach the one-hot vector's worst case in each such stage

# Each costs a sort of a whole record's phases, and a sweep asks again at every point.
good_frequency = lru_cache(maxsize=1024)(coverage.good_frequency)
visits_enough_phases = lru_cache(maxsize=1024)(coverage.visits_enough_phases)


def listed(written: object) -> object:
    """For a key that takes one value or a list."""
    return [written] if isinstance(written, str) else written


def parsed_by(parse: Callable[[object], object]) -> PlainValidator:
    """For an optional key whose type has its own parser."""
    return PlainValidator(lambda value: None if value is None else parse(value))


def usual_pairs(adc: Adc, for_each_channel: int = _DEFAULT_PAIRS) -> int:
    """The pairs that a step takes if its `pairs` key is left out."""
    return min(for_each_channel * adc.channels, MAX_PHASE_SAMPLES)


def _two_ends(written: object) -> object:
    if not isinstance(written, list | tuple) or len(written) != 2:
        raise ValueError("give the lowest and the highest frequency, such as [2 MHz, 40 MHz]")
    return written


class StimulusKeys(NamedKeys):
    """The keys of a step that takes records."""

    frequency: Frequency | None = None
    level: Annotated[Level | None, parsed_by(Level.parse)] = None
    pairs: Annotated[Count, Field(ge=MIN_PAIRS, le=MAX_PHASE_SAMPLES)] | None = None
    pairing: Pairing | None = None


class RecordKeys(StimulusKeys, StepKeys):
    """`StepKeys`, with the `frequency`, `level`, `pairs` and `pairing` that `plan_records` reads.

    Examples
    --------
    >>> from labcal.steps import RecordKeys
    >>> RecordKeys(frequency="1.07 MHz").frequency
    1070000.0
    """


class BandKeys(StimulusKeys):
    """The keys of a step that can use several tones."""

    band: Annotated[list[Frequency], BeforeValidator(_two_ends)] | None = None
    tones: Annotated[Count, Field(ge=2, le=MAX_TONES)] | None = None


class EstimationKeys(StimulusKeys):
    """The keys of a step that fits a calibration."""

    method: Method = "robust"
    stages: Count | None = None
    mu: Ratio | None = None
    selection: Selection = "z"
    max_error: Annotated[Lsb, Field(gt=0)] | None = None
    terms: Annotated[list[Text] | None, BeforeValidator(listed)] = None
    load: bool = False


def plan_application(keys: StimulusKeys, planning: Planning, pairs: int) -> Acquisition:
    """Plan sample-and-hold pairs of the application's own signal."""
    file = planning.bench.file
    hold, switch = file.spec.dut.hold, file.spec.switch
    if hold is None:
        raise planning.error(
            "source",
            "an application's signal cannot be replayed through a relay, so it needs a chip with its own "
            f"sample-and-hold: `hold` under `dut` in {file.path}. Otherwise use `source: generator`",
        )
    if switch and not switch.has("application"):
        raise planning.error("source", f"needs an `application` entry under `paths` in {file.path}")
    for key in ("frequency", "level"):
        if getattr(keys, key):
            raise planning.error(key, "applies only to `source: generator`")
    return _entered(Acquisition("application", pairs, hold.alpha), keys, planning)


def plan_records(keys: StimulusKeys, planning: Planning) -> Acquisition:
    """Plan a direct and a scaled record of a sine, as `verify` takes them, for `RunState.take`.

    Parameters
    ----------
    keys : RecordKeys
        The step's. What they leave out comes from `sweep` and `set`, or else from the foreground before it.
    planning : Planning
        As the step was given it.

    Returns
    -------
    Acquisition
        The step's results record its frequency and its amplitude, and `--dry-run` counts it once.

    Raises
    ------
    InputError
        If the bench cannot give such records, or the chip must not get them.

    Examples
    --------
    >>> from labcal.steps import Outcome, RecordKeys, Step, plan_records
    >>> class Rows(Step):
    ...     Keys = RecordKeys
    ...     def __init__(self, keys, planning):
    ...         super().__init__(keys, planning)
    ...         self.records = plan_records(keys, planning)
    ...     def run(self, run):
    ...         direct, scaled = run.take(self.records)
    ...         return Outcome({"rows": len(direct)})
    """
    return plan_sine(keys, planning, inherited_pairs(keys, planning), same_tone=False)


def foregrounds_tones(planning: Planning) -> tuple[Acquisition, ...]:
    """The records of the last foreground before this step, if there is one."""
    foreground = planning.latest.get("foreground")
    return foreground.acquisitions if foreground else ()


def _foregrounds_records(planning: Planning) -> Acquisition | None:
    """Of a band, the middle tone's."""
    earlier = foregrounds_tones(planning)
    return earlier[len(earlier) // 2] if earlier else None


def inherited_pairs(keys: StimulusKeys, planning: Planning) -> int:
    """The step's own number of pairs, or else the foreground's, or else the usual one."""
    earlier = _foregrounds_records(planning)
    return keys.pairs or (earlier.pairs if earlier else usual_pairs(planning.adc))


def plan_sine(
    keys: StimulusKeys, planning: Planning, pairs: int, *, same_tone: bool, same_level: bool = True
) -> Acquisition:
    """Plan the records of one sine.

    A frequency or an amplitude that is neither written nor set comes from the foreground before this step. The
    frequency is the foreground's with `same_tone`, and otherwise a little lower. The amplitude is the foreground's
    with `same_level`, and otherwise the default.
    """
    earlier = _foregrounds_records(planning)
    file, adc = planning.bench.file, planning.adc
    route: Route = "hold" if keys.pairing == "aligned" else "switch"
    if route == "switch":
        alpha = _switch_alpha(planning)
    elif file.spec.dut.hold is not None:
        alpha = file.spec.dut.hold.alpha
    else:
        raise planning.error(
            "pairing",
            f"aligned pairs of a sine need `hold` under `dut` in {file.path}. Otherwise use `pairing: phase`, or "
            "`waveform: dc` in a foreground",
        )
    volts = _level(keys, planning, earlier.level if earlier and same_level else None)
    frequency = keys.frequency or planning.set_points.frequency
    if frequency is None:
        frequency = _default_frequency(adc, pairs, earlier.frequency if earlier else None, same_tone)
    elif not visits_enough_phases(adc, frequency, pairs):
        raise planning.error("frequency", coverage.few_phases_message(adc, frequency, pairs))
    return _entered(Acquisition(route, pairs, alpha, frequency, volts), keys, planning)


def _default_frequency(adc: Adc, pairs: int, earlier: float | None, same_tone: bool) -> float:
    if earlier is None:
        return good_frequency(adc, _DEFAULT_TONE * adc.sample_rate, pairs)
    if same_tone and visits_enough_phases(adc, earlier, pairs):
        return earlier
    return good_frequency(adc, earlier, pairs)  # a little below: within its band, but with other phases and aliases


def plan_band(
    keys: BandKeys, planning: Planning, pairs: int, near: list[float], *, same_level: bool
) -> tuple[Acquisition, ...]:
    """Plan a sine at a good frequency close to each of `near`, which rise in even steps within one Nyquist zone."""
    if keys.frequency or "frequency" in planning.axes:
        raise planning.error("band", "labcal chooses a band's frequencies; remove `frequency`, or the sweep over it")
    if keys.pairing == "aligned":
        raise planning.error("pairing", "a band needs `phase`: sample-and-hold pairs do not show the input's slope")
    adc, earlier = planning.adc, _foregrounds_records(planning)
    volts = _level(keys, planning, earlier.level if earlier and same_level else None)
    template = Acquisition("switch", pairs, _switch_alpha(planning), None, volts)
    planned = []
    for nominal in near:
        # Each tone moves towards the middle, so that the ends stay within the band.
        freedom = math.copysign(_TONE_FREEDOM * min(near[1] - near[0], nominal), np.mean(near) - nominal)
        frequency = _best_frequency(adc, nominal, nominal + freedom, pairs)
        if not visits_enough_phases(adc, frequency, pairs):
            raise planning.error("band", coverage.few_phases_message(adc, frequency, pairs))
        planned.append(_entered(replace(template, frequency=frequency), keys, planning))
    return tuple(planned)


@lru_cache(maxsize=1024)
def _best_frequency(adc: Adc, start: float, end: float, pairs: int) -> float:
    return coverage.best_frequency(adc, np.geomspace(start, end, 24)[1:], pairs)


def band_frequencies(keys: BandKeys, planning: Planning) -> list[float]:
    """Evenly spaced frequencies from one end of the step's `band` to the other."""
    assert keys.band is not None
    low, high = keys.band
    if low >= high:
        raise planning.error("band", "give the lower frequency first, and then a higher one")
    zone_end = nyquist_zone(planning.adc, low) * planning.adc.sample_rate / 2
    if high > zone_end:
        raise planning.error(
            "band",
            f"must lie within one Nyquist zone, and the zone of {format_si(low, 'Hz')} ends at "
            f"{format_si(zone_end, 'Hz')}. The ADC cannot tell the frequencies on the two sides of that apart",
        )
    return [float(frequency) for frequency in np.linspace(low, high, keys.tones or _DEFAULT_TONES)]


def nyquist_zone(adc: Adc, frequency: float) -> int:
    """Zone 1 is from 0 to half the sample rate, zone 2 from there to the sample rate, and so on."""
    return math.floor(2 * frequency / adc.sample_rate) + 1


def describe_tones(acquisitions: tuple[Acquisition, ...]) -> str:
    """A step's records in words."""
    first = acquisitions[0]
    if len(acquisitions) == 1:
        return first.describe()
    frequencies = ", ".join(format_si(wanted.frequency or 0, "Hz") for wanted in acquisitions)
    volts = format_si(first.level, "V", 4)
    return f"{first.pairs:,} pairs at each of {len(acquisitions)} tones ({frequencies}) at {volts}, paired by phase"


def take_tones(run: RunState, acquisitions: tuple[Acquisition, ...]) -> list[Records]:
    """The records of each tone. If a band's are refused, the message says at which tone."""
    if len(acquisitions) == 1:
        return [run.take(acquisitions[0])]
    records = []
    for wanted in acquisitions:
        try:
            records.append(run.take(wanted))
        except CalibrationError as error:
            raise CalibrationError(f"At {format_si(wanted.frequency or 0, 'Hz', 4)}: {error}") from None
    return records


def plan_dc(keys: StimulusKeys, planning: Planning, pairs: int, levels: int) -> Acquisition:
    """Plan `levels` DC steps on each path."""
    alpha, volts = _switch_alpha(planning), _level(keys, planning, None)
    if not hasattr(planning.bench.instruments.drivers["generator"], "set_dc"):
        driver = planning.bench.file.sections["generator"].driver
        raise planning.error("waveform", f"the {driver} driver cannot give DC steps; use a sine")
    if keys.frequency or pairs < levels * planning.adc.channels:
        raise planning.error(
            "waveform", "DC steps take no `frequency`, and no more `levels` than `pairs` for a channel"
        )
    return _entered(Acquisition("dc", pairs, alpha, None, volts, levels), keys, planning)


def _switch_alpha(planning: Planning) -> float:
    file = planning.bench.file
    if file.spec.switch is None:
        raise planning.error(
            None, f"needs a `switch` in {file.path}, or `pairing: aligned` with the chip's own sample-and-hold"
        )
    return file.spec.switch.alpha


def _level(keys: StimulusKeys, planning: Planning, inherited: float | None) -> float:
    file, full_scale = planning.bench.file, planning.adc.full_scale
    if file.spec.generator is None:
        raise planning.error(None, f"needs a `generator` in {file.path}")
    volts = planning.set_points.level or inherited or DEFAULT_LEVEL.volts(full_scale)
    if keys.level is not None:
        volts = keys.level.volts(full_scale)
    with planning.checking("level"):
        check_ceiling(volts, planning.bench)
    return volts


def _entered(wanted: Acquisition, keys: StimulusKeys, planning: Planning) -> Acquisition:
    """Check the records against the generator and any sweep around the step, and add them to the step's plan."""
    for axis in planning.axes:
        if getattr(keys, axis, None) is not None:
            raise planning.error(axis, "is what the sweep sets; leave it out here, or move this step out of the sweep")
    channels = planning.adc.channels
    if wanted.pairs < MIN_PAIRS * channels:
        raise planning.error("pairs", f"must be at least {MIN_PAIRS} for each of the {channels} channels")
    if keys.pairing == "phase" and wanted.route != "switch":
        raise planning.error("pairing", "only a sine through the switch is paired by phase; leave this out")
    if wanted.route != "application":
        with planning.checking(*(["band"] if getattr(keys, "band", None) else [])):
            check_generator_range(planning.bench, wanted.frequency, wanted.level)
    planning.acquisitions.append(wanted.for_board(planning.bench.board))
    return planning.acquisitions[-1]


def plan_settings(
    keys: EstimationKeys, planning: Planning, acquisition: Acquisition, usual_terms: tuple[Kind, ...] | None = None
) -> Settings:
    """The fit's settings. `usual_terms` apply if the step has no `terms` key."""
    with planning.checking("method"):
        terms = usual_terms if traits_of(keys.method).has_terms else None
    if keys.terms is not None:
        with planning.checking("terms"):
            terms = parse_terms(" ".join(keys.terms))
    settings = Settings(
        acquisition.alpha, keys.method, acquisition.pairing, keys.stages, keys.mu, keys.selection, keys.max_error, terms
    )
    if acquisition.frequency is not None:
        settings = replace(settings, nyquist_zone=nyquist_zone(planning.adc, acquisition.frequency))
    if "scaled" in acquisition.paths and (switch := planning.bench.file.spec.switch):
        settings = replace(settings, path_distortion_dbc=switch.distortion)
    with planning.checking():
        settings.check(planning.adc)
    return settings


def plan_load(keys: EstimationKeys, planning: Planning) -> bool:
    """Whether the step loads its calibrations into the board. That is refused if the board's driver cannot."""
    if keys.load and not planning.bench.board.can_load:
        raise planning.error(
            "load",
            f"the DUT's driver in {planning.bench.file.path} cannot load a calibration. Give `command` or `function` "
            "the option `load`, or give a driver of your own the method `load(calibration)`",
        )
    return keys.load


def check_step_size(settings: Settings, planning: Planning, stages: int) -> None:
    """Refuse a `mu` with which the published methods would diverge on that many `stages`."""
    wide = sum(stage.levels >= _WIDE_STAGE_LEVELS for stage in planning.adc.stages[:stages])
    if settings.mu is not None and wide and settings.mu >= (bound := a_priori_bound(settings.alpha, wide)):
        raise planning.error("mu", f"{settings.mu:g} is past the step size's bound of {bound:.3g}; lower it")


def plan_calibration(name: str | None, planning: Planning) -> Calibration | None:
    """The file that a step's `calibration` key names, if it is for this chip."""
    if name is None or name == FRESH or planning.has_begun:
        return None
    with planning.checking("calibration"):
        calibration = planning.once("calibration", lambda: load_calibration(planning.folder / name))
    serial = planning.bench.file.spec.dut.serial
    if not calibration.adc.same_design(planning.adc):
        raise planning.error("calibration", f"was made for another ADC, {calibration.adc.name}")
    if calibration.serial not in (None, serial):
        raise planning.error("calibration", f"was made for the chip {calibration.serial}, not for {serial}")
    return calibration
