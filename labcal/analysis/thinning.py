"""Fewer points for a plot, with every spike still there."""

import numpy as np

from labcal.arrays import Floats, Ints


def extremes(values: Floats, buckets: int) -> Ints:
    """The indices, in order, of both ends and of each bucket's lowest and highest value. NaN is passed over."""
    if len(values) <= 2 * buckets:
        return np.arange(len(values))
    width = -(-len(values) // buckets)
    rows = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    missing = np.isnan(rows)
    low, high = (np.where(missing, np.inf, rows), np.where(missing, -np.inf, rows)) if missing.any() else (rows, rows)
    starts = np.arange(len(rows)) * width
    chosen = np.concatenate([[0, len(values) - 1], starts + low.argmin(axis=1), starts + high.argmax(axis=1)])
    return np.unique(np.minimum(chosen, len(values) - 1))
