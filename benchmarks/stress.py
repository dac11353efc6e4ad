"""Is the remaining error true? Chips with errors from absent to full size, and with errors that no term models.

python benchmarks/stress.py [sizes] [unmodelled]
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from common import chosen, table  # isort: skip

import numpy as np
from accuracy import MIXES
from trials import CHIPS, HONESTY, PAPER_ADC, Trial, honesty

from labcal.adc.description import Adc
from labcal.arrays import Floats
from labcal.sim.analog import REAL_CHIP, Analog, AnalogErrors, previous
from labcal.sim.cases import REAL, Conditions

_ABSENT = 0.3  # the chance that a chip lacks an error altogether


def _share(rng: np.random.Generator) -> float:
    return rng.uniform() * (rng.uniform() > _ABSENT)


def _any_size(rng: np.random.Generator) -> Conditions:
    errors = AnalogErrors(
        compression=_share(rng) * REAL_CHIP.compression,
        front_end=tuple(_share(rng) * coefficient for coefficient in REAL_CHIP.front_end),
        memory=_share(rng) * REAL_CHIP.memory,
        kick_back=_share(rng) * REAL_CHIP.kick_back,
        sag=_share(rng) * REAL_CHIP.sag,
    )
    return replace(REAL, errors=errors, frequency=rng.uniform(0.02, 0.48))


def _trials(adc: Adc, chips: int, extra: "Extra | None" = None, **bench: object) -> Iterator[Trial]:
    for seed in range(chips):
        rng = np.random.default_rng([seed, 2])
        conditions = replace(_any_size(rng), **bench)
        chip = conditions.chip(adc, rng)
        if extra:
            chip = replace(chip, analog=_Unmodelled(**vars(chip.analog), extra=extra, size=rng.uniform()))
        yield chip, *conditions.records(chip, rng)


def sizes() -> None:
    rows = [
        honesty("the paper's ADC", _trials(PAPER_ADC, 3 * CHIPS)),
        honesty("hostile source", _trials(PAPER_ADC, CHIPS, hostile=True)),
        honesty("divider with 2 % of tilt", _trials(PAPER_ADC, CHIPS, tilt=0.02)),
        honesty("8,192 samples", _trials(PAPER_ADC, CHIPS, samples=8192)),
        honesty("aligned pairs", _trials(PAPER_ADC, CHIPS, aligned=True), pairing="aligned"),
        *(honesty(name, _trials(MIXES[name], CHIPS)) for name in list(MIXES)[:2]),
    ]
    table(["Each error from absent to full size", *HONESTY], rows)


@dataclass(frozen=True)
class Extra:
    """What is added at full size: to the input x, and to the first amplifier's output r."""

    at_input: Callable[[Floats], Floats] = np.zeros_like
    at_amplifier: Callable[[Floats], Floats] = np.zeros_like


@dataclass(frozen=True, eq=False)
class _Unmodelled(Analog):
    extra: Extra = Extra()
    size: float = 0.0

    def front_end(self, x: Floats) -> Floats:
        return super().front_end(x) + self.size * self.extra.at_input(x)

    def amplify(self, amplifier: int, linear: Floats, level: Floats, growth: float) -> Floats:
        output = super().amplify(amplifier, linear, level, growth)
        return output + self.size * self.extra.at_amplifier(output) if amplifier == 0 else output


_EXTRAS = {  # each is worth about 2 LSB at full size
    "a square-law amplifier": Extra(at_amplifier=lambda r: -0.03 * r * np.abs(r)),
    "a crossover step in the amplifier": Extra(at_amplifier=lambda r: 0.003 * np.tanh(r / 0.02)),
    "an amplifier that clips softly": Extra(at_amplifier=lambda r: -0.03 * (r - np.clip(r, -0.45, 0.45))),
    "slewing, after large steps only": Extra(at_amplifier=lambda r: -0.002 * (r - previous(r)) ** 3),
    "memory of two clocks": Extra(at_amplifier=lambda r: 0.003 * previous(previous(r))),
    "memory of three clocks": Extra(at_amplifier=lambda r: 0.003 * previous(previous(previous(r)))),
    "a kink in the front end": Extra(at_input=lambda x: 0.002 * np.abs(x - 0.3)),
    "ripple in the front end": Extra(at_input=lambda x: 0.0005 * np.sin(9 * x)),
    "distortion of the input's slope": Extra(at_input=lambda x: 0.0005 * x * (x - previous(x))),
}


def unmodelled() -> None:
    rows = (honesty(name, _trials(PAPER_ADC, CHIPS, extra)) for name, extra in _EXTRAS.items())
    table(["The same, and up to 2 LSB of", *HONESTY], rows)


if __name__ == "__main__":
    chosen({part.__name__: part for part in (sizes, unmodelled)})
