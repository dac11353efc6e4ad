"""What the store takes and gives. Times are seconds since 1970 in UTC."""

from dataclasses import dataclass
from typing import Any, Literal

from labcal.adc.correction import Correction
from labcal.adc.description import Adc

Status = Literal["running", "passed", "failed", "error", "interrupted"]
Phase = Literal["foreground", "background"]
Document = dict[str, Any]  # stored as JSON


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


@dataclass(frozen=True)
class Update:
    """One new θ."""

    time: float
    step: int  # index in the sequence, from 0
    phase: Phase
    method: str
    correction: Correction
    alpha: float
    residual_lsb: float
    temperature_c: float | None = None
    keep: float = 0.0  # the share of the earlier records' weight that this θ kept; 0 if it stands alone


@dataclass(frozen=True)
class Event:
    """`kind` is skipped, outage, recovered, alarm, step-change, resume, relay, level, warning or error."""

    time: float
    kind: str
    message: str


@dataclass(frozen=True)
class StepResult:
    """What a step found. docs/store.md lists the keys of `data` for each kind of step."""

    time: float
    step: int
    kind: Literal["foreground", "verify", "background"]
    passed: bool
    data: Document


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to carry on. Each run keeps only its latest."""

    position: Document  # the runner's own
    calibration: Document | None  # the latest, with the keys of a calibration file
    tracker: bytes | None


@dataclass(frozen=True)
class Run:
    """A stored run. One whose process died shows as interrupted."""

    id: str
    status: Status
    message: str  # why it failed or stopped
    started: float
    ended: float | None
    updates: int
    provenance: Provenance

    @property
    def serial(self) -> str:
        return self.provenance.serial
