"""The records that the store takes and gives, and its errors. Times are seconds since 1970 in UTC."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import isfinite
from typing import TYPE_CHECKING, Any, Literal

from labcal.errors import InputError, StoreError
from labcal.store.location import Location

if TYPE_CHECKING:
    from labcal.adc.correction import Correction
    from labcal.adc.description import Adc
    from labcal.arrays import Codes
    from labcal.hec.calibration import Calibration

Status = Literal["running", "passed", "failed", "error", "interrupted"]
Phase = Literal["foreground", "background"]
Document = dict[str, Any]  # stored as JSON


class StoreBusy(StoreError):
    """Another program is holding the store. Nothing was written, so the same call may be tried again."""


class StoreDamaged(StoreError):
    """Something in the store is not as it was written."""

    def __init__(self, store: object, what: str) -> None:
        super().__init__(f"The store {store} is damaged: {what}. Restore it from a backup.")


@contextmanager
def decoding(store: object, what: str) -> Iterator[None]:
    """Report a value that cannot be used as damage. For a row without a checksum, that is the only sign of it."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, InputError) as error:
        raise StoreDamaged(store, f"{what} cannot be read") from error


@dataclass(frozen=True)
class Provenance:
    """Everything that a run was started with."""

    serial: str
    sequence: str  # the sequence's name
    adc: Adc
    files: dict[str, str]  # "sequence", "bench", "adc": the text of each file as run
    paths: dict[str, str]  # the same keys: where each file was
    instruments: dict[str, str]  # role: identity
    version: str  # labcal's
    simulated: bool
    lot: str | None = None
    compared_with: str | None = None  # the earlier run whose chip this run compares its first calibration with
    from_files: bool = False  # it had no bench: it holds one calibration that was made from capture files

    def to_json(self) -> str:
        from labcal.adc.file import adc_to_dict

        return json.dumps(vars(self) | {"adc": adc_to_dict(self.adc)})


@dataclass(frozen=True)
class Update:
    """One new correction. The figures from `drift_lsb` to `every_s` belong to background updates."""

    time: float
    step: int  # index in the sequence, from 0
    phase: Phase
    method: str
    correction: Correction
    alpha: float
    residual_lsb: float
    temperature_c: float | None = None
    keep: float = 0.0  # the share of the earlier records' weight that this θ kept; 0 if it stands alone
    drift_lsb: float | None = None  # peak change since the calibration in force
    noise_lsb: float | None = None  # what noise alone may put into that
    limit_lsb: float | None = None  # the drift limit in force
    every_s: float | None = None  # the interval between updates
    remaining_error_lsb: float | None = None

    @classmethod
    def of(
        cls, made: Calibration, time: float, step: int, phase: Phase, temperature_c: float | None, **figures: Any
    ) -> Update:
        """The update that a calibration makes. `figures` are further fields."""
        own = (made.method, made.correction, made.alpha, made.residual_lsb)
        return cls(time, step, phase, *own, temperature_c, remaining_error_lsb=made.remaining_error_lsb, **figures)


@dataclass(frozen=True)
class Event:
    """Something that happened during a run. docs/store.md lists the kinds, and the keys of their `data`."""

    time: float
    kind: str
    message: str
    data: Document = field(default_factory=dict)
    number: int = field(default=0, compare=False, repr=False)  # once stored: rises through its run, whatever the clock


@dataclass(frozen=True, repr=False)
class StepResult:
    """What a step found. docs/store.md lists the keys of `data` for each kind of step."""

    time: float
    step: int
    kind: str
    passed: bool
    data: Document

    def __repr__(self) -> str:
        return f"StepResult({self.name!r}, step={self.step}, passed={self.passed})"

    @property
    def name(self) -> str:
        return str(self.data["name"])

    @property
    def measured(self) -> dict[str, float]:
        """The conditions as the bench read them."""
        return numbers_in(self.data["conditions"]["measured"])

    @property
    def conditions(self) -> dict[str, float]:
        """The conditions that were asked for, and the others as measured."""
        return self.measured | numbers_in(self.data["conditions"]["asked"])

    @property
    def figures(self) -> dict[str, float]:
        """The figures that were measured."""
        return numbers_in(self.data["figures"])

    @property
    def made_a_foreground(self) -> bool:
        """Whether the step stored a foreground update. It may still have failed a limit."""
        return self.kind == "foreground" and "covered_range" in self.data


def numbers_in(values: Document) -> dict[str, float]:
    """The entries that are finite numbers."""
    return {name: float(value) for name, value in values.items() if type(value) in (float, int) and isfinite(value)}


@dataclass(frozen=True, eq=False)
class Capture:
    """The two raw records of one step. `data` has name, kind, path, conditions, alpha, pairing and refused."""

    time: float
    step: int
    direct: Codes
    scaled: Codes
    data: Document


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to carry on. Each run keeps only its latest."""

    position: Document  # the runner's own
    calibration: Document | None  # the latest, with the keys of a calibration file
    tracker: bytes | None


@dataclass(frozen=True, repr=False)
class RunEntry:
    """A run's entry in the store. `labcal.Run` describes the public attributes, and adds the plot."""

    id: str
    status: Status
    message: str
    serial: str
    sequence: str
    lot: str | None
    started: float
    ended: float | None
    updates: int
    excluded: bool
    unlike: str | None  # an earlier run under this serial that the bench found to be of another chip
    provenance_json: str
    location: Location = field(compare=False)
    source: str = field(default="", compare=False)  # the same for the runs that one bench made

    @cached_property
    def raw_provenance(self) -> Document:
        """The provenance as plain data. Unlike `provenance`, it loads neither NumPy nor pydantic."""
        with decoding(self.location, f"the description of run {self.id}"):
            return dict(json.loads(self.provenance_json))

    @cached_property
    def provenance(self) -> Provenance:
        """Everything that the run was started with."""
        data = self.raw_provenance
        with decoding(self.location, f"the description of run {self.id}"):
            fields: Document = data | {"adc": _adc(json.dumps(data["adc"]))}
            return Provenance(**fields)

    @property
    def simulated(self) -> bool:
        """Whether its bench was the embedded one."""
        return bool(self.raw_provenance.get("simulated"))

    @property
    def from_files(self) -> bool:
        """Whether it holds a calibration that was made from capture files, with no bench."""
        return bool(self.raw_provenance.get("from_files"))

    @property
    def identity(self) -> str:
        """How its DUT identified itself. Empty if that is not known."""
        return str(self.raw_provenance.get("instruments", {}).get("dut") or "")

    def background_keys(self, key: str) -> dict[int, Any]:
        """The value that each `background` step of the run's sequence gives to a key, by the step's index."""
        text = self.raw_provenance["files"].get("sequence", "")
        if key not in text:  # this saves loading the YAML parser
            return {}
        return {index: keys[key] for index, keys in _background_steps(text) if keys.get(key) is not None}

    def drift_limits_lsb(self) -> dict[int, float]:
        """The drift limit of each step that has one, by the step's index."""
        from labcal.config import units

        return {index: units.lsb(limit["max"]) for index, limit in self.background_keys("drift_limit").items()}


@lru_cache(maxsize=32)
def _adc(description: str) -> Adc:
    from labcal.adc.file import adc_from_dict

    return adc_from_dict(json.loads(description), "its ADC")


@lru_cache(maxsize=32)
def _background_steps(sequence: str) -> list[tuple[int, Document]]:
    """The index and the keys of each background step. One inside a sweep has the index of the sweep."""
    from labcal.config import yamlfile

    def within(step: Any) -> Iterator[Document]:
        if isinstance(step, dict):
            if isinstance(step.get("background"), dict):
                yield step["background"]
            for inner in (step.get("sweep") or {}).get("steps", []):
                yield from within(inner)

    try:
        steps: Any = yamlfile.parse(sequence, "").data.get("steps", [])
    except InputError:
        return []
    return [(index, keys) for index, step in enumerate(steps) for keys in within(step)]
