"""One instrument is one instrument, however its address is spelt."""

from contextlib import closing

import pytest
from benches import connected, needs_pty, prepared
from support import write_bench

import labcal
from labcal.bench.drivers import build_drivers
from labcal.bench.file import load_bench
from labcal.bench.lock import hold_bench, lock_names
from labcal.bench.port import instrument_key

SPELLINGS = [
    ["TCPIP::127.0.0.1::5026::SOCKET", "TCPIP0::127.0.0.1::5026::SOCKET", "TCPIP::LocalHost::5026::SOCKET"],
    ["TCPIP::127.0.0.2::INSTR", "TCPIP0::127.0.0.2::hislip0::INSTR", "TCPIP::127.0.0.2::5025::SOCKET"],
    ["TCPIP::127.0.0.2::gpib0,9::INSTR", "TCPIP0::127.0.0.2::GPIB0,9::INSTR"],
    ["GPIB::9", "GPIB0::9::INSTR"],
    ["COM3", "com3", "ASRL3::INSTR", "ASRLCOM3::INSTR"],
    ["/dev/ttyNONE0", "ASRL/dev/ttyNONE0::INSTR"],
    ["MyAlias", "myalias"],
]


def real_bench(tmp_path, **changes):
    return load_bench(write_bench(tmp_path, visa="@py", simulation=None, **changes))


def test_the_spellings_of_one_address_agree_and_those_of_two_do_not():
    keys = [{instrument_key(spelling) for spelling in spellings} for spellings in SPELLINGS]
    assert [len(same) for same in keys] == [1] * len(SPELLINGS)
    assert len(set.union(*keys)) == len(SPELLINGS)


@pytest.mark.parametrize("resource", ["/dev/ttyNONE0", "COM3", "GPIB::9", "USB::0x0957::0x2807::MY1::INSTR", "MyAlias"])
def test_a_real_bench_file_can_be_simulated_whatever_its_links(tmp_path, resource):
    bench = write_bench(tmp_path, generator={"resource": resource})
    assert labcal.run({"steps": [{"wait": "1 s"}]}, bench, store=tmp_path / "s.db").status == "passed"


@needs_pty
def test_a_link_to_a_port_is_that_port(tmp_path):
    (tmp_path / "by-id").symlink_to("/dev/ttyNONE0")
    assert instrument_key(f"ASRL{tmp_path}/by-id::INSTR") == instrument_key("/dev/ttyNONE0")


@pytest.mark.parametrize("spellings", SPELLINGS[:-1], ids=lambda spellings: spellings[0])
def test_no_spelling_gets_a_scan_onto_the_signals_module(tmp_path, spellings):
    def drivers(channel):
        thermometer = {"driver": "keysight-34970", "resource": spellings[-1], "channel": channel}
        return build_drivers(real_bench(tmp_path, switch={"resource": spellings[0]}, thermometer=thermometer))

    with pytest.raises(labcal.InputError, match="would open the signal's relays in slot 1"):
        drivers(101)
    shared = drivers(201)
    assert shared["thermometer"].link is shared["switch"].link


def test_another_unit_may_scan_any_module(tmp_path):
    thermometer = {"driver": "keysight-34970", "resource": "GPIB::9", "channel": 101}
    drivers = build_drivers(real_bench(tmp_path, thermometer=thermometer))
    assert drivers["thermometer"].link is not drivers["switch"].link


@needs_pty
@pytest.mark.parametrize("stated_by", ["switch", "thermometer"])
def test_a_port_under_its_system_name_keeps_its_baud_rate_when_it_is_shared(tmp_path, stated_by):
    import termios

    with labcal.simulate(tmp_path / "served.yaml", "ageing", ptys=["switch"]) as served:
        device = served.resources["switch"].removeprefix("ASRL").removesuffix("::INSTR")
        changes = {"switch": {"resource": device}, "thermometer": {}}
        changes[stated_by]["baud_rate"] = 4800
        drivers = build_drivers(load_bench(write_bench(tmp_path, served.path, **changes)))
        with closing(drivers["switch"]), open(device, "rb") as port:
            drivers["switch"].connect()
            assert drivers["thermometer"].temperature() == pytest.approx(25, abs=0.1)
            input_flags, *_, speed, _ = termios.tcgetattr(port)
    assert speed == termios.B4800
    assert input_flags & termios.IXON


def test_one_port_has_one_baud_rate(tmp_path):
    thermometer = {"driver": "keysight-34970", "resource": "ASRL3::INSTR", "channel": 201, "baud_rate": 9600}
    file = real_bench(tmp_path, switch={"resource": "COM3", "baud_rate": 4800}, thermometer=thermometer)
    with pytest.raises(labcal.InputError, match=r"baud_rate: differs"):
        build_drivers(file)


def test_the_lock_is_seen_from_another_temporary_folder(tmp_path, monkeypatch):
    with hold_bench([str(tmp_path)], "the first"):
        monkeypatch.setenv("TMPDIR", str(tmp_path))
        monkeypatch.setattr("tempfile.tempdir", None)
        with pytest.raises(labcal.InputError, match="in use by the first"), hold_bench([str(tmp_path)], "the second"):
            pass


def test_an_instrument_is_locked_under_every_spelling(tmp_path, monkeypatch):
    monkeypatch.setattr("labcal.bench.lock.lock_folder", lambda: tmp_path)

    def names(generator, dut):
        file = real_bench(tmp_path, generator={"resource": generator}, dut={"resource": dut}, switch=None)
        return lock_names(file, tmp_path)

    with hold_bench(names("GPIB::9", None), "the first"):
        for second in (names("GPIB0::9::INSTR", "COM4"), names("GPIB::8", None)):
            with pytest.raises(labcal.InputError, match="in use by the first"), hold_bench(second, "the second"):
                pass
        with hold_bench(names("GPIB::8", "COM4"), "another bench"):
            pass


@pytest.mark.parametrize(
    ("application", "cause"),
    [(113, "application path closes 0 of the channels 121 to 124"), ([113, 125], "34905A has no channel 125")],
)
def test_paths_that_an_rf_module_cannot_give_are_refused_on_connecting(tmp_path, application, cause):
    paths = {"scaled": [111, 121], "direct": [112, 122]}
    bench, rig = prepared(tmp_path, switch={"paths": paths | {"application": application}})
    with pytest.raises(labcal.InputError, match=cause):
        bench.connect()
    assert rig.moves == 0
    bench, rig = connected(tmp_path, switch={"paths": paths | {"application": [113, 123]}})
    bench.select("application")
    assert rig.path == "application"


def test_a_multimeter_that_reads_no_thermocouples_says_so(tmp_path):
    thermometer = {"driver": "keysight-34461a", "resource": "GPIB::9", "probe": "thermocouple-k"}
    with pytest.raises(labcal.InputError, match="34461A reads no thermocouples"):
        connected(tmp_path, thermometer=thermometer)


def test_simulated_benches_are_one_only_for_one_chip_in_one_store(tmp_path):
    file = load_bench("rough")
    assert set(lock_names(file, tmp_path / "a.db")).isdisjoint(lock_names(file, tmp_path / "b.db"))
