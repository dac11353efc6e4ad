"""A correction as one table of whole numbers per stage: the reference for the exported C and Verilog."""

import math
from dataclasses import dataclass

import numpy as np

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.arrays import Ints
from labcal.errors import InputError

DEFAULT_ERROR_LSB = 0.05
MAX_FRACTION_BITS = 32


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """The sum over the stages of `tables[stage][level]` is the corrected output in LSB, times 2^fraction_bits."""

    adc: Adc
    tables: tuple[Ints, ...]
    fraction_bits: int
    width: int  # bits of a signed number that holds every entry and every partial sum
    error_lsb: float  # the largest difference from floating point, over all combinations of levels

    def apply(self, codes: object) -> Ints:
        checked = self.adc.checked(codes)
        return np.asarray(np.sum([table[checked[:, j]] for j, table in enumerate(self.tables)], axis=0))


def fixed_point(correction: Correction, fraction_bits: int | None = None) -> FixedPoint:
    """By default with the fewest fraction bits that keep any such correction within 0.05 LSB."""
    adc = correction.adc
    if fraction_bits is None:
        fraction_bits = math.ceil(math.log2(len(adc.stages) / 2 / DEFAULT_ERROR_LSB))
    if not 0 <= fraction_bits <= MAX_FRACTION_BITS:
        raise InputError(f"The fraction bits must be 0 to {MAX_FRACTION_BITS}, not {fraction_bits}.")
    exact = np.split(correction.table / adc.lsb * 2.0**fraction_bits, adc.starts[1:-1])
    width = int(sum(np.abs(np.rint(table)).max() for table in exact)).bit_length() + 1
    if width > 63:
        raise InputError(f"The tables would need {width} bits, past the limit of 63. Use fewer fraction bits.")
    errors = [np.rint(table) - table for table in exact]
    worst = max(sum(error.max() for error in errors), -sum(error.min() for error in errors))
    tables = tuple(np.rint(table).astype(np.int64) for table in exact)
    return FixedPoint(adc, tables, fraction_bits, width, float(worst) / 2**fraction_bits)
