"""Reading the updates of runs as arrays: all of them, a page at a time, or a sample."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from labcal.adc.correction import Correction, Selection, table_inverse, table_model, theta_labels, vector_model
from labcal.adc.description import Adc
from labcal.analysis.mismatch import stage_errors
from labcal.arrays import Floats, Ints, Mask
from labcal.clock import Period
from labcal.store.blocks import (
    FIGURES,
    PAGE,
    Block,
    Layout,
    Shape,
    blocks_from_rows,
    columns_of,
    read_blocks,
    run_layout,
)
from labcal.store.contents import RunContents
from labcal.store.older_updates import MissingFigures, format_2_labels
from labcal.store.records import RunEntry, decoding
from labcal.store.tables import UPDATES, is_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WHOLE_NUMBERS = {"run": np.int64, "update": np.int64, "step": np.int64, "background": np.bool_}
_STAGE_ERROR = re.compile(r"(c\d+_)?s\d+_")
_ABSURD = 1e6  # no θ, gain or term comes near this; a flipped bit of an exponent goes far past it
_GOLDEN = (5**0.5 - 1) / 2
_MOST_PARAMETERS = 500  # in one query; an old SQLite takes 999


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """A chip's corrections over time. Each array has one entry, or one row, per update.

    Updates that calibrated fewer stages are rewritten in the widest layout, which gives the same outputs.

    Attributes
    ----------
    runs : tuple of str
        The runs' ids, oldest first.
    run : ndarray of int
        Index into `runs`.
    update : ndarray of int
        Counted through its run, from 1.
    time : ndarray
        Seconds since 1970, UTC.
    step : ndarray of int
        Index in the sequence, from 0.
    background : ndarray of bool
        False for a foreground.
    alpha, residual_lsb, gain : ndarray
        The scale factor, the rms homogeneity residual, and the correction's overall gain.
    temperature_c : ndarray
        NaN where there was no reading.
    drift_lsb : ndarray
        The peak change of the output since the calibration in force; 0 for a foreground.
    noise_lsb, limit_lsb : ndarray
        How much of that may be noise, and the drift limit. NaN where there was none.
    remaining_error_lsb : ndarray
        The bound on each correction's own error. NaN where it is not known.
    theta : ndarray
        One column for each of `labels`.
    terms : ndarray or None
        What each correction has beyond θ, with one column for each of `term_labels`; zeros where it had nothing.
        None if no update had any.
    term_labels : list of str
        What the terms add to a stage code, such as `s1_l0`, and their coefficients, such as `r1^3`. With channels,
        each begins with its channel, as in `c2_r1^3`.
    stage_errors : dict of str to ndarray
        For each calibrated stage: `s1_gain_error` as a fraction, `s1_dac_error_lsb`, and `s1_compression` where the
        design can have it; and for each its uncertainty, such as `s1_gain_error_uncertainty`. Each is also an
        attribute.

    Examples
    --------
    >>> history = labcal.history(labcal.run({"steps": [{"foreground": {"pairs": 8192}}]}))
    >>> history.theta.shape == (len(history), len(history.labels))
    True
    >>> bool(abs(history.s1_gain_error[0]) > history.s1_gain_error_uncertainty[0])
    True
    """

    adc: Adc
    stages: int
    selection: Selection
    runs: tuple[str, ...]
    run: Ints
    update: Ints
    time: Floats
    step: Ints
    background: Mask
    alpha: Floats
    residual_lsb: Floats
    temperature_c: Floats
    keep: Floats  # the share of the earlier records' weight that each θ kept
    gain: Floats
    drift_lsb: Floats
    noise_lsb: Floats
    limit_lsb: Floats
    remaining_error_lsb: Floats
    theta: Floats
    terms: Floats | None
    term_labels: list[str]

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"History({self.adc.name!r}, runs={len(self.runs)}, updates={len(self)}, parameters={len(self.labels)})"

    @property
    def labels(self) -> list[str]:
        """The name of each column of `theta`."""
        return theta_labels(self.adc, self.stages, self.selection)

    @cached_property
    def stage_errors(self) -> dict[str, Floats]:
        """Each stage's physical errors over time, by name. They are computed when they are first used."""
        parts = [
            stage_errors(self.adc, self.stages, self.vectors(rows), self.remaining_error_lsb[rows])
            for rows in (slice(start, start + PAGE) for start in range(0, max(len(self), 1), PAGE))
        ]
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    if not TYPE_CHECKING:  # a type checker would accept every misspelt name

        def __getattr__(self, name: str) -> Floats:
            if _STAGE_ERROR.match(name) and name in self.stage_errors:
                return self.stage_errors[name]
            raise AttributeError(f"'History' object has no attribute {name!r}")

    def correction(self, row: int) -> Correction:
        """The whole correction of one update, by its index."""
        correction = Correction(self.adc, self.stages, self.theta[row], self.selection, float(self.gain[row]))
        if self.terms is None or not self.terms[row].any():
            return correction
        terms = np.zeros(len(correction.vector))
        terms[self._term_columns] = self.terms[row]
        return replace(correction, terms=terms)

    def vectors(self, rows: slice | Ints) -> Floats:
        """The `Correction.vector` of each of some updates, as rows."""
        ideal, from_theta = np.split(_vector_model(self.adc, self.stages, self.selection), [1])
        columns = from_theta.T @ self.theta[rows].T  # one for each update, since the terms are then added row by row
        columns += ideal.T
        columns *= self.gain[rows]
        if self.terms is not None:
            columns[self._term_columns] += self.terms[rows].T
        return np.asarray(columns.T)

    @cached_property
    def _term_columns(self) -> Ints:
        return columns_of(self.adc, tuple(self.term_labels))

    def plot(self) -> "Figure":
        """Draw the drift, each stage's effect and errors, α and the temperature against time.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it; elsewhere, call its ``savefig``.
        """
        from labcal.plots.history import history_figure

        return history_figure(self)


@lru_cache(maxsize=32)
def _vector_model(adc: Adc, stages: int, selection: Selection) -> Floats:
    return vector_model(adc, stages, selection).T


def empty_history(store: RunContents, runs: Sequence[RunEntry], *, standard_terms: bool = False) -> History:
    """A history with no rows, but with the layout that holds all of these runs. They must share one ADC design.

    It has a column only for the terms that the runs use. With `standard_terms`, the terms of labcal 0.2.0 come first,
    used or not, because users' programs may count on those columns.
    """
    layouts = [layout for run in runs if (layout := run_layout(store, *store.entry(run.id)))]
    layout = reduce(Layout.widened, layouts) if layouts else Layout(1, "z")
    if standard_terms and layout.labels:
        layout = layout._replace(labels=format_2_labels(runs[-1].provenance.adc)).widened(layout)
    return _empty(store, runs, layout)


def _empty(store: RunContents, runs: Sequence[RunEntry], layout: Layout) -> History:
    stages, selection, labels = layout
    adc = runs[-1].provenance.adc
    with decoding(store.location, f"an update of {runs[-1].serial}"):
        parameters = len(theta_labels(adc, stages, selection))
    arrays: dict[str, Any] = {name: np.empty(0, _WHOLE_NUMBERS.get(name)) for name in ("run", "update", *FIGURES)}
    arrays["theta"] = np.empty((0, parameters))
    arrays["terms"] = np.empty((0, len(labels))) if labels else None
    return History(adc, stages, selection, tuple(run.id for run in runs), term_labels=list(labels), **arrays)


def read_history(store: RunContents, runs: Sequence[RunEntry]) -> History:
    """All the updates of some runs, which are given oldest first."""
    layout = empty_history(store, runs)
    return joined(layout, pages(store, runs, layout), sum(run.updates for run in runs))


def pages(store: RunContents, runs: Sequence[RunEntry], layout: History, *, after: int = 0) -> Iterator[History]:
    """The updates that the runs had when they were listed, a bounded number at a time.

    Parameters
    ----------
    store, runs
        The runs, oldest first, and the store that has them.
    layout
        From `empty_history`. Each page has its columns.
    after
        Leave out this many updates at the start of the last run, to follow it as it goes.
    """
    for run in runs:
        reader = _RunReader(store, run, layout)
        done = after if run is runs[-1] else 0
        while done < run.updates:
            last = min((done // PAGE + 1) * PAGE, run.updates)
            yield from map(reader.page, read_blocks(store.database, reader.key, done + 1, last))
            done = last


def pages_between(store: RunContents, runs: Sequence[RunEntry], layout: History, period: Period) -> Iterator[History]:
    """The same for the updates within a period. No page is empty."""
    for page in pages(store, runs, layout):
        within = (period.first <= page.time) & (page.time <= period.last)
        if within.all():
            yield page
        elif within.any():
            yield select_rows(page, within)


def one_update(store: RunContents, run: RunEntry, number: int) -> History:
    """One update by its number, with its own stages and selection vector."""
    key, row = store.entry(run.id)
    (block,) = read_blocks(store.database, key, number, number)
    labels = layout.labels if (layout := run_layout(store, key, row)) else ()
    own = _empty(store, [run], Layout(block.shape.stages, block.shape.selection, labels))
    return _RunReader(store, run, own).page(block)


def sample_history(store: RunContents, runs: Sequence[RunEntry], most: int) -> History:
    """About `most` updates from all over the runs, with each run's first and last, and its latest foregrounds."""
    stride = math.ceil(sum(run.updates for run in runs) / most)
    if stride <= 1:
        return read_history(store, runs)
    layout = empty_history(store, runs)
    found = []
    for run in runs:
        reader = _RunReader(store, run, layout)
        numbers = sorted({*_one_in(stride, run.updates), run.updates, *store.foreground_numbers(run)[-most:]} - {0})
        for start in range(0, len(numbers), _MOST_PARAMETERS):
            found += reader.numbered(numbers[start : start + _MOST_PARAMETERS])
    return joined(layout, found, sum(map(len, found)))


def _one_in(stride: int, count: int) -> list[int]:
    """One number from each stride, starting at 1. Equal steps could keep time with the day, and hide its swing."""
    starts = np.arange(1, count + 1, stride)
    offsets = (stride * (np.arange(len(starts)) ** 2 * _GOLDEN % 1)).astype(np.int64)
    numbers: list[int] = np.minimum(starts + offsets, count).tolist()
    return numbers


def joined(layout: History, parts: Iterable[History], room: int) -> History:
    """One history from pages of one layout, which have `room` rows at most."""
    arrays: dict[str, Any] = {
        name: np.empty((room, *empty.shape[1:]), empty.dtype) for name, empty in _arrays(layout).items()
    }
    filled = 0
    for part in parts:
        for name, array in arrays.items():
            array[filled : filled + len(part)] = getattr(part, name)
        filled += len(part)
    return replace(layout, **{name: array[:filled] for name, array in arrays.items()})


def select_rows(history: History, rows: slice | Mask | Ints) -> History:
    """A history with only some of the rows."""
    return replace(history, **{name: array[rows] for name, array in _arrays(history).items()})


def _arrays(history: History) -> dict[str, Any]:
    values = {entry.name: getattr(history, entry.name) for entry in fields(history)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


class _RunReader:
    """Turns the blocks of one run into pages of a history."""

    def __init__(self, store: RunContents, run: RunEntry, layout: History) -> None:
        self._store, self._run, self._layout = store, run, layout
        self.key, row = store.entry(run.id)
        self._index = layout.runs.index(run.id)
        places = {label: place for place, label in enumerate(layout.term_labels)}
        own = run_layout(store, self.key, row)
        # A run that is going on may have gained labels since `layout` was made. The updates that are read lack them.
        self._term_places = [places[label] for label in (own.labels if own else ()) if label in places]
        self._missing = MissingFigures(store, run, self._stored_update)

    def page(self, block: Block) -> History:
        with decoding(self._store.location, f"an update of run {self._run.id}"):
            page = self._as_stored(block)
            filled: dict[str, Any] = self._missing.of(page)
        return replace(page, **filled)

    def numbered(self, numbers: list[int]) -> list[History]:
        """The pages that hold just these updates."""
        marks = ", ".join("?" for _ in numbers)
        rows = UPDATES.read_sealed(self._store.database, self.key, f"AND number IN ({marks}) ORDER BY number", *numbers)
        with decoding(self._store.location, f"an update of run {self._run.id}"):
            if len(rows) != len(numbers):
                raise LookupError
            return [self.page(block) for block in blocks_from_rows(rows)]

    def _stored_update(self, number: int) -> History:
        (block,) = read_blocks(self._store.database, self.key, number, number)
        own = replace(self._layout, stages=block.shape.stages, selection=block.shape.selection)
        return self._as_stored(block, own)

    def _as_stored(self, block: Block, layout: History | None = None) -> History:
        layout = self._layout if layout is None else layout
        shape, (count, width) = block.shape, block.values.shape
        theta_end = width - shape.terms
        theta_start = theta_end - _parameters(layout.adc, shape.stages, shape.selection)
        if theta_start not in (len(FIGURES) - 1, len(FIGURES)):
            raise ValueError("a θ of the wrong length")
        figures, theta, terms = np.split(block.values, [theta_start, theta_end], axis=1)
        arrays: dict[str, Any] = dict(zip(FIGURES, [*figures.T, np.full(count, np.nan)], strict=False))
        _check_plausible(arrays, theta)
        arrays["step"] = arrays["step"].astype(np.int64)
        arrays["background"] = arrays["background"] > 0
        arrays["theta"] = _rewritten(theta, shape, layout)
        if layout.terms is not None:
            arrays["terms"] = self._placed(terms)
        return replace(layout, run=np.full(count, self._index), update=block.numbers, **arrays)

    def _placed(self, terms: Floats) -> Floats:
        """From the order of the run's labels to that of the layout's."""
        places, columns = self._term_places[: terms.shape[1]], len(self._layout.term_labels)
        if places == list(range(columns)):
            return terms
        placed = np.zeros((len(terms), columns))
        placed[:, places] = terms
        return placed


@lru_cache(maxsize=32)
def _parameters(adc: Adc, stages: int, selection: Selection) -> int:
    return len(theta_labels(adc, stages, selection))


def _check_plausible(figures: dict[str, Floats], theta: Floats) -> None:
    """This is all that can be checked in a row without a checksum. NaN fails each comparison."""
    time, gain = figures["time"], figures["gain"]
    sound = is_time(float(time.min())) and is_time(float(time.max())) and np.isfinite(figures["step"]).all()
    if not (sound and -_ABSURD < theta.min() <= theta.max() < _ABSURD and 0 < gain.min() <= gain.max() < _ABSURD):
        raise ValueError("implausible")


def _rewritten(theta: Floats, stored: Shape, layout: History) -> Floats:
    """θ for the layout's stages and selection vector. It gives the same outputs."""
    if (stored.stages, stored.selection) == (layout.stages, layout.selection):
        return theta
    return theta @ _conversion(layout.adc, stored.stages, stored.selection, layout.stages, layout.selection)


@lru_cache(maxsize=32)
def _conversion(adc: Adc, stages: int, selection: Selection, to_stages: int, to_selection: Selection) -> Floats:
    to_table = table_model(adc, stages, selection)[:, 1:]
    return (table_inverse(adc, to_stages, to_selection) @ to_table)[1:].T
