"""Slopes of a vector series whose successive rows are not independent."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from labcal.arrays import Floats, Ints
from labcal.jit import kernel

MIN_BLOCKS = 4
_MOST_BLOCKS = 20
_MEMORIES_PER_BLOCK = 4
_FALSE_ALARMS = 0.01


@kernel
def _smooth(values: Floats, keep: Floats, smoothed: Floats) -> None:
    total = weight = 0.0
    for k in range(len(values)):
        total, weight = keep[k] * total + values[k], keep[k] * weight + 1
        smoothed[k] = total / weight


def as_tracked(values: Floats, keep: Floats) -> Floats:
    """A cause, smoothed as the tracker smoothed its effect. Else a daily cycle would look weaker than it is."""
    smoothed = np.empty(len(values))
    _smooth(np.ascontiguousarray(values), np.ascontiguousarray(keep), smoothed)
    return smoothed


def block_edges(keep: Floats) -> Ints:
    """Where to cut the rows into blocks so long that the tracker's memory hardly links them."""
    news = np.cumsum(np.where(keep == 0, 1, (1 - keep) / _MEMORIES_PER_BLOCK))
    blocks = max(min(int(news[-1]), _MOST_BLOCKS), 1)
    return np.unique([0, *np.searchsorted(news, np.linspace(0, news[-1], blocks + 1)[1:-1], "right"), len(keep)])


@dataclass(frozen=True, eq=False)
class Slope:
    value: Floats
    jackknife: Floats  # one row per block; its Gram matrix is the covariance of `value`
    anchor_variance: float  # of the whole vector, from each anchor's own error

    @property
    def significant(self) -> bool:
        """An F test of the vector's length, with Satterthwaite's degrees of freedom."""
        gram = self.jackknife @ self.jackknife.T
        spread = float(np.trace(gram))
        freedom = spread**2 / float(np.sum(gram**2)) if spread else 1.0
        critical = special.fdtri(freedom, freedom * (len(gram) - 1), 1 - _FALSE_ALARMS)
        return bool(self.value @ self.value > critical * (spread + self.anchor_variance) + 1e-24)

    def margin(self, along: Floats) -> float:
        """Half the 95 % interval of `along @ value`, where `along` is one point of a curve of unit rms."""
        variance = np.sum((self.jackknife @ along) ** 2) + self.anchor_variance * (along @ along) / len(along)
        return float(special.stdtrit(len(self.jackknife) - 1, 0.975) * np.sqrt(variance))


def fit_slopes(
    causes: Floats, series: np.ndarray, edges: Ints, segment: Ints, anchor_rms: float
) -> tuple[Floats, list[Slope]]:
    """Least squares of `series` on a constant and the columns of `causes`, leaving out one block at a time.

    The rows of one `segment` share an error of `anchor_rms` that no number of them averages out.
    """
    design = np.column_stack([np.ones(len(causes)), causes])
    blocks = [slice(*pair) for pair in pairwise(edges)]
    grams = np.array([design[rows].T @ design[rows] for rows in blocks])
    crosses = np.array([design[rows].T @ series[rows].astype(np.float64) for rows in blocks])
    inverse = np.linalg.pinv(grams.sum(axis=0))
    fit = inverse @ crosses.sum(axis=0)
    without = np.linalg.pinv(grams.sum(axis=0) - grams) @ (crosses.sum(axis=0) - crosses)
    jackknife = (without - without.mean(axis=0)) * np.sqrt((len(blocks) - 1) / len(blocks))
    leverage = inverse @ np.array([np.bincount(segment, column) for column in design.T])
    anchors = anchor_rms**2 * np.sum(leverage**2, axis=1)
    return fit[0], [Slope(fit[j], jackknife[:, j], float(anchors[j])) for j in range(1, design.shape[1])]
