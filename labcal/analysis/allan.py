"""The overlapping Allan deviation (NIST SP 1065) of a series that may have gaps."""

from dataclasses import dataclass

import numpy as np

from labcal.arrays import Floats, Ints
from labcal.jit import kernel

_FULL_ENOUGH = 0.9  # of an average's slots; with fewer it would be noisier than its τ says


@dataclass(frozen=True, eq=False)
class Allan:
    tau_s: Floats
    deviation: Floats
    terms: Ints  # the differences behind each


@kernel
def _sum_of_squares(slot: Ints, values: np.ndarray, m: int, least: int) -> tuple[float, int]:
    """Slide two adjacent windows of m slots along, and add up the squared differences of their means."""
    n, width = values.shape
    early, late = np.zeros(width), np.zeros(width)
    middle = end = terms = 0
    total = 0.0
    for start in range(n):
        if slot[start] + 2 * m - 1 > slot[n - 1]:
            break
        while end < n and slot[end] < slot[start] + 2 * m:
            for j in range(width):
                late[j] += values[end, j]
            end += 1
        while middle < end and slot[middle] < slot[start] + m:
            for j in range(width):
                late[j] -= values[middle, j]
                early[j] += values[middle, j]
            middle += 1
        if middle - start >= least and end - middle >= least:
            per_early, per_late = 1 / (middle - start), 1 / (end - middle)
            for j in range(width):
                total += (late[j] * per_late - early[j] * per_early) ** 2
            terms += 1
        for j in range(width):
            early[j] -= values[start, j]
    return total, terms


def allan_deviation(time: Floats, values: np.ndarray) -> Allan:
    """At τ = 1, 2, 4 … times the usual interval. `time` rises; several columns add as a vector's squares.

    A gap is never closed up: only averages that lie on both sides of one instant, with their data, count.
    """
    steps = np.diff(time)
    rows = np.ascontiguousarray(values.reshape(len(time), -1))
    found: list[tuple[float, float, int]] = []
    if (steps > 0).any():
        interval = float(np.median(steps[steps > 0]))
        slot = np.concatenate([[0], np.cumsum(np.maximum(np.rint(steps / interval), 1))]).astype(np.int64)
        for m in (2**power for power in range((len(time) // 2).bit_length())):
            total, terms = _sum_of_squares(slot, rows, m, int(np.ceil(_FULL_ENOUGH * m)))
            if terms:
                found.append((m * interval, (total / (2 * terms)) ** 0.5, terms))
    tau, deviation, counts = np.array(found, dtype=np.float64).reshape(-1, 3).T
    return Allan(tau, deviation, counts.astype(np.int64))
