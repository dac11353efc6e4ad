"""The analogue side of the simulated bench: from the instruments' state to the ADC's decisions."""

import math
from collections.abc import Callable

import numpy as np

from labcal.adc.wiring import encode
from labcal.arrays import Codes, Floats
from labcal.bench.file import BenchFile
from labcal.clock import Clock
from labcal.sim.cases import impure_sine
from labcal.sim.chip import Chip, Mismatch
from labcal.sim.settings import Divider, Simulation
from labcal.sim.twins.base import Drive


class World:
    """`drive` and `path` say what the generator gives and where the switch stands."""

    def __init__(
        self,
        file: BenchFile,
        truth: Simulation,
        clock: Clock,
        born: float,
        drive: Callable[[], Drive | None],
        path: Callable[[], str | None],
    ) -> None:
        self._spec, self._adc, self._truth, self._clock, self._born = file.spec, file.adc, truth, clock, born
        self._drive, self._path = drive, path
        rng, chip = np.random.default_rng(truth.seed), truth.chip
        self._new_chip = Chip.random(
            file.adc,
            rng,
            gain_error=chip.gain_error,
            dac_error_lsb=chip.dac_error,
            comparator_offset=chip.comparator_offset,
            noise_lsb=chip.noise,
        )
        self._ageing, self._per_kelvin, self._step = (
            Mismatch.random(file.adc, rng, change.gain_error, change.dac_error)
            for change in (chip.ageing, chip.per_kelvin, chip.step)
        )
        self._harmonics = tuple(10 ** (level / 20) for level in truth.source.harmonics)
        self._shifts = rng.uniform(0, 2 * np.pi, len(self._harmonics))
        # A later run, or a resumed one, must not see the same noise again.
        self._rng = np.random.default_rng([truth.seed, max(round(1000 * self.age), 0)])
        generator = file.spec.generator
        self.input_ohms = truth.input_impedance or (generator.load if generator else 50.0)
        self._loss_db = truth.source.loss if truth.source.loss is not None else generator.loss if generator else 0

    @property
    def age(self) -> float:
        return self._clock.now() - self._born

    def temperature(self, age: float | None = None) -> float:
        cycle = self._truth.temperature
        return cycle.mean + cycle.swing * math.sin(2 * math.pi * (self.age if age is None else age) / cycle.period)

    def chip(self, age: float | None = None, temperature: float | None = None) -> Chip:
        """The true chip: now, or at a given age and temperature."""
        age, chip = self.age if age is None else age, self._truth.chip
        warming = (self.temperature(age) if temperature is None else temperature) - self._truth.temperature.mean
        aged = self._new_chip.drifted(self._ageing, min(age, chip.ageing.until) / chip.ageing.per).drifted(
            self._per_kelvin, warming
        )
        return aged.drifted(self._step, age >= chip.step.at)

    def _scale(self, divider: Divider, declared: float, x: Floats) -> Floats:
        return (declared if divider.alpha is None else divider.alpha) * x + divider.offset * self._adc.lsb

    def _at_adc(self, source: Floats) -> Floats:
        """From the generator's unloaded volts to a fraction of full scale."""
        path, switch = self._path(), self._spec.switch
        x = source / (1 + 50 / self.input_ohms) * 10 ** (-self._loss_db / 20) / self._adc.full_scale
        if path == "scaled" and switch is not None:
            return self._scale(self._truth.divider, switch.alpha, x)
        return x * (path == "direct")

    def _waveform(self, drive: Drive, phase: Floats) -> Floats:
        shapes: dict[str, Callable[[], Floats]] = {
            "SIN": lambda: impure_sine(phase, self._harmonics, self._shifts),
            "SQU": lambda: np.sign(np.sin(phase)),
            "DC": lambda: np.zeros(len(phase)),
        }
        wave = shapes.get(drive.shape, lambda: phase / np.pi % 2 - 1)()
        if not drive.steady:  # bursts stand in for every kind of modulation
            wave *= np.arange(len(wave)) % 1000 < 300
        return drive.offset + drive.peak * wave

    def peak_volts(self) -> float:
        """The largest voltage that the generator now puts on the ADC's input."""
        drive = self._drive()
        if drive is None or not drive.on:
            return 0.0
        source = self._waveform(drive, np.linspace(0, 2 * np.pi, 256))
        return float(np.abs(self._at_adc(source)).max()) * self._adc.full_scale

    def _input(self, samples: int) -> Floats:
        if self._path() == "application":
            return self._rng.normal(0, self._truth.application.rms, samples)
        drive, source = self._drive(), self._truth.source
        if drive is None or not drive.on:
            return self._at_adc(np.zeros(samples))
        time = np.arange(samples) / self._adc.sample_rate
        if source.jitter:
            time += self._rng.normal(0, source.jitter, samples)
        cycles = drive.frequency * (1 + source.frequency_error) * time + source.free_running * self._rng.uniform()
        volts = self._waveform(drive, 2 * np.pi * cycles)
        if source.noise:
            one_lsb = self._adc.lsb * self._adc.full_scale * (1 + 50 / self.input_ohms) * 10 ** (self._loss_db / 20)
            volts += self._rng.normal(0, source.noise * one_lsb, samples)
        return self._at_adc(volts)

    def _report(self, x: Floats) -> Codes:
        return encode(self._adc, self.chip().convert(x, self._rng)).astype(np.uint8)

    def record(self, samples: int) -> Codes:
        return self._report(self._input(samples))

    def held_pairs(self, pairs: int) -> Codes:
        assert self._spec.dut.hold is not None
        x = self._input(pairs)
        return self._report(np.column_stack([x, self._scale(self._truth.hold, self._spec.dut.hold.alpha, x)]).ravel())
