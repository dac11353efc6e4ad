"""The kinds of term that depend on the input's frequency.

y is the table's output, d its slope, dy = y − y[n−1] its last change, and L50 a one-pole average of earlier samples
with its pole at 0.50. Each term has a prior of its own, so the fit keeps only those that a chip needs.
"""

import math
from collections.abc import Mapping

from labcal.adc.description import Adc
from labcal.adc.signals import Average, Change, Magnitude, Product, Signal, Slope
from labcal.adc.terms.kind import Term, TermKind, TermPrior, output


def _term(label: str, factors: tuple[Signal, ...], typical: float) -> Term:
    return Term(label, factors, TermPrior(label, typical))


def _power(name: str, power: int) -> list[str]:
    return [name] * power if power < 2 else [f"{name}^{power}"]


class Sampling(TermKind):
    """A sampling switch whose resistance depends on the input.

    A switch that tracks the input lags it by a time that varies with the input: y^p·d^q. A switch that does not settle
    leaves a varying share of the step from the previous sample: y^p·dy. A transistor's resistance also rises with its
    current, in either direction: d·|d|.
    """

    name = "sampling"
    dynamic = True

    def terms(self, adc: Adc) -> list[Term]:
        y = output(adc)
        terms = []
        for p, q in [(1, 1), (2, 1), (3, 1), (4, 1), (0, 2), (1, 2), (0, 3)]:
            label = "*".join(_power("y", p) + _power("d", q))
            terms.append(_term(label, (y,) * p + (Slope(),) * q, 3e-4 / 8 ** (q - 1)))
        terms.append(_term("d*|d|", (Slope(), Magnitude(Slope())), 5e-5))
        for p in range(1, 5):
            terms.append(_term("*".join([*_power("y", p), "dy"]), (y,) * p + (Change(y),), 3e-4))
        return terms

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        # At low frequencies dy equals d, and the coefficient of d is a lag in sample periods.
        powers = {term.label: len(term.factors) - 1 for term in self.terms(adc) if term.factors[-2] == output(adc)}
        lag = max(abs(sum(coefficients[label] * end**p for label, p in powers.items())) for end in (-1, 1))
        return f"the sampling switch's lag changes by {lag:.3%} of a sample period between mid-scale and full scale"


class Reference(TermKind):
    """A reference that droops under the load of the present and earlier samples: y·|y|, y·L(|y|) and y·L(y²)."""

    name = "reference"
    dynamic = True

    def terms(self, adc: Adc) -> list[Term]:
        y = output(adc)
        terms = [_term("y*|y|", (y, Magnitude(y)), 1e-3)]
        for name, load in (("|y|", Magnitude(y)), ("y^2", Product((y, y)))):
            for pole in (0.0, 0.5, 0.75):
                terms.append(_term(f"y*L{100 * pole:.0f}({name})", (y, Average(load, pole)), 1e-3))
        return terms

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        droop = math.fsum(coefficients.values())
        return f"the gain is {abs(droop):.3%} {'lower' if droop > 0 else 'higher'} after samples at full scale"

    def doubtful(self, coefficients: Mapping[str, float]) -> list[str]:
        """Every sample's load pulls the reference the same way, so averages that cancel are no droop."""
        cancel = min(coefficients.values()) < 0 < max(coefficients.values())
        return [label for label in coefficients if cancel and label.startswith("y*L")]


class Skew(TermKind):
    """An interleaved channel that samples early or late: d.

    The term is linear in the input, so homogeneity cannot show it. It comes from comparing the channels.
    """

    name = "skew"
    dynamic = True

    def terms(self, adc: Adc) -> list[Term]:
        return [Term("d", (Slope(),), prior=None)]

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        late = -coefficients["d"] / adc.sample_rate
        return f"the clock is {1e12 * abs(late):.3g} ps {'late' if late > 0 else 'early'} against the channels' mean"
