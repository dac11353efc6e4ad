"""θ over time, as arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from labcal.adc.correction import Correction, Selection, table_inverse, table_model, theta_labels
from labcal.adc.description import Adc
from labcal.arrays import Floats, Ints, Mask
from labcal.errors import StoreError
from labcal.store.records import Run
from labcal.store.store import KEY, Store

_PAGE = 2000


@dataclass(frozen=True, eq=False)
class History:
    """One entry per update. Rows that calibrated fewer stages are rewritten, exactly, in the widest layout."""

    adc: Adc
    stages: int
    selection: Selection
    runs: tuple[str, ...]
    run: Ints  # index into `runs`
    update: Ints  # counted through its run, from 1
    time: Floats  # seconds since 1970, UTC
    step: Ints  # index in the sequence, from 0
    background: Mask
    alpha: Floats
    residual_lsb: Floats
    temperature_c: Floats  # NaN where there was no reading
    keep: Floats  # the share of the earlier records' weight that each θ kept
    gain: Floats
    theta: Floats  # one row per update, one column per label

    def __len__(self) -> int:
        return len(self.time)

    @property
    def labels(self) -> list[str]:
        return theta_labels(self.adc, self.stages, self.selection)

    def correction(self, row: int) -> Correction:
        return Correction(self.adc, self.stages, self.theta[row], self.selection, float(self.gain[row]))


_ARRAYS = [field.name for field in fields(History)][4:]


def empty_history(store: Store, runs: Sequence[Run]) -> History:
    """No rows, but the layout that holds all of these runs, which share one ADC design."""
    adc = runs[-1].provenance.adc
    widest = [
        store.database.query(f"SELECT max(stages), max(selection) FROM updates WHERE run = {KEY}", (run.id,))[0]
        for run in runs
        if run.updates
    ]
    stages: int = max((row[0] for row in widest), default=1)
    selection: Selection = "one-hot" if widest and all(row[1] == "one-hot" for row in widest) else "z"
    kinds = {"run": np.int64, "update": np.int64, "step": np.int64, "background": np.bool_}
    arrays: dict[str, Any] = {name: np.empty(0, kinds.get(name, np.float64)) for name in _ARRAYS}
    arrays["theta"] = np.empty((0, len(theta_labels(adc, stages, selection))))
    return History(adc, stages, selection, tuple(run.id for run in runs), **arrays)


def pages(
    store: Store, runs: Sequence[Run], layout: History, since: float | None = None, until: float | None = None
) -> Iterator[History]:
    """The updates that the runs had when they were listed, a bounded number at a time."""
    # Times are printed to the millisecond, and a printed time must select its own row.
    limits = (-1e300 if since is None else since - 1e-6, 1e300 if until is None else until + 0.000999)
    for index, run in enumerate(runs):
        for first in range(1, run.updates + 1, _PAGE):
            rows = store.database.query(
                # Each column costs a Python object a row, so the four small ones travel as one number.
                "SELECT number, time, alpha, residual_lsb, temperature_c, keep, gain, "
                "512 * step + 256 * (phase = 'background') + 2 * stages + (selection = 'z'), theta "
                f"FROM updates WHERE run = {KEY} AND number BETWEEN ? AND ? AND time BETWEEN ? AND ? ORDER BY number",
                (run.id, first, min(first + _PAGE - 1, run.updates), *limits),
            )
            if rows:
                yield _page(layout, index, rows)


def _page(layout: History, run: int, rows: list[Any]) -> History:
    columns = [(name, getattr(layout, name).dtype) for name in _ARRAYS[1:-1] if name not in ("step", "background")]
    table = np.array(rows, dtype=[*columns, ("packed", np.int64), ("blob", object)])
    arrays: dict[str, Any] = {name: table[name] for name, _ in columns}
    arrays |= {"step": table["packed"] // 512, "background": table["packed"] & 256 > 0}
    theta, shape = np.empty((len(rows), layout.theta.shape[1])), table["packed"] % 256
    for code in np.unique(shape):
        chosen = np.flatnonzero(shape == code)
        stages: int = int(code) // 2
        selection: Selection = "z" if code % 2 else "one-hot"
        stored = np.frombuffer(b"".join(table["blob"][chosen].tolist()), "<f8")
        model = table_model(layout.adc, stages, selection)
        if stored.size != len(chosen) * (model.shape[1] - 1):
            raise StoreError(f"A θ of run {layout.runs[run]} has the wrong length. Restore the store from a backup.")
        stored = stored.reshape(len(chosen), -1)
        if (stages, selection) != (layout.stages, layout.selection):
            convert = table_inverse(layout.adc, layout.stages, layout.selection) @ model[:, 1:]
            stored = stored @ convert[1:].T
        theta[chosen] = stored
    return replace(layout, run=np.full(len(rows), run), theta=theta, **arrays)


def read_history(store: Store, runs: Sequence[Run], since: float | None = None, until: float | None = None) -> History:
    layout = empty_history(store, runs)
    room = sum(run.updates for run in runs)
    arrays: dict[str, Any] = {
        name: np.empty((room, *getattr(layout, name).shape[1:]), getattr(layout, name).dtype) for name in _ARRAYS
    }
    filled = 0
    for page in pages(store, runs, layout, since, until):
        for name, array in arrays.items():
            array[filled : filled + len(page)] = getattr(page, name)
        filled += len(page)
    return replace(layout, **{name: array[:filled] for name, array in arrays.items()})
