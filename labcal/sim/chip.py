"""A behavioural pipelined ADC, after the paper's residue equation.

x_r,i = G_i (1 + ζ_i) (x_r,i−1 − x_s,i − e_i^DA(x_s,i))
"""

from dataclasses import dataclass, replace

import numpy as np

from labcal.adc.description import Adc
from labcal.arrays import Codes, Floats


@dataclass(frozen=True, eq=False)
class Mismatch:
    """One chip's errors, or their rate of change. Only the simulator and scoring may read them."""

    zeta: Floats  # per stage; the flash's entry is unused
    dac: Floats  # per level, as a flat table, at each stage's own input

    @classmethod
    def random(cls, adc: Adc, rng: np.random.Generator, gain_error: float, dac_error_lsb: float) -> "Mismatch":
        """Every ζ uniform in ±`gain_error`, and every DAC error uniform in ±`dac_error_lsb`."""
        zeta = rng.uniform(-1, 1, len(adc.stages)) * gain_error
        dac = rng.uniform(-1, 1, adc.starts[-1]) * dac_error_lsb * adc.lsb
        dac[adc.starts[-2] :] = 0  # the flash drives no DAC
        return cls(zeta, dac)

    def plus(self, rate: "Mismatch", amount: float) -> "Mismatch":
        return Mismatch(self.zeta + amount * rate.zeta, self.dac + amount * rate.dac)


@dataclass(frozen=True, eq=False)
class Chip:
    """One converter at one moment. Inputs are fractions of full scale."""

    adc: Adc
    mismatch: Mismatch
    thresholds: tuple[Floats, ...]  # per stage, comparator offsets included
    noise_lsb: float = 0.0

    @classmethod
    def random(
        cls,
        adc: Adc,
        rng: np.random.Generator,
        *,
        gain_error: float = 0.0244,
        dac_error_lsb: float = 15.0,
        comparator_offset: float = 0.0,
        noise_lsb: float = 0.0,
    ) -> "Chip":
        """The defaults are the paper's conditions."""
        mismatch = Mismatch.random(adc, rng, gain_error, dac_error_lsb)
        midpoints = [np.convolve(stage.values, [0.5, 0.5], "valid") for stage in adc.stages]
        offset = tuple(mid + rng.uniform(-1, 1, len(mid)) * comparator_offset for mid in midpoints)
        return cls(adc, mismatch, offset, noise_lsb)

    def drifted(self, rate: Mismatch, amount: float) -> "Chip":
        """This chip after `amount` of time, or of temperature, at `rate` per unit."""
        return replace(self, mismatch=self.mismatch.plus(rate, amount))

    def convert(self, x: Floats, rng: np.random.Generator) -> Codes:
        """The raw stage decisions, as a chip's test mode gives them."""
        if self.noise_lsb:
            x = x + rng.normal(0, self.noise_lsb * self.adc.lsb, len(x))
        return self.trace(x)[0]

    def trace(self, x: Floats) -> tuple[Codes, Floats]:
        """The decisions without noise, and the residue at the flash's input."""
        codes = np.zeros((len(self.adc.stages), len(x)), dtype=np.uint8)
        residue = np.asarray(x, dtype=np.float64)
        for j, stage in enumerate(self.adc.stages):
            for threshold in self.thresholds[j]:
                codes[j] += residue >= threshold
            if j < len(self.adc.stages) - 1:
                dac = np.array(stage.values) + self.mismatch.dac[self.adc.starts[j] : self.adc.starts[j + 1]]
                residue = stage.gain * (1 + self.mismatch.zeta[j]) * (residue - dac.take(codes[j]))
        return np.ascontiguousarray(codes.T), residue
