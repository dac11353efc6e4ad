"""A board with a shallow buffer, which refuses any request for more than its `depth`."""

from unittest.mock import Mock

import numpy as np
import pytest
from benches import FULL, TONE, connected
from support import STILL, background, write_bench

import labcal
from labcal.acquisition.acquirer import Acquirer, Acquisition, StaleRecords
from labcal.api.running import run_prepared
from labcal.sim.scoring import peak_inl

SKEWED = "{name: a, sample_rate: 1e8, full_scale: 1, skew: 1, stages: [{bits: 2.5, count: 5}, {bits: 3}]}"


def test_every_step_works_with_records_of_1024_samples(tmp_path):
    (tmp_path / "adc.yaml").write_text(SKEWED)
    bench = write_bench(tmp_path, dut={"depth": 1024, "adc": "adc.yaml"}, simulation=STILL)
    steps = [{"foreground": {"pairs": 16384}}, {"verify": {"pairs": 8192}}, background(updates=1, pairs=8192)]
    steps.append(background(updates=1, pairs=8192, source="generator"))
    run, prepared = run_prepared({"steps": steps, "keep_captures": True}, bench, tmp_path / "labcal.db", None)
    assert (run.status, run.updates) == ("passed", 3), run.message
    history, chip = labcal.history(run), prepared.rig.world.chip()
    assert max(peak_inl(chip, history.correction(update)) for update in range(3)) < 0.5  # from 25 LSB
    kept = labcal.write_captures(run, tmp_path / "kept")[0]
    adc, direct, scaled = (tmp_path / "kept" / name for name in ("adc.yaml", kept["direct"], kept["scaled"]))
    again = labcal.fit(adc, direct, scaled, 0.5)
    assert (again.pairs, peak_inl(chip, again.correction) < 0.5) == (17 * 1019, True)
    with pytest.raises(labcal.InputError, match="17 direct and 1 scaled records"):
        labcal.fit(adc, direct, scaled / "0001.npy", 0.5)
    assert "in 17 records" in labcal.dry_run({"steps": steps}, bench).steps[0]


def test_check_passes_with_records_of_4096_samples(tmp_path):
    found = {finding.name: finding for finding in labcal.check(write_bench(tmp_path, dut={"depth": 4096})).findings}
    assert {finding.verdict for finding in found.values()} == {"ok"}
    assert (found["alpha"].value, found["hold alpha"].value) == pytest.approx((0.505, 0.505), abs=1e-3)
    assert found["noise"].value == pytest.approx(1.04, abs=0.1)


def test_a_dc_step_may_need_several_records(tmp_path):
    bench, _ = connected(tmp_path, dut={"depth": 1024})
    wanted = Acquisition("dc", 5000, 0.5, None, FULL, 2).for_board(bench.board)
    assert [len(record) for record in wanted.split(Acquirer(bench, Mock()).take(wanted)[0])] == [5000]


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_record_that_repeats_within_a_series_is_taken_again(tmp_path, repeats):
    bench, _ = connected(tmp_path, dut={"depth": 1024})
    bench.select("application")
    fresh = [bench.held_pairs(512) for _ in range(6)]
    bench.held_pairs = Mock(side_effect=[*fresh[:4], *[fresh[2]] * repeats, *fresh[4:]])
    wanted = Acquisition("application", 2048, 0.5).for_board(bench.board)
    if repeats == 3:
        with pytest.raises(StaleRecords):
            Acquirer(bench, Mock()).take(wanted)
    else:
        assert np.array_equal(wanted.split(Acquirer(bench, Mock()).take(wanted)[0]), [pair[0] for pair in fresh[2:]])


def test_a_tone_that_is_too_slow_for_the_buffer_is_refused_before_the_run(tmp_path):
    bench = write_bench(tmp_path, dut={"depth": 1024})
    labcal.dry_run({"steps": [{"foreground": {"frequency": TONE}}]}, bench)
    with pytest.raises(labcal.InputError, match=r"107.7 kHz needs records of 1,857 samples.*`depth`"):
        labcal.dry_run({"steps": [{"foreground": {"frequency": TONE / 100}}]}, bench)
