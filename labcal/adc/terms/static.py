"""The kinds of term that a single tone can calibrate.

y is the table's output, r_j the output of amplifier j as the later stages measure it, w_j the weight of r_j in y, and
c the first stage's value.
"""

import math
from collections.abc import Mapping

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.signals import Change, Previous, StageSum
from labcal.adc.terms.kind import Term, TermKind, TermPrior, output, residues


class FrontEnd(TermKind):
    """Distortion ahead of the first stage: y² to y⁵."""

    name = "front-end"
    LOW_POWERS = TermPrior("front end", 7e-4, common=True)
    HIGH_POWERS = TermPrior("front end, higher powers", 3e-4)

    def terms(self, adc: Adc) -> list[Term]:
        priors = {2: self.LOW_POWERS, 3: self.LOW_POWERS, 4: self.HIGH_POWERS, 5: self.HIGH_POWERS}
        return [Term(f"y^{power}", (output(adc),) * power, prior) for power, prior in priors.items()]

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        second, third = (20 * math.log10(max(size, 1e-10)) for size in self.harmonics(coefficients))
        return f"at full scale the input's second harmonic is {second:.0f} dBc, and its third {third:.0f} dBc"

    @staticmethod
    def harmonics(coefficients: Mapping[str, float]) -> tuple[float, float]:
        """The amplitudes of the second and the third harmonic of a full-scale sine."""
        second = (coefficients["y^2"] + coefficients["y^4"]) / 2
        third = coefficients["y^3"] / 4 + coefficients["y^5"] * 5 / 16
        return abs(second), abs(third)


class Compression(TermKind):
    """Residue amplifiers that are not linear: w_j·r_j^p, for p from 2.

    The curves of the first two amplifiers show in detail, so these have higher powers.
    """

    name = "compression"
    negligible_lsb = 0.3  # most of a cube's peak is a straight line, which the table corrects just as well
    tracked = True

    def terms(self, adc: Adc) -> list[Term]:
        priors = {2: TermPrior("amplifiers, squares", 2e-3), 3: TermPrior("amplifiers, cubes", 7e-3, common=True)}
        higher = TermPrior("amplifiers, higher powers", 2e-3)
        return [
            Term(f"r{number}^{power}", (residue,) * power, priors.get(power, higher), residue.unit, number)
            for number, residue in residues(adc).items()
            for power in range(2, {1: 7, 2: 5}.get(number, 3) + 1)
        ]

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        usual_output = 0.5  # a redundant stage's residue reaches this in mid-range
        losses = dict.fromkeys(residues(adc), 0.0)
        for term in self.terms(adc):
            power = len(term.factors)
            if power % 2:  # the slopes of an even power cancel between the two signs
                losses[term.amplifier] += coefficients[term.label] * power * usual_output ** (power - 1)
        effects = {number: abs(loss) * residues(adc)[number].unit for number, loss in losses.items()}
        named = [number for number, effect in effects.items() if effect >= max(effects.values()) / 5]
        parts = [f"amplifier {n} {'loses' if losses[n] > 0 else 'gains'} {abs(losses[n]):.2%}" for n in named]
        return f"{', '.join(parts)} of its gain at an output of ±{usual_output:g}"


class Sag(TermKind):
    """A first-stage gain that depends on the stage's own code: w_1·r_1·c²."""

    name = "sag"

    def terms(self, adc: Adc) -> list[Term]:
        if not residues(adc):
            return []
        residue = residues(adc)[1]
        first_stage = StageSum(0, residue.first)
        prior = TermPrior("sag", 2e-3, common=True)
        return [Term("r1*c^2", (first_stage, first_stage, residue), prior, residue.unit, amplifier=1)]

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        sag = coefficients["r1*c^2"]
        return f"the first stage's gain is {abs(sag):.2%} {'lower' if sag > 0 else 'higher'} at an input of ±1"


class Memory(TermKind):
    """Incomplete reset and kick-back: w_j·r_j[n−1].

    The memory joins a residue after the amplifier has compressed it, so the slope of the amplifier's curve acts on it
    as well: w_j·r_j²·r_j[n−1]. Capacitors that take turns remember the sample before that: w_1·r_1[n−2]. An amplifier
    that slews falls short after large steps: w_1·(r_1 − r_1[n−1])³.

    There is no term in y[n−1]. That is a linear echo, which homogeneity cannot show, and
    the fit would use it as a noise filter.
    """

    name = "memory"
    _COMPRESSED_WEIGHT_LSB = 500  # behind less than this, strong compression changes the memory by under 0.04 LSB

    def terms(self, adc: Adc) -> list[Term]:
        linear = TermPrior("memory", 3e-3, common=True)
        terms = [Term(f"r{n}[n-1]", (Previous(r),), linear, r.unit, n) for n, r in residues(adc).items()]
        compressed = TermPrior("memory through compression", 1e-4)
        for n, r in residues(adc).items():
            if r.unit >= self._COMPRESSED_WEIGHT_LSB * adc.lsb:
                terms.append(Term(f"r{n}^2*r{n}[n-1]", (r, r, Previous(r)), compressed, r.unit, n))
        if first := residues(adc).get(1):
            older = TermPrior("memory of two clocks", 1e-3, separate=True)
            terms.append(Term("r1[n-2]", (Previous(Previous(first)),), older, first.unit, amplifier=1))
            slewing = TermPrior("slewing", 5e-4, separate=True)
            terms.append(Term("dr1^3", (Change(first),) * 3, slewing, first.unit, amplifier=1))
        return terms

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        share = -coefficients["r1[n-1]"]
        return f"{share:+.2%} of the first residue reaches the next sample, by the amplifier and by kick-back"


class Flash(TermKind):
    """The last stage's own weights. They are entries of the table that θ does not cover, so there are no terms."""

    name = "flash"

    def terms(self, adc: Adc) -> list[Term]:
        return []

    def describe(self, adc: Adc, coefficients: Mapping[str, float]) -> str:
        """`coefficients` are the deviations of the last stage's table entries, from the lowest code."""
        steps = 1 + np.diff(list(coefficients.values())) / adc.steps[-1]
        if len(steps) == 1:
            return f"the last bit has {steps[0]:.2f} of its nominal weight"
        return f"the last stage's steps are {steps.min():.2f} to {steps.max():.2f} of their nominal size"
