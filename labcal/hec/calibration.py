"""A calibration: the correction, and what is known about how good it is."""

from dataclasses import dataclass, field
from typing import Literal

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.arrays import Floats

Method = Literal["robust", "ls", "als", "sgd"]
Pairing = Literal["phase", "aligned"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Inputs and outputs are fractions of full scale. None stands for a figure that could not be measured."""

    correction: Correction
    method: Method
    pairing: Pairing
    pairs: int
    alpha: float  # the one used: measured by `robust`, as declared for the published methods
    alpha_declared: float
    alpha_measured: float | None
    alpha_uncertainty: float | None  # one standard deviation of `alpha_measured`
    residual_lsb: float  # rms homogeneity residual, noise included
    remaining_error_lsb: float | None  # estimated peak INL within the covered range
    covered_range: tuple[float, float]  # of the uncorrected output y
    unseen_levels: tuple[tuple[int, int], ...]  # (stage from 1, level from 0), among the calibrated stages
    mu: float | None = None
    warnings: tuple[str, ...] = ()
    serial: str | None = None
    origin: dict[str, str] = field(default_factory=dict)  # time, version, and the files or the run

    @property
    def adc(self) -> Adc:
        return self.correction.adc

    @property
    def stages(self) -> int:
        return self.correction.stages

    @property
    def theta(self) -> Floats:
        return self.correction.theta

    @property
    def labels(self) -> list[str]:
        return self.correction.labels
