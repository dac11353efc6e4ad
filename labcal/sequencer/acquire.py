"""Taking two records from the bench, by any route."""

from collections.abc import Callable

import numpy as np

from labcal.arrays import Codes, Floats
from labcal.bench.bench import Bench
from labcal.config.units import format_si
from labcal.sequencer import level
from labcal.sequencer.plan import Acquisition

_GOLDEN = (5**0.5 - 1) / 2


def dc_levels(count: int) -> Floats:
    """Rising levels within ±1, unevenly spaced so that they cannot line up with the stages' thresholds."""
    steps = np.arange(count)
    return np.asarray(2 * (steps + steps * _GOLDEN % 1) / count - 1)


class Acquirer:
    """`note` gets an event's kind and message; `tick` the progress of a long acquisition."""

    def __init__(self, bench: Bench, note: Callable[[str, str], None], tick: Callable[[float], None]) -> None:
        self._bench, self._note, self._tick = bench, note, tick
        self._relay_proven = False
        self._gain = 0.0

    def forget(self) -> None:
        """After an outage the bench may have been rewired."""
        self._relay_proven = False

    def take(self, wanted: Acquisition) -> tuple[Codes, Codes]:
        """The direct and the scaled record. If this raises, the caller must see to the generator."""
        bench = self._bench
        if wanted.route == "application":
            bench.select("application")
            return bench.held_pairs(wanted.pairs)
        setting = self._find_level(wanted)
        if wanted.route == "hold":
            records = bench.held_pairs(wanted.pairs)
        else:
            records = self._record("direct", wanted, setting), self._record("scaled", wanted, setting)
        bench.output_off()
        return records

    def _find_level(self, wanted: Acquisition) -> float:
        """From the bottom every time: a terminator may have come off since the last record."""
        bench = self._bench
        low = level.first_reading(bench, wanted.frequency, wanted.level)
        level.check_reading(bench, low)
        if wanted.route != "hold" and not self._relay_proven:
            bench.select("scaled")
            level.check_relay(low, level.read(bench, wanted.frequency, low.setting), wanted.alpha)
            self._relay_proven = True
        found = level.approach(bench, wanted.frequency, wanted.level, low)
        if abs(found.gain - self._gain) > 0.05 * found.gain:
            self._gain = found.gain
            self._note("level", f"{format_si(found.amplitude, 'V', 4)} at the ADC; the direct gain is {found.gain:.3f}")
            if remark := level.remark(found, wanted.level):
                self._note("warning", remark)
        return found.setting

    def _record(self, path: str, wanted: Acquisition, setting: float) -> Codes:
        bench = self._bench
        bench.select(path)
        if wanted.frequency is not None:
            bench.sine(wanted.frequency, setting)
            return bench.record(wanted.pairs)
        parts = []
        counts = np.diff(np.linspace(0, wanted.pairs, wanted.levels + 1).round().astype(np.int64))
        for share, count in zip(dc_levels(wanted.levels), counts, strict=True):
            bench.dc(float(share) * setting)
            parts.append(bench.record(int(count)))
            self._tick((len(parts) / wanted.levels + (path == "scaled")) / 2)
        return np.concatenate(parts)
