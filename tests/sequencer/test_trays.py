import json

import pytest
from support import write_bench

import labcal
from labcal.api.trays import read_serials

pytestmark = pytest.mark.usefixtures("store")

SHORT = {"steps": [{"foreground": {"pairs": 16384}}]}
IDLE = {"steps": [{"wait": 0}]}


def test_ranges_of_serials():
    assert read_serials("A7, SN08..SN10\nW1-9..10,") == ["A7", "SN08", "SN09", "SN10", "W1-9", "W1-10"]
    for text in ("SN3..SN1", "A1..B3", "A..C", "1..999999999"):
        with pytest.raises(labcal.InputError, match="not a rising range"):
            read_serials(text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"serials": "A, B, A"}, "twice"),
        ({"serials": []}, "from 1 to"),
        ({"serials": ["A", "B\nC"]}, "is not valid"),
        ({"lot": " "}, "is not valid"),
    ],
)
def test_a_wrong_tray_is_refused_before_the_first_chip(store, keys, message):
    with pytest.raises(labcal.InputError, match=message):
        labcal.run_tray(IDLE, **{"lot": "L"} | keys)
    assert not store.exists()


def test_each_serial_is_a_chip_of_its_own_and_resumes_as_that(tmp_path):
    def stop(progress):
        if progress.kind == "step":
            raise KeyboardInterrupt

    bench = write_bench(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        labcal.run(SHORT, bench, serial="010", lot="W 1", watch=stop)
    first, second = labcal.resume("latest"), labcal.run(SHORT, bench, serial="011")
    assert (first.serial, first.lot, first.status, second.lot) == ("010", "W 1", "passed", None)
    one, other = (labcal.run_calibration(run).correction.table for run in (first, second))
    assert abs(one - other).max() > 1e-3


def test_the_operator_is_asked_only_when_the_bench_is_safe(tmp_path):
    """The instruments are served, so that they keep their state from one chip to the next."""
    quick = write_bench(tmp_path, "corners", supply={"settle": 0})
    states = []
    with labcal.simulate(tmp_path / "served.yaml", quick) as bench:

        def ask(request):
            rig = bench._rig
            states.append((rig.output_on, rig.supply.volts_at_chip(), round(rig.world.climate.temperature())))
            return next(answers)

        answers = iter([" A1\n", "bad\0serial", "A2\n", "\n"])
        hot = {"steps": [{"set": {"temperature": 70, "supply": 1.85}}]}
        runs = labcal.run_tray(hot, bench, lot="L", ask=ask)
    assert [(run.serial, run.lot, run.status) for run in runs] == [("A1", "L", "passed"), ("A2", "L", "passed")]
    assert states == [(False, 0, 25)] * 4


def test_a_dead_chip_does_not_end_the_tray_but_an_unsafe_bench_does(benches):
    def watch(progress):
        if progress.kind == "start" and "B" in progress.message:
            benches[-1].rig.unplugged.add("dut")
        if progress.kind == "level" and benches[-1].bench.file.spec.dut.serial == "D":
            benches[-1].rig.unplugged.add("generator")

    requests = []
    with pytest.raises(labcal.InstrumentError, match="MAY STILL BE ON") as raised:
        labcal.run_tray(SHORT, lot="L", serials="A,B,C,D,E", ask=requests.append, watch=watch)
    assert [run.status for run in labcal.runs()[::-1]] == ["passed", "error", "passed", "error"]
    assert requests[-1] == "The bench is safe. Put in D (4 of 5), then press Enter."
    assert "Not finished: D and the 1 after it." in raised.value.__notes__


def test_the_tray_command_prompts_and_sums_up(cli, labcal_bench, tmp_path):
    (tmp_path / "mine.py").write_text("def f(context):\n    print('noise')\n    return {'n': len(context.serial)}\n")
    (tmp_path / "s.yaml").write_text("steps: [call: {function: 'mine.py:f', limits: {n: {max: 2}}}]")
    arguments = ("tray", "s.yaml", "--bench", labcal_bench.path, "--lot", "L", "--json")
    done = cli(*arguments, input="A1\nA22\n", status=1)
    assert [(run["serial"], run["status"]) for run in json.loads(done.stdout)["runs"]] == [
        ("A1", "passed"),
        ("A22", "failed"),
    ]
    assert done.stderr.count("type or scan its serial") == 3
    assert "needs an operator" in cli(*arguments, "--serials", "B1..B2", input="", status=2).stderr


def test_the_shipped_tray_and_corners_run_as_they_are():
    assert len(labcal.run_tray("tray", lot="L", serials="SIM-01..SIM-02")) == labcal.lot("L").chips == 2
    run = labcal.run("corners")
    assert (run.status, len(labcal.results(run))) == ("passed", 1 + labcal.dry_run("corners").points)
