"""Every driver of a role behaves alike, over real sockets and ptys."""

from contextlib import closing, contextmanager
from importlib.metadata import entry_points
from pathlib import Path

import labcal_drivers
import pytest
import pyvisa
from support import FOREGROUND, STILL, write_bench, write_sequence

import labcal
from labcal.bench import Generator, Switch
from labcal.bench.drivers import build_drivers
from labcal.bench.file import load_bench

INSTALLED = {point.name: point.load() for point in entry_points(group="labcal.drivers")}
GENERATORS = sorted(name for name, driver in INSTALLED.items() if issubclass(driver, Generator))
SWITCHES = sorted(name for name, driver in INSTALLED.items() if issubclass(driver, Switch))
PATHS = {
    "keysight-34970": {"scaled": [111, 121], "direct": [112, 122], "application": [113, 123, 301]},
    "keysight-11713": {"scaled": 101, "direct": 102},
    "minicircuits-rc": {"scaled": {"A": "off"}, "direct": {"A": "on"}},
    "numato": {"scaled": [], "direct": [0, 1]},
    "lcus-1": {"scaled": {1: "off"}, "direct": {1: "on"}},
    "manual": None,
}
SERVED_SWITCHES = [name for name in SWITCHES if name != "manual"]


@contextmanager
def served(tmp_path, role, **section):
    bench = write_bench(tmp_path, simulation=STILL, **{role: section})
    with (
        labcal.simulate(tmp_path / "served.yaml", bench) as simulated,
        closing(build_drivers(load_bench(simulated))[role]) as driver,
    ):
        yield driver, simulated._rig, simulated


@pytest.mark.parametrize(("load", "unloaded"), [("50 ohm", 0.8), ("high-z", 0.4), ("150 ohm", 0.4 * 4 / 3)])
@pytest.mark.parametrize("name", GENERATORS)
def test_a_generator_gives_what_was_asked_whatever_state_it_was_in(tmp_path, name, load, unloaded):
    with served(tmp_path, "generator", driver=name, load=load) as (generator, rig, _):
        twin = rig.twins["generator"]
        if name.startswith("siglent"):
            twin.modes, twin.shape, twin.numbers["OFST"] = {"BTWV", "SWWV", "MDWV"}, "RAMP", 1.0
        else:
            for key, default in twin._defaults.items():
                if key.startswith(("burst", "sweep", "modulation")):
                    twin.set(key, "SWE" if default == "CW" else "1")
                elif key in ("shape", "offset", "power_offset") or default == "VPP":
                    twin.set(key, {"shape": "RAMP", "offset": 1, "power_offset": -10, "unit": "VRMS"}[key])
        assert "SIMULATED" in generator.connect()
        with pytest.raises(labcal.InstrumentError, match="before a level is set"):
            generator.set_output(True)
        generator.set_sine(10_770_123.456, 0.4)
        assert not rig.output_on
        generator.set_output(True)
        drive = rig.drive()
        assert (drive.on, drive.shape, drive.frequency, drive.offset, drive.steady) == (
            True,
            "SIN",
            10_770_123.456,
            0,
            True,
        )
        assert drive.peak == pytest.approx(unloaded, rel=1e-3)
        if hasattr(generator, "set_dc"):
            generator.set_dc(-0.4)
            assert (rig.drive().shape, rig.drive().offset) == ("DC", pytest.approx(-unloaded))
        generator.set_output(False)
        assert not rig.output_on


@pytest.mark.parametrize("name", GENERATORS)
def test_a_generator_raises_on_its_queue_and_on_a_setting_that_did_not_take(tmp_path, name):
    with served(tmp_path, "generator", driver=name) as (generator, rig, _):
        generator.connect()
        with pytest.raises(labcal.InstrumentError, match=r"reports|reads back"):
            generator.set_sine(9e9, 0.1)
        generator.set_sine(1e6, 0.1)
        generator.set_output(True)
        rig.inject("instrument-error:generator:0")
        with pytest.raises(labcal.InstrumentError, match=f"{name}.* at TCPIP.*Hardware error"):
            generator.set_sine(1e6, 0.2)
        rig.inject("instrument-error:generator:0")
        generator.set_output(False)  # no error may stand in the way of this
        assert not rig.output_on


@pytest.mark.parametrize("name", sorted(set(INSTALLED) - {"lcus-1", "manual"}))
def test_a_driver_refuses_another_model(tmp_path, name):
    role = (
        "generator"
        if name in GENERATORS
        else "switch"
        if name in SWITCHES
        else "dut"
        if "adc" in name
        else "thermometer"
    )
    with labcal.simulate(tmp_path / "served.yaml") as simulated:
        other = simulated.resources["switch" if role == "generator" else "generator"]
        section = {"driver": name, "resource": other, "timeout": 0.1}
        section |= {"paths": PATHS[name]} if role == "switch" else {"channel": 201} if role == "thermometer" else {}
        bench = write_bench(tmp_path, visa="@py", simulation=None, **{role: section})
        # Those with a language of their own get no answer at all.
        with (
            pytest.raises(
                labcal.InstrumentError, match="no reply" if name in ("numato", "minicircuits-rc") else "wrong model"
            ),
            closing(build_drivers(load_bench(bench))[role]) as driver,
        ):
            driver.connect()


@pytest.mark.parametrize("name", [name for name in SERVED_SWITCHES if name != "lcus-1"])
def test_a_switch_reaches_each_path_and_notices_a_fault(tmp_path, name):
    with served(tmp_path, "switch", driver=name, paths=PATHS[name]) as (switch, rig, _):
        assert switch.connect()
        for path in [*PATHS[name], "scaled", "direct"]:
            switch.select(path)
            assert rig.path == path
        rig.inject("instrument-error:switch:0")
        with pytest.raises(labcal.InstrumentError, match=name):
            switch.select("scaled")


@pytest.mark.parametrize(
    ("role", "name"), [*(("generator", name) for name in GENERATORS), *(("switch", name) for name in SERVED_SWITCHES)]
)
def test_each_completes_a_foreground(tmp_path, role, name):
    section = {"paths": PATHS[name], "settle": "1 ms"} if role == "switch" else {}
    with served(tmp_path, role, driver=name, **section) as (_, _, bench):
        run = labcal.run(write_sequence(tmp_path, FOREGROUND), bench, store=tmp_path / "s.db")
        assert run.status == "passed"
        assert labcal.run_calibration(run.id, store=tmp_path / "s.db").alpha == pytest.approx(0.505, abs=1e-4)
        assert not bench.output_on
        assert bench.relay_moves <= 5


def test_the_manual_switch_asks_the_operator(tmp_path):
    bench = write_bench(tmp_path, switch={"driver": "manual", "paths": None, "resource": None})
    assert labcal.run(write_sequence(tmp_path, FOREGROUND), bench, store=tmp_path / "s.db").status == "passed"


def test_the_manual_switch_with_nobody_there(tmp_path, cli, labcal_bench):
    bench = write_bench(tmp_path, labcal_bench.path, switch={"driver": "manual", "paths": None, "resource": None})
    done = cli("run", "two-phase", "--bench", bench, status=3, input="")
    assert "Connect the direct path" in done.stderr
    assert "standard input has ended" in done.stderr


@pytest.mark.parametrize(
    "definition", sorted(Path(labcal_drivers.__file__).parent.glob("*.yaml")), ids=lambda p: p.stem
)
def test_a_definition_works_in_plain_pyvisa_sim(definition):
    with closing(pyvisa.ResourceManager(f"{definition}@sim")) as manager:
        device = manager.open_resource("TCPIP::127.0.0.1::5025::SOCKET", read_termination="\n", write_termination="\n")
        assert device.query("*IDN?").count(",") == 3
        device.write("NO:SUCH")
        assert device.query("SYST:ERR?").startswith("-113")
