"""The standard test cases, as records and without instruments: for tests and benchmarks."""

from dataclasses import dataclass

import numpy as np

from labcal.adc.description import Adc
from labcal.arrays import Codes, Floats
from labcal.sim.chip import Chip


@dataclass(frozen=True)
class Conditions:
    """The defaults are the rough bench."""

    samples: int = 65_536
    amplitude: float = 0.98
    frequency: float = 0.1077  # of the sample rate
    harmonics: tuple[float, ...] = (0.01, 0.01)  # amplitudes from the second up, relative to the fundamental
    alpha: float = 0.505
    offset_lsb: float = 8.0
    noise_lsb: float = 1.0
    comparator_offset: float = 0.02
    jitter: float = 0.0  # rms, in samples
    aligned: bool = False

    def chip(self, adc: Adc, rng: np.random.Generator) -> Chip:
        return Chip.random(adc, rng, comparator_offset=self.comparator_offset, noise_lsb=self.noise_lsb)

    def records(self, chip: Chip, rng: np.random.Generator) -> tuple[Codes, Codes]:
        """The direct and the scaled record of the sine."""
        shifts = rng.uniform(0, 2 * np.pi, len(self.harmonics))

        def source() -> Floats:
            time = np.arange(self.samples) + (self.jitter and rng.normal(0, self.jitter, self.samples))
            phase = 2 * np.pi * (self.frequency * time + rng.uniform())
            return self.amplitude * impure_sine(phase, self.harmonics, shifts)

        x = source()
        return self.pairs(chip, rng, x, x if self.aligned else source())

    def pairs(
        self, chip: Chip, rng: np.random.Generator, x: Floats, again: Floats | None = None
    ) -> tuple[Codes, Codes]:
        """`x` converted direct, and `again` (or `x`) converted through the divider."""
        scaled = self.alpha * (x if again is None else again) + self.offset_lsb * chip.adc.lsb
        return chip.convert(x, rng), chip.convert(scaled, rng)


def impure_sine(phase: Floats, harmonics: tuple[float, ...], shifts: Floats) -> Floats:
    wave = np.sin(phase)
    for order, (size, shift) in enumerate(zip(harmonics, shifts, strict=True), start=2):
        wave += size * np.sin(order * phase + shift)
    return wave


ROUGH = Conditions()
PAPER = Conditions(30_000, 1.0, 0.1077, (), 0.5, 0.0, 0.0, 0.0, aligned=True)
