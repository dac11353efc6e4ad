"""What a term is, and what a kind of term must provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from labcal.adc.description import Adc
from labcal.adc.signals import Average, Change, Previous, Product, Signal, Slope, StageSum, parts

_LEAST_WEIGHT_LSB = 24  # behind less than this, 2 % of compression or 0.3 % of memory is under 0.04 LSB


@dataclass(frozen=True)
class TermPrior:
    """The Gaussian prior of some terms' coefficients. The fit keeps or drops terms with the same prior together."""

    name: str
    typical: float  # the size of a coefficient in a chip that has this error
    common: bool = False  # a chip with any error beyond the table is as likely as not to have this one too
    separate: bool = False  # it has a cause of its own, so the rest of its kind is no proof of it


@dataclass(frozen=True)
class Term:
    """One summand of the correction: a coefficient, times `scale`, times the product of `factors`."""

    label: str  # files and stores keep the coefficient under this name, so it must never change
    factors: tuple[Signal, ...] = field(compare=False)
    prior: TermPrior | None = field(compare=False)  # None for a term that homogeneity cannot show
    scale: float = 1.0
    amplifier: int = 0  # the amplifier that it belongs to, counted from 1; 0 for the converter's input
    kind: str = ""  # filled in by `terms_of`

    @cached_property
    def signal(self) -> Signal:
        """The product of the factors."""
        return Product(self.factors) if len(self.factors) > 1 else self.factors[0]

    @cached_property
    def needs_later_samples(self) -> bool:
        """Whether the term delays the corrected output."""
        return any(isinstance(part, Slope) for part in parts(self.signal))

    @cached_property
    def has_two_slopes(self) -> bool:
        """Whether one sine cannot tell the term from one that has the input's curvature in place of two slopes."""
        return self.factors.count(Slope()) > 1

    @cached_property
    def has_memory(self) -> bool:
        """Whether the term reads earlier samples of its channel."""
        return any(isinstance(part, Previous | Change | Average) for part in parts(self.signal))

    @cached_property
    def follows_waveform(self) -> bool:
        """Whether the term reads only the output, and no residue. A periodic input then determines it."""
        return not self.amplifier and all(part.first == 0 for part in parts(self.signal) if isinstance(part, StageSum))

    @cached_property
    def mixes_samples(self) -> bool:
        """Whether the term multiplies a residue by one of an earlier sample."""
        return self.has_memory and len(self.factors) > 1 and not self.follows_waveform


class TermKind(ABC):
    """One kind of error that no table can correct. A subclass is all that the fit, `apply` and the exports need.

    Attributes
    ----------
    name : str
        What `--terms` and the results call it.
    negligible_lsb : float
        The fit drops the kind if its peak effect is smaller than this, even if the data prove it.
    dynamic : bool
        Whether it depends on the input's frequency. One tone cannot fix such terms for a band.
    tracked : bool
        Whether the background tracker follows it. Other kinds stay as the foreground left them.
    """

    name: str
    negligible_lsb = 0.15
    dynamic = False
    tracked = False

    @abstractmethod
    def terms(self, adc: Adc) -> list[Term]:
        """The terms of this kind that one channel of `adc` can have."""

    @abstractmethod
    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        """What these coefficients, by label, say about the chip."""

    def doubtful(self, coefficients: Mapping[str, float]) -> list[str]:
        """The labels of terms that, with these coefficients from one tone, may only imitate another error."""
        return []


def output(adc: Adc) -> StageSum:
    """The output y of the table."""
    return StageSum(0, len(adc.stages))


def driving_stage(adc: Adc, term: Term) -> int:
    """The stage, from 0, that drives a term's amplifier. Terms of the input belong to the first stage."""
    return residues(adc)[term.amplifier].first - 1 if term.amplifier else 0


@lru_cache(maxsize=32)
def residues(adc: Adc) -> dict[int, StageSum]:
    """The output r of each amplifier that is worth terms, by its number from 1. The `unit` is r's weight in y."""
    found = [StageSum(block.start, len(adc.stages), float(adc.scales[block.start])) for block in adc.blocks[1:]]
    return dict(enumerate([residue for residue in found if residue.unit >= _LEAST_WEIGHT_LSB * adc.lsb], 1))
