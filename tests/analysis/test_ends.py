import numpy as np
import pytest
from support import captured, pipeline

import labcal
from labcal.analysis.ends import usable_span
from labcal.api.captures import usable_records


def sine(cycles, samples=4096, phase=1.0):
    return np.rint(512 + 500 * np.sin(2 * np.pi * cycles * np.arange(samples) / samples + phase))


@pytest.mark.parametrize("cycles", [5, 67.3, 1801])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (np.zeros(1), []),
        (np.zeros(16), np.full(3, 1023)),
        ([], np.zeros(6000)),
        (sine(300, phase=4)[:256], []),
        ([0, 0, 7, 900, 3], sine(50, phase=4)[:40]),
    ],
    ids=["one zero", "both ends", "a buffer not filled", "a stale FIFO", "rubbish"],
)
def test_bad_ends_are_left_out_and_named(cycles, before, after):
    found = labcal.measure(np.concatenate([before, sine(cycles), after]))
    assert found.samples == 4096
    assert found.sndr_db == pytest.approx(labcal.measure(sine(cycles)).sndr_db)
    assert found.warnings[0].startswith("Left out")
    assert f"first {len(before)}" in found.warnings[0] or not len(before)
    assert "impure" not in " ".join(found.warnings)


def test_sound_records_stay_whole(rng):
    for _ in range(60):
        phase = rng.uniform(0.01, 3) * np.arange(2048) + rng.choice([0, 0.002]) * np.cumsum(rng.normal(size=2048))
        wave = rng.uniform(0.3, 1.2) * (np.sin(phase + rng.uniform(0, 7)) + 0.01 * np.sin(3 * phase))
        codes = np.rint(512 * wave.clip(-1, 1) + rng.choice([0, 2]) * rng.normal(size=2048))
        assert usable_span(codes) == slice(0, 2048)


def test_a_glitch_further_in_counts_and_is_named():
    codes = sine(67)
    codes[100] -= 256
    found = labcal.measure(codes)
    assert found.samples == 4096
    assert found.sndr_db < 40
    assert "the first is sample 101" in found.warnings[-1]


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize("aligned", [False, True])
def test_records_to_fit_lose_their_bad_ends_in_whole_turns(adc, channels, aligned):
    _, direct, scaled = captured(adc)
    if aligned:
        scaled = direct.copy()
    direct[:6] = 0
    described = pipeline(2.5, 2.5, 2.5, 2.5, 2.5, 3, channels=channels)
    (first,), (second,), notes = usable_records(direct, scaled, described, None, aligned=aligned)
    start = {1: 6, 4: 8}[channels]
    assert np.array_equal(first[:], direct[start:])
    assert np.array_equal(second[:], scaled[start:] if aligned else scaled)
    assert f"the first {start} " in notes[0]
