"""Taking a direct and a scaled record from the bench."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Protocol

import numpy as np

from labcal.acquisition import amplitude
from labcal.acquisition.amplitude import Approach, Reading
from labcal.acquisition.stale import StaleDetector, is_noiseless_tone
from labcal.adc.description import Adc
from labcal.analysis.layout import LayoutError, check_layout
from labcal.arrays import Codes, Floats
from labcal.bench.bench import Bench
from labcal.bench.board import Board
from labcal.config.units import format_si
from labcal.errors import CalibrationError
from labcal.hec.calibration import Pairing
from labcal.hec.records import RecordGroup

Records = tuple[Codes, Codes]  # direct, scaled
Route = Literal["switch", "hold", "dc", "application"]

_HELD_ROUTES = ("hold", "application")
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread more evenly over 0 to 1 than those of any other number
_GAIN_CHANGE = 0.05  # a change of the direct gain that is worth another line in the log
_ATTEMPTS = 3  # so many stale records in a row are the board's fault
_BUFFERS = 2  # that a board may have filled before the run began
# Fresh records repeat if the chip has no noise and the generator is locked to its clock. They cannot repeat at an
# amplitude that is lower by a few LSB, and by a different amount each time.
_NUDGE_LSB = (1.0, 8.0)
_LARGEST_NUDGE = 0.1  # of the amplitude, for a converter with few bits


@dataclass(frozen=True)
class Acquisition:
    """The records that a step needs.

    Attributes
    ----------
    route : {"switch", "hold", "dc", "application"}
        A sine through each path of the switch; a sine through the chip's own sample-and-hold and divider; DC steps
        through each path; or the application's signal through the sample-and-hold.
    pairs : int
        The number of samples on each path.
    alpha : float
        The declared ratio of the divider on this route.
    frequency : float or None
        Of the sine, in Hz.
    level : float
        The amplitude, in peak volts at the ADC.
    levels : int
        The number of DC steps.
    depth : int or None
        The most samples on each path that one record of the board holds. `for_board` sets it.
    """

    route: Route
    pairs: int
    alpha: float
    frequency: float | None = None
    level: float = 0.0
    levels: int = 0
    depth: int | None = None

    def for_board(self, board: Board) -> "Acquisition":
        """The same records, in pieces that fit the board's buffer."""
        return replace(self, depth=board.longest_record(held=self.route in _HELD_ROUTES))

    @property
    def record_length(self) -> int:
        """The samples in each record. DC steps count as one record, since their pairs are aligned."""
        if self.depth is None or self.route == "dc":
            return self.pairs
        return min(self.depth, self.pairs)

    @property
    def record_count(self) -> int:
        """The records on each path."""
        return math.ceil(self.pairs / self.record_length)

    def split(self, samples: Codes) -> list[Codes]:
        """The separate records in one of the two arrays that `Acquirer.take` returns."""
        return [samples[start : start + self.record_length] for start in range(0, len(samples), self.record_length)]

    def group(self, records: Records) -> RecordGroup:
        """What `Acquirer.take` returns, as a fit takes it."""
        direct, scaled = records
        return RecordGroup(self.split(direct), self.split(scaled))

    @property
    def pairing(self) -> Pairing:
        return "phase" if self.route == "switch" else "aligned"

    @property
    def paths(self) -> tuple[str, ...]:
        """The switch's paths, in the order in which they are used."""
        if self.route == "application":
            return ("application",)
        if self.route == "hold":
            return ("direct",)
        return ("direct", "scaled")

    def asked(self, adc: Adc) -> dict[str, float]:
        """The frequency and the amplitude, as a result stores them."""
        conditions = {}
        if self.frequency is not None:
            conditions["frequency_hz"] = self.frequency
        if self.level:
            conditions["level_dbfs"] = amplitude.dbfs(self.level, adc)
        return conditions

    def describe(self) -> str:
        volts = format_si(self.level, "V", 4)
        sine = f"a {format_si(self.frequency or 0, 'Hz', 9)} sine at {volts}"
        sources = {
            "switch": f"{sine}, paired by phase",
            "hold": f"{sine}, through the chip's sample-and-hold",
            "dc": f"{self.levels} DC steps within ±{volts}",
            "application": "the application's signal",
        }
        pieces = f", in {self.record_count:,} records" if self.record_count > 1 else ""
        return f"{self.pairs:,} pairs of {sources[self.route]}{pieces}"


class StaleRecords(CalibrationError):
    """The board returns data that it has returned before."""

    def __init__(self, share: float) -> None:
        super().__init__(
            f"The board's records are stale: {share:.0%} of the latest had been sent before, {_ATTEMPTS} times in a "
            "row. Check its trigger and its clock, and that it refills the whole buffer for each record."
        )


class Log(Protocol):
    """Where an `Acquirer` reports what it does."""

    def note(self, kind: str, message: str) -> None:
        """Show an event and store it."""

    def tell(self, kind: str, message: str, fraction: float | None = None) -> None:
        """Show progress."""


def dc_steps(count: int) -> Floats:
    """Rising values within ±1, unevenly spaced so that they cannot line up with the stages' thresholds."""
    steps = np.arange(count)
    return np.asarray(2 * (steps + steps * _GOLDEN % 1) / count - 1)


def take_series(
    wanted: Acquisition, take_one: Callable[[], tuple[Codes, ...]], progress: Callable[[float], None] = lambda _: None
) -> tuple[Codes, ...]:
    """Call `take_one` for as many records as `wanted` needs, and join each of its results end to end.

    A record that repeats another of the series is taken again. `progress` gets the fraction that is done.
    """
    if wanted.record_count == 1:
        return take_one()
    seen = StaleDetector()
    taken: list[tuple[Codes, ...]] = []
    while len(taken) < wanted.record_count:
        for _ in range(_ATTEMPTS):
            records = take_one()
            if not (share := seen.stale_share(records[0], periodic=wanted.route != "application")):
                break
        else:
            raise StaleRecords(share)
        taken.append(records)
        progress(len(taken) / wanted.record_count)
    return tuple(np.concatenate(column) for column in zip(*taken, strict=True))


@contextmanager
def layout_suspected(bench: Bench) -> Iterator[None]:
    """Replace a refusal of a sine by a `LayoutError`, if a wrong layout of the stages explains the latest record.

    Wrongly decoded stages look like a weak, unsteady or clipped signal, and would be blamed on the cables.
    """
    bench.board.latest = None
    try:
        yield
    except CalibrationError as refusal:
        if bench.board.latest is not None and not isinstance(refusal, LayoutError | StaleRecords):
            bench.output_off()  # the search for a layout may take some seconds
            check_layout(bench.adc, bench.board.latest)
        raise


class Acquirer:
    """Takes the records of one run, and remembers enough of them to recognise stale ones.

    Attributes
    ----------
    latest : dict of Acquisition to Records
        The last records of each acquisition, even if they were refused. A step begins by clearing it.
    """

    def __init__(self, bench: Bench, log: Log) -> None:
        self._bench, self._log = bench, log
        self.latest: dict[Acquisition, Records] = {}
        self._stale = StaleDetector()
        self._relay_proven = self._layout_proven = False
        self._unproven_routes = set(_HELD_ROUTES)
        self._gain = 0.0  # of the direct path, as last logged
        self._nudges = 0

    def forget(self) -> None:
        """Check the relay again next time. After an outage the bench may have been rewired."""
        self._relay_proven = False

    def take(self, wanted: Acquisition) -> Records:
        """Fresh records, with the generator off afterwards. If this raises, the caller must switch it off.

        The short records of a shallow board are joined end to end. `Acquisition.split` separates them.
        """
        if wanted.route == "application":
            self._bench.select("application")
            return self._fresh_records(wanted)
        with layout_suspected(self._bench):
            records = self._fresh_records(wanted)
        self._bench.output_off()
        if wanted.route != "dc" and not self._layout_proven:  # now, before any self-check blames the bench for it
            check_layout(self._bench.adc, wanted.split(records[0])[0])
            self._layout_proven = True
        return records

    def take_direct(self, wanted: Acquisition) -> Codes:
        """Only the direct side of a sine through the switch, in the same way as `take`."""
        plan = amplitude.approach(self._bench, wanted.frequency, wanted.level, self._check_wiring(wanted))
        direct = self._sine_records(wanted, plan.setting, plan)
        self._bench.output_off()
        return direct

    def _fresh_records(self, wanted: Acquisition) -> Records:
        nudge = 0.0
        for _ in range(_ATTEMPTS):
            records = self._records(wanted, 1 - nudge)
            self.latest[wanted] = records
            share = self._stale_share(wanted, records)
            if not share or (wanted.route == "application" and is_noiseless_tone(self._bench.adc, *records)):
                return records
            nudge = self._next_nudge(wanted)
        raise StaleRecords(share)

    def _stale_share(self, wanted: Acquisition, records: Records) -> float:
        periodic = wanted.route != "application"
        return max(self._stale.stale_share(record, periodic=periodic) for record in records)

    def _next_nudge(self, wanted: Acquisition) -> float:
        """The fraction by which the next attempt lowers the amplitude."""
        if wanted.route == "application":
            return 0.0
        self._nudges += 1
        least, most = _NUDGE_LSB
        lsb = self._bench.adc.lsb * self._bench.adc.full_scale / wanted.level
        spread = (least + (most - least) * (self._nudges * _GOLDEN % 1)) / most
        return spread * min(most * lsb, _LARGEST_NUDGE)

    def _records(self, wanted: Acquisition, share: float) -> Records:
        """Records at `share` of the amplitude. It is found from below each time: a terminator may have come off."""
        if wanted.route == "application":
            return self._held_pairs(wanted)
        bench = self._bench
        low = self._check_wiring(wanted)
        plan = amplitude.approach(bench, wanted.frequency, wanted.level, low)
        setting = share * plan.setting
        if wanted.route == "switch":
            direct = self._sine_records(wanted, setting, plan)
            self._enter_scaled(wanted, low, setting)
            return direct, self._sine_records(wanted, setting, None)
        found = self._confirm(plan, amplitude.read(bench, wanted.frequency, setting, plan.last.gain))
        if wanted.route == "hold":
            return self._held_pairs(wanted)
        direct = self._dc_records(wanted, found)
        self._enter_scaled(wanted, low, setting)
        return direct, self._dc_records(wanted, found)

    # Wiring and amplitude

    def _check_wiring(self, wanted: Acquisition) -> Reading:
        """Select the direct path, and return a low reading of a signal that is safe to raise.

        The first time, the scaled path is read before it, to prove that the relay moves.
        """
        bench = self._bench
        scaled = None
        if wanted.route != "hold" and not self._relay_proven:
            scaled = amplitude.low_reading(bench, "scaled", wanted.frequency, wanted.level, wanted.alpha)
        known_gain = self._gain if self._relay_proven else None
        direct = amplitude.low_reading(bench, "direct", wanted.frequency, wanted.level, known_gain)
        amplitude.check_direct(bench, direct)
        if scaled is not None:
            amplitude.check_relay(direct, scaled, wanted.alpha)
            self._relay_proven = True
        return direct

    def _enter_scaled(self, wanted: Acquisition, direct: Reading, setting: float) -> None:
        """Select the scaled path, and check at a low amplitude that it gives less than the `direct` path did.

        An operator is not asked to turn the generator down and up again for this, unless a cable was moved by hand
        and a part that was left out could do harm.
        """
        bench = self._bench
        harmless = not bench.by_hand("switch") or wanted.alpha * setting <= amplitude.blind_setting(bench)
        if bench.by_hand("generator") and harmless:
            bench.select("scaled")
            return
        low = amplitude.low_reading(bench, "scaled", wanted.frequency, wanted.level, wanted.alpha * direct.gain)
        amplitude.check_relay(direct, low, wanted.alpha)

    def _confirm(self, plan: Approach, reading: Reading) -> Reading:
        """Check a reading at the final setting, and log it if the gain has changed."""
        plan.confirm(self._bench, reading)
        if abs(reading.gain - self._gain) > _GAIN_CHANGE * reading.gain:
            self._gain = reading.gain
            volts = format_si(reading.amplitude, "V", 4)
            self._log.note("level", f"{volts} at the ADC; the direct gain is {reading.gain:.3f}")
            if warning := amplitude.amplitude_warning(reading, plan.target):
                self._log.note("warning", warning)
        return reading

    # The records themselves

    def _sine_records(self, wanted: Acquisition, setting: float, plan: Approach | None) -> Codes:
        """The records of the selected path. If a `plan` is given, each one must confirm it."""
        bench, frequency = self._bench, wanted.frequency
        assert frequency is not None
        bench.sine(frequency, setting)

        def take_one() -> tuple[Codes]:
            record = bench.record(max(wanted.record_length, amplitude.sine_samples(bench, frequency)))
            if plan is not None:
                self._confirm(plan, amplitude.measure_sine(bench, frequency, setting, record))
            return (record[: wanted.record_length],)

        return take_series(wanted, take_one, partial(self._tell_progress, wanted))[0]

    def _held_pairs(self, wanted: Acquisition) -> Records:
        take_one = partial(self._bench.held_pairs, wanted.record_length)
        if wanted.route in self._unproven_routes:
            # No amplitude search has shown that these buffers are refilled, so learn what they hold now.
            for _ in range(_BUFFERS):
                self._stale_share(wanted, take_one())
            self._unproven_routes.remove(wanted.route)
        direct, scaled = take_series(wanted, take_one, partial(self._tell_progress, wanted))
        return direct, scaled

    def _dc_records(self, wanted: Acquisition, found: Reading) -> Codes:
        """The records of all DC steps on the selected path, up to the setting that was `found`."""
        bench, parts = self._bench, []
        # Each step's record starts on the first channel, so the one before it must end on the last.
        channels = bench.adc.channels
        edges = channels * np.linspace(0, wanted.pairs // channels, wanted.levels + 1).round().astype(np.int64)
        longest = wanted.depth or wanted.pairs
        for number, (step, count) in enumerate(zip(dc_steps(wanted.levels), np.diff(edges), strict=True), 1):
            bench.dc(float(step) * found.setting)
            parts += [bench.record(min(left, longest)) for left in range(count, 0, -longest)]
            amplitude.check_dc_step(bench, parts[-1], found)
            self._tell_progress(wanted, number / wanted.levels)
        return np.concatenate(parts)

    def _tell_progress(self, wanted: Acquisition, share_of_path: float) -> None:
        if any(map(self._bench.by_hand, ("generator", "switch", "dut"))):
            return  # a progress bar would draw over the requests to the operator
        paths_done = 1 if self._bench.path == "scaled" else 0
        self._log.tell("tick", "", (paths_done + share_of_path) / len(wanted.paths))
