"""The analogue side of the simulated bench: from the instruments' state to the ADC's decisions."""

import hashlib
import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from labcal.adc.wiring import encode
from labcal.arrays import Codes, Floats
from labcal.bench.file import BenchFile
from labcal.bench.roles.signal_path import SOURCE_OHMS
from labcal.clock import Clock
from labcal.sim.analog import Amplifier, AnalogErrors, Reference, SamplingSwitch
from labcal.sim.chip import Chip, FlippingLine, Mismatch
from labcal.sim.settings import Change, ChipTruth, DividerTruth, Simulation
from labcal.sim.source import Divider, Sinusoid, Waveform, sinusoid, with_harmonics, with_phase_walk
from labcal.sim.twins.base import Drive
from labcal.sim.twins.chambers import Climate

REFERENCE_C = 25.0  # where the stated mismatches hold
# Each moves a 13-bit chip by about half an LSB between nominal and a commercial corner.
_USUAL_PER_KELVIN = Change.model_construct(gain_error=1e-5, dac_error=0.005)
_USUAL_PER_VOLT = Change.model_construct(gain_error=0.003, dac_error=1.5)
_DUD_NOISE = 2.5  # times a sound chip's: enough to miss a limit, and not to be refused
_WORKS_DOWN_TO = 0.5  # of the nominal supply; below it every stage reports its lowest code
_BURST_SAMPLES, _BURST_PERIOD = 300, 1000  # bursts stand in for every kind of modulation
_OTHER_SIGNAL_CYCLES = 0.37  # of an added signal, to each of the wanted one's
_ONE_CYCLE = np.linspace(0, 2 * np.pi, 256)


def _seed_of(truth: Simulation, serial: str | None) -> list[int]:
    """`serial` is None for the bench file's own chip."""
    if serial is None:
        return [truth.seed]
    digest = hashlib.sha256(serial.encode(errors="replace")).digest()
    return [truth.seed, int.from_bytes(digest[:8], "big")]


def _amplitudes(levels_dbc: list[float]) -> tuple[float, ...]:
    return tuple(10 ** (level / 20) for level in levels_dbc)


def _analog_errors(stated: ChipTruth, sample_rate: float) -> AnalogErrors:
    """The bench file's errors, with times in clock periods."""
    switch, amplifier, reference = stated.sampling_switch, stated.amplifier, stated.reference
    return AnalogErrors(
        compression=stated.compression,
        front_end=tuple(stated.front_end),
        memory=stated.memory,
        kick_back=stated.kick_back,
        sag=stated.sag,
        channel_gain=stated.channel_gain,
        channel_offset_lsb=stated.channel_offset,
        channel_skew=stated.channel_skew * sample_rate,
        switch=SamplingSwitch(switch.time_constant * sample_rate, tuple(switch.nonlinearity)) if switch else None,
        amplifier=Amplifier(**amplifier.model_dump()) if amplifier else None,
        reference=Reference(reference.droop, reference.recovery * sample_rate) if reference else None,
    )


class Specimen:
    """One simulated chip through its life: how age, temperature and supply move its mismatches.

    `serial` is None for the bench file's own chip. `switched_on` is the age in seconds at which it starts to warm up.
    """

    def __init__(self, file: BenchFile, truth: Simulation, serial: str | None, switched_on: float = 0.0) -> None:
        self._switched_on = switched_on
        adc, stated = file.adc, truth.chip
        self._stated = stated
        self.seed = _seed_of(truth, serial)
        # The order of the draws is fixed, so that a seed gives the same chip in every release.
        self.rng = np.random.default_rng(self.seed)
        self._new = Chip.random(
            adc,
            self.rng,
            gain_error=stated.gain_error,
            dac_error_lsb=stated.dac_error,
            comparator_offset=stated.comparator_offset,
            noise_lsb=stated.noise * self._noise_factor(truth, serial),
            unit_mismatch=stated.unit_mismatch,
            errors=_analog_errors(stated, adc.sample_rate),
        )

        def rate(change: Change, rng: np.random.Generator) -> Mismatch:
            return Mismatch.random(adc, rng, change.gain_error, change.dac_error, change.compression)

        usual_per_kelvin = _USUAL_PER_KELVIN if file.spec.chamber else Change()
        self._ageing = rate(stated.ageing, self.rng)
        self._per_kelvin = rate(stated.per_kelvin or usual_per_kelvin, self.rng)
        self._step = rate(stated.step, self.rng)
        self._per_volt = rate(stated.per_volt or _USUAL_PER_VOLT, np.random.default_rng([*self.seed, 0, 1]))
        self._when_cold = rate(stated.warm_up, np.random.default_rng([*self.seed, 0, 3]))

    def _noise_factor(self, truth: Simulation, serial: str | None) -> float:
        if serial is None:
            return 1.0
        rng = np.random.default_rng([*self.seed, 0, 2])
        if rng.uniform() < truth.tray.duds:
            return _DUD_NOISE
        return float(rng.lognormal(0, truth.tray.spread))

    def at(self, age: float, celsius: float, volts_over_nominal: float) -> Chip:
        """The chip at an age in seconds, a temperature, and a supply voltage."""
        ageing, warm_for = self._stated.ageing, max(age - self._switched_on, 0.0)
        chip = self._new
        for rate, amount in (
            (self._ageing, min(age, ageing.until) / ageing.per),
            (self._per_kelvin, celsius - REFERENCE_C),
            (self._step, float(age >= self._stated.step.at)),
            (self._per_volt, volts_over_nominal),
            (self._when_cold, math.exp(-warm_for / self._stated.warm_up.time_constant)),
        ):
            if amount:
                chip = chip.drifted(rate, amount)
        return chip


class Wiring(Protocol):
    """What the instruments do to the chip."""

    path: str | None

    def drive(self) -> Drive | None: ...

    def supply_volts(self) -> float | None: ...


class World:
    """The chip and the signal at its input, for whatever state the instruments are in.

    Injected faults change `input_ohms`, `loss_db`, `next_record_share` and `first_channel`.

    Parameters
    ----------
    file, truth : BenchFile, Simulation
        The bench as it is declared, and as it really is.
    clock, born : Clock, float
        The time, and the moment on it at which the chip's age was 0.
    wiring : Wiring
        The instruments.
    hurried : bool
        Whether a chamber reaches its temperature at once, as it should on a real clock.
    """

    def __init__(
        self, file: BenchFile, truth: Simulation, clock: Clock, born: float, wiring: Wiring, *, hurried: bool = False
    ) -> None:
        self._file = file
        self._spec = file.spec
        self._adc = file.adc
        self._truth = truth
        self._wiring = wiring
        self._clock = clock
        self._age_at_zero = clock.now() - born - clock.monotonic()  # a wall clock that is set ages no chip
        serial = file.spec.dut.serial
        self.specimen = Specimen(file, truth, None if serial == file.written_serial else serial, self.age)
        self._harmonics = _amplitudes(truth.source.harmonics)
        self._shifts = self.specimen.rng.uniform(0, 2 * np.pi, len(self._harmonics))
        # A later run, or a resumed one, must not see the same noise again.
        self._rng = np.random.default_rng([*self.specimen.seed, max(round(1000 * self.age), 0)])
        rate = truth.chamber.rate or (file.spec.chamber.rate if file.spec.chamber else math.inf)
        self.climate = Climate(truth.temperature, rate, lambda: self.age, hurried=hurried)
        self.input_ohms, self.loss_db = SOURCE_OHMS, 0.0
        if file.spec.generator is not None:
            self.input_ohms, self.loss_db = file.spec.generator.load, file.spec.generator.loss
        if truth.input_impedance is not None:
            self.input_ohms = truth.input_impedance
        if truth.source.loss is not None:
            self.loss_db = truth.source.loss
        self.next_record_share = 1.0  # of the input, for one record only
        self.first_channel = 0
        self.records = 0  # taken so far

    @property
    def age(self) -> float:
        return self._age_at_zero + self._clock.monotonic()

    def temperature(self, age: float | None = None) -> float:
        """The chip's now, or the room's at a given age."""
        if age is None:
            return self.climate.temperature()
        return self.climate.room(age)

    def chip(self, age: float | None = None, temperature: float | None = None, supply: float | None = None) -> Chip:
        """The true chip: now, or at a given age, temperature and supply voltage."""
        if temperature is None:
            temperature = self.temperature(age)
        if supply is None:
            supply = self._wiring.supply_volts()
        over_nominal = 0.0
        if supply and self._spec.supply is not None:
            over_nominal = supply - self._spec.supply.nominal
        return self.specimen.at(self.age if age is None else age, temperature, over_nominal)

    def swap_chip(self) -> None:
        """Put another chip in the board."""
        self.specimen = Specimen(self._file, self._truth, f"in place of {self.specimen.seed}", self.age)

    @property
    def powered(self) -> bool:
        volts = self._wiring.supply_volts()
        return volts is None or self._spec.supply is None or volts >= _WORKS_DOWN_TO * self._spec.supply.nominal

    def _divider(self, truth: DividerTruth, declared_alpha: float, bandwidth_hz: float | None = None) -> Divider:
        return Divider(
            declared_alpha if truth.alpha is None else truth.alpha,
            truth.offset * self._adc.lsb,
            bandwidth_hz and bandwidth_hz / self._adc.sample_rate,
            _amplitudes(truth.distortion),
        )

    @property
    def full_scale_at_source(self) -> float:
        """The generator's unloaded volts that fill the ADC's range."""
        return float(self._adc.full_scale * (1 + SOURCE_OHMS / self.input_ohms) * 10 ** (self.loss_db / 20))

    def _at_adc(self, source: Waveform) -> Waveform:
        """From the generator's unloaded volts to a fraction of full scale, through the selected path."""
        x = source.through(lambda volts: volts / self.full_scale_at_source)
        if self._wiring.path == "direct":
            return x
        if self._wiring.path == "scaled" and self._spec.switch is not None:
            truth = self._truth.divider
            return self._divider(truth, self._spec.switch.alpha, truth.bandwidth).divide(x)
        return Waveform(np.zeros_like(source.constant))

    def _generated(self, drive: Drive, tone: Sinusoid) -> Waveform:
        """The generator's waveform without its noise, its spurs or another signal. `tone` is its fundamental."""
        samples = len(tone.phase)
        match drive.shape:
            case "SIN":
                wave = Waveform(np.zeros(samples), tuple(with_harmonics(tone, self._harmonics, self._shifts)))
            case "SQU":
                wave = Waveform(drive.peak * np.sign(np.sin(tone.phase)))
            case "DC":
                wave = Waveform(np.zeros(samples))
            case _:
                wave = Waveform(drive.peak * (tone.phase / np.pi % 2 - 1))
        if not drive.steady:
            wave = Waveform(wave.at() * (np.arange(samples) % _BURST_PERIOD < _BURST_SAMPLES))
        return replace(wave, constant=wave.constant + drive.offset)

    def peak_volts(self) -> float:
        """The largest voltage that the generator now puts on the ADC's input."""
        drive = self._wiring.drive()
        if drive is None or not drive.on:
            return 0.0
        source = self._generated(drive, Sinusoid(drive.peak, 0.0, _ONE_CYCLE)).at()
        extremes = np.array([source.min() - drive.added, source.max() + drive.added])
        return float(np.abs(self._at_adc(Waveform(extremes)).at()).max()) * self._adc.full_scale

    def _source_volts(self, drive: Drive, times: Floats) -> Waveform:
        """All that the generator gives. `times` are in sample periods."""
        source, rng, sample_rate = self._truth.source, self._rng, self._adc.sample_rate
        if source.jitter:
            times = times + rng.normal(0, source.jitter * sample_rate, len(times))
        frequency = drive.frequency * (1 + source.frequency_error) / sample_rate
        tone = sinusoid(drive.peak, frequency, times, rng.uniform() * source.free_running)
        tone = with_phase_walk(tone, source.phase_walk, rng)
        wave = self._generated(drive, tone)
        others = [
            sinusoid(drive.peak * 10 ** (spur.level / 20), spur.frequency / sample_rate, times, rng.uniform())
            for spur in source.spurs
            if drive.shape == "SIN"
        ]
        if drive.added:
            others.append(Sinusoid(drive.added, _OTHER_SIGNAL_CYCLES * frequency, _OTHER_SIGNAL_CYCLES * tone.phase))
        noise = source.noise and rng.normal(0, source.noise * self._adc.lsb * self.full_scale_at_source, len(times))
        return Waveform(wave.constant + noise, (*wave.sinusoids, *others))

    def _input(self, chip: Chip, samples: int) -> Floats:
        """The samples that the chip takes, with enough more that the record can begin at `first_channel`."""
        times = chip.sampling_times(samples + self.first_channel)
        share, self.next_record_share = self.next_record_share, 1.0
        self.records += 1
        drive = self._wiring.drive()
        if self._wiring.path == "application":
            x = share * self._rng.normal(0, self._truth.application.rms, len(times))
        elif drive is None or not drive.on:
            x = self._at_adc(Waveform(np.zeros(len(times)))).at()
        else:
            x = share * chip.sample(self._at_adc(self._source_volts(drive, times)))
        hum = self._truth.hum
        if hum.amplitude:
            cycles = hum.frequency / self._adc.sample_rate * times + self._rng.uniform()
            x = x + hum.amplitude * self._adc.lsb * np.sin(2 * np.pi * cycles)
        return x

    def _reported(self, codes: Codes) -> Codes:
        """The codes as the board receives them."""
        if not self.powered:
            codes = np.zeros_like(codes)
        reported = encode(self._adc, codes).astype(np.uint8)
        if line := self._truth.data_line:
            return FlippingLine(line.stage - 1, line.bit, line.flips).corrupt(reported, self._rng)
        return reported

    def record(self, samples: int) -> Codes:
        """One record of whatever is now at the ADC's input."""
        chip = self.chip()
        codes = chip.convert(self._input(chip, samples), self._rng)
        return self._reported(codes[self.first_channel :])

    def held_pairs(self, pairs: int) -> Codes:
        """Sample-and-hold pairs: a direct and a scaled conversion of each sample, in alternate rows."""
        assert self._spec.dut.hold is not None
        chip = self.chip()
        x = self._input(chip, pairs)
        divider = self._divider(self._truth.hold, self._spec.dut.hold.alpha)
        in_turn = np.stack(chip.convert_held(x, divider.static(x), self._rng), axis=1)[self.first_channel :]
        return self._reported(in_turn.reshape(2 * pairs, -1))
