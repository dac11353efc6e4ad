import numpy as np
import pytest

from labcal.adc.correction import Correction
from labcal.sim.chip import Chip, Mismatch
from labcal.sim.scoring import peak_inl


def test_the_output_follows_the_papers_error_equation(adc, rng):
    chip = Chip.random(adc, rng, comparator_offset=0.02)
    for x in rng.uniform(-0.95, 0.95, 50):
        codes = chip.convert(np.array([x]), rng)[0]
        residue, weight, expected = x, 1.0, x
        for j, stage in enumerate(adc.stages[:-1]):
            zeta, e_da = chip.mismatch.zeta[j], chip.mismatch.dac[adc.starts[j] + codes[j]]
            e_q = residue - stage.values[codes[j]]
            expected += weight * (zeta * e_q - (1 + zeta) * e_da)
            residue, weight = stage.gain * (1 + zeta) * (e_q - e_da), weight / stage.gain
        assert adc.output([codes])[0] == pytest.approx(expected, abs=0.6 * adc.lsb)  # the flash's own error is left


def test_redundancy_forgives_comparator_offsets(adc, rng):
    assert peak_inl(Chip.random(adc, rng, gain_error=0, dac_error_lsb=0, comparator_offset=0.02)) < 1e-9


def test_one_dac_error_is_scored_at_its_size(adc, rng):
    rate = Mismatch(np.zeros(6), np.eye(43)[3] * adc.lsb)
    chip = Chip.random(adc, rng, gain_error=0, dac_error_lsb=0).drifted(rate, 10)
    assert peak_inl(chip) == pytest.approx(10 * (1 - 0.25 / 1.9), rel=0.01)
    assert peak_inl(chip, Correction.from_table(adc, 1, adc.table + 10 * rate.dac)) < 1e-6


def test_noise_has_the_asked_size(adc, rng):
    chip = Chip.random(adc, rng, gain_error=0, dac_error_lsb=0, noise_lsb=3)
    assert adc.output(chip.convert(np.full(20_000, 0.1), rng)).std() / adc.lsb == pytest.approx(3, rel=0.03)
