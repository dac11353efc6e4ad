"""Reading a history that is too long to hold in memory, in one pass and without losing its spikes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labcal.analysis.timeseries import MIN_WINDOW_FILL
from labcal.arrays import Floats, Ints, Mask
from labcal.store.blocks import PAGE
from labcal.store.history import History, empty_history, joined, pages, select_rows
from labcal.store.reader import Run, StoreReader

MAX_WHOLE_UPDATES = 150_000  # `drift` then takes about 450 MB, with terms
_BUCKET = PAGE // 8  # updates that one sampled row, and one mean, stand for
_WHOLE_PAGES = 20  # for the Allan deviation at short times
_REUSED_BYTES = 30 * 2**20
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Series:
    """Correction vectors at evenly spaced times, which may have gaps."""

    time: Floats
    vectors: Floats

    def since(self, time: float) -> "Series":
        return Series(self.time[self.time >= time], self.vectors[self.time >= time])


def condense(
    store: StoreReader, runs: Sequence[Run], detail: tuple[float, float] | None
) -> tuple[History, list[Series]]:
    """Read the updates of some runs.

    Parameters
    ----------
    store, runs
        The runs, oldest first, and the store that has them.
    detail
        Two times between which every update is kept, as far as there is room.

    Returns
    -------
    history : History
        An even sample of the updates, every foreground, and the extremes of each page.
    averages : list of Series
        For the Allan deviation: some whole pages, and then the means of all the updates, a bucket at a time.
    """
    # Once glibc has freed an array of this size, it reuses the memory of smaller ones. Otherwise it would return each
    # page's memory to the system and ask for it again, which takes a fifth of the time.
    np.empty(_REUSED_BYTES, dtype=np.uint8)
    layout = empty_history(store, runs)
    stride = math.ceil(sum(run.updates for run in runs) / (PAGE * _WHOLE_PAGES))
    kept, stretches, means, room = [], [], [], MAX_WHOLE_UPDATES // 2
    for index, page in enumerate(pages(store, runs, layout)):
        if detail and room > 0 and page.time[-1] >= detail[0] and page.time[0] <= detail[1]:
            kept.append(select_rows(page, np.arange(len(page))))
            room -= len(page)
        else:
            kept.append(select_rows(page, _telling_rows(page)))
        if index % stride == 0:
            stretches.append(Series(page.time.copy(), page.vectors(slice(None))))
        means.append(_means(page))
    return joined(layout, kept, sum(map(len, kept))), [_joined(stretches), _joined(means)]


def is_typical(history: History) -> Mask:
    """The even sample, and the foregrounds. Its offset changes from page to page, so as not to lock onto the day."""
    offsets = (history.update // PAGE * _GOLDEN % 1 * _BUCKET).astype(np.int64)
    return np.asarray(((history.update + offsets) % _BUCKET == 0) | ~history.background)


def _telling_rows(page: History) -> Ints:
    plotted = np.array([page.drift_lsb, page.alpha, page.residual_lsb, page.temperature_c])
    chosen = is_typical(page)
    chosen[[0, -1, *plotted.argmin(axis=1), *plotted.argmax(axis=1)]] = True
    return np.flatnonzero(chosen)


def _means(page: History) -> Series:
    """A bucket with a gap in it is left out, since it is no average over the usual time."""
    buckets = len(page) // _BUCKET

    def by_bucket(values: Floats) -> Floats:
        return values[: buckets * _BUCKET].reshape(buckets, _BUCKET, *values.shape[1:])

    weights, time = np.full(_BUCKET, 1 / _BUCKET), by_bucket(page.time)
    terms = None if page.terms is None else weights @ by_bucket(page.terms)
    averaged = replace(page, gain=by_bucket(page.gain) @ weights, theta=weights @ by_bucket(page.theta), terms=terms)
    steps = np.diff(time, axis=1)
    unbroken = np.flatnonzero(steps.max(axis=1) <= (1 - MIN_WINDOW_FILL) * steps.sum(axis=1))
    return Series(time[unbroken, 0], averaged.vectors(unbroken))


def _joined(parts: Sequence[Series]) -> Series:
    return Series(np.concatenate([part.time for part in parts]), np.concatenate([part.vectors for part in parts]))
