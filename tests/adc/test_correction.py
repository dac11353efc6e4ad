import numpy as np
import pytest
from support import pipeline, plain_h, plain_y

from labcal.adc.correction import Correction, selection_matrix
from labcal.adc.ramp import indicators


def test_the_papers_two_stage_example():
    adc = pipeline(1.5, 1.5, 2)
    h = indicators(adc, np.array([[1, 2, 0]])) @ selection_matrix(adc, 2, "z")
    x_s1, x_s2, g_1 = 0.0, 0.5, 2
    assert h.tolist() == [[1, x_s1, 0, 0, g_1 * x_s1 + x_s2]]


def test_three_stages_have_19_parameters(adc):
    assert len(Correction.zero(adc, 3).theta) == len(set(Correction.zero(adc, 3).labels)) == 19


@pytest.mark.parametrize("selection", ["z", "one-hot"])
@pytest.mark.parametrize("stages", [1, 2, 4])
def test_apply_is_y_plus_h_theta(rng, stages, selection):
    adc = pipeline(3.5, 2, 1.5, 1, 3)
    codes = rng.integers(0, adc.levels, (200, 5))
    theta = rng.normal(0, 0.01, len(Correction.zero(adc, stages).theta))
    plain = [plain_y(adc, row) + plain_h(adc, row, stages, selection) @ theta for row in codes]
    assert Correction(adc, stages, theta, selection).apply(codes) == pytest.approx(plain, abs=1e-14)


@pytest.mark.parametrize(("stages", "selection"), [(3, "z"), (3, "one-hot"), (5, "z")])
def test_another_layout_gives_the_same_outputs(adc, rng, stages, selection):
    first = Correction(adc, 3, rng.normal(0, 0.003, 19), gain=1.02)
    codes = rng.integers(0, adc.levels, (200, 6))
    assert Correction.from_table(adc, stages, first.table, selection).apply(codes) == pytest.approx(first.apply(codes))
