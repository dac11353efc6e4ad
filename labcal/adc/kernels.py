"""The per-sample loop behind every output value."""

import numpy as np

from labcal.arrays import Codes, Floats, Ints
from labcal.jit import kernel


@kernel
def sum_tables(codes: Codes, starts: Ints, table: Floats, values: Floats) -> None:
    for k in range(codes.shape[0]):
        total = 0.0
        for j in range(codes.shape[1]):
            total += table[np.uint64(starts[j] + codes[k, j])]  # unsigned: no test for a negative index
        values[k] = total
