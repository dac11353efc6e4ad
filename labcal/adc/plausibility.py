"""Whether a correction is one that any chip could need."""

import numpy as np

from labcal.adc.correction import Correction
from labcal.adc.ramp import ideal_codes
from labcal.adc.terms import design_rows, entries_of

_POINTS = 257
_GAINS = (1 / 16, 16)  # of the last stages: a dozen amplifiers that are each 20 % off stay within these
_OVERALL_GAINS = (1 / 4, 4)  # a fit may change the overall gain by less than half of this
_LARGEST_CHANGE = 0.25  # of full scale, beyond gain and offset; the worst chips need a fifth of it
_LARGEST_VALUE = 16.0  # in full scales; a published method's result is handed over however poor
_LARGEST_MEMORY = 0.5


def implausible(correction: Correction, judged: bool) -> str | None:
    """What is wrong with it, if anything. One that was `judged` before it was handed over must meet more."""
    adc = correction.adc.channel
    if not _GAINS[0] < correction.gain < _GAINS[1]:
        return f"its gain is {correction.gain:.3g}"
    rows = design_rows(adc, adc.table, ideal_codes(adc, np.linspace(-1, 1, _POINTS)))
    raw = rows[:, : len(adc.table)] @ adc.table
    for vector in correction.vector.reshape(correction.adc.channels, -1):
        largest = np.abs(vector[: len(adc.table)]).max()
        if largest > _LARGEST_VALUE:
            return f"one stage code alone would give {largest:.3g} times full scale"
        if np.abs(vector[entries_of(adc, "memory")]).max(initial=0) > _LARGEST_MEMORY:
            return "most of each residue would come from the sample before"
        if not judged:
            continue
        values = rows @ vector
        gain, offset = np.polyfit(raw, values, 1)
        if not _OVERALL_GAINS[0] < gain < _OVERALL_GAINS[1]:
            return f"it would multiply the signal by {gain:.3g}"
        change = max(np.abs(values - gain * raw - offset).max(), abs(offset)) / gain
        if change > _LARGEST_CHANGE:
            return f"it would move some outputs by {change:.0%} of full scale"
    return None
