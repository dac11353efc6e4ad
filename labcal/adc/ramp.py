"""The codes of an ideal converter over a range of inputs: a fair place to compare two corrections."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labcal.adc.description import Adc
from labcal.arrays import Codes, Floats

_POINTS = 1021  # a prime, so that the ramp does not beat with the stages' levels


def ideal_codes(adc: Adc, x: Floats) -> Codes:
    codes = np.empty((len(x), len(adc.stages)), dtype=np.uint8)
    for j, stage in enumerate(adc.stages):
        values = np.array(stage.values)
        codes[:, j] = np.searchsorted((values[1:] + values[:-1]) / 2, x)
        x = stage.gain * (x - values[codes[:, j]])
    return codes


def indicators(adc: Adc, codes: Codes) -> Floats:
    """One row per sample with a 1 at each active level, so that `indicators @ table` is the output."""
    rows = np.zeros((len(codes), adc.starts[-1]))
    np.put_along_axis(rows, adc.starts[:-1] + codes, 1.0, axis=1)
    return rows


@dataclass(frozen=True, eq=False)
class Ramp:
    """Each array, applied to a flat table, gives that property of the table's output along the ramp."""

    adc: Adc
    y: Floats
    mean: Floats
    slope: Floats
    bend: Floats  # one row per point: the output less its best straight line

    def bend_at(self, codes: Codes) -> Floats:
        """Like `bend`, for other codes than the ramp's own."""
        rows = indicators(self.adc, codes)
        return np.asarray(rows - self.mean - np.outer(rows @ self.adc.table - self.y.mean(), self.slope))

    def held(self, table: Floats, like: Floats) -> Floats:
        """`table`, rescaled and shifted to the overall gain and offset of `like`."""
        scaled = table * (self.slope @ like) / (self.slope @ table)
        shifted: Floats = scaled + (self.adc.stage_of == 0) * (self.mean @ (like - scaled))
        return shifted

    def change_lsb(self, table: Floats, reference: Floats) -> Floats:
        """How the output along the ramp differs between two tables, apart from gain and offset."""
        difference = table / (self.slope @ table) - reference / (self.slope @ reference)
        return self.bend @ difference / self.adc.lsb


@lru_cache(maxsize=8)
def ramp(adc: Adc, low: float, high: float) -> Ramp:
    rows = indicators(adc, ideal_codes(adc, np.linspace(low, high, _POINTS)))
    y = rows @ adc.table
    centred = y - y.mean()
    mean, slope = rows.mean(axis=0), centred @ rows / (centred @ centred)
    return Ramp(adc, y, mean, slope, rows - mean - np.outer(centred, slope))
