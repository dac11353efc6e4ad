import numpy as np
import pytest

import labcal


def sine(n, frequency=(5**0.5 - 1) / 10, harmonic=0.0):
    phase = 2 * np.pi * frequency * np.arange(n)
    return 127.6 + 126 * (np.sin(phase) + harmonic * np.sin(3 * phase))


def test_a_moved_transition_shows_in_inl_and_dnl():
    transitions = np.arange(256.0)
    transitions[100] += 0.6
    found = labcal.measure(np.searchsorted(transitions, sine(200_000)) * 4.0)
    assert found.warnings == ()
    assert (found.inl_lsb, found.dnl_lsb) == pytest.approx((0.6, 0.6), abs=0.03)
    assert found.linearity.codes[found.linearity.dnl_lsb.argmax()] == 400


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        (sine(2000), "too short"),
        (sine(100_000, harmonic=0.02), "too impure"),
        (sine(100_000, 7 / 200), "phases evenly"),
        (sine(200_000, 10 / 81 + 9e-8), "phases evenly"),
    ],
)
def test_warnings(values, warning):
    assert warning in " ".join(labcal.measure(np.rint(values)).warnings)


def test_values_on_no_grid_get_no_inl():
    assert labcal.measure(sine(5000)).inl_lsb is None
