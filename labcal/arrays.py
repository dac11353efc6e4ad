"""Array types used throughout."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complex = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
#: One row per sample and one column per stage, each the index of the active code.
Codes = NDArray[np.uint8]
