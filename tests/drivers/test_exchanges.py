"""Each driver's exact commands, against replies in the form that the real instrument gives."""

import os
import sys

import numpy as np
import pytest
from support import write_bench

from labcal import InstrumentError
from labcal.bench.drivers import build_drivers
from labcal.bench.file import load_bench

OK, KEYSIGHT_OK = ("SYST:ERR?", '0,"No error"'), ("SYST:ERR?", '+0,"No error"')
FREQUENCY = 10_770_123.456789


def told(*commands):
    return [(command, None) for command in commands]


def drive(scripted, driver, exchange, **section):
    with scripted("generator", {"driver": driver, **section}, exchange) as generator:
        generator.connect()
        generator.set_sine(FREQUENCY, 0.25)
        generator.set_output(True)
        generator.set_output(False)


def test_keysight_33500(scripted):
    modes = ("SWE", "AM", "FM", "PM", "FSK", "BPSK", "SUM")
    exchange = [
        ("*IDN?", "Keysight Technologies,33622A,MY00000001,A.02.03-3.15-03-64-02"),
        ("SYST:ERR?", '-113,"Undefined header"'),  # from before, so not ours
        KEYSIGHT_OK,
        *told(*(f"SOUR2:{mode}:STAT OFF" for mode in modes)),
        ("SYST:ERR?", '-113,"Undefined header"'),  # a mode that this model lacks
        KEYSIGHT_OK,
        *told("SOUR2:BURS:STAT OFF", "OUTP2:LOAD INF", "SOUR2:VOLT:UNIT VPP", "SOUR2:FUNC SIN", "SOUR2:VOLT:OFFS 0"),
        *told("SOUR2:FREQ 10770123.456789"),
        KEYSIGHT_OK,
        *told("SOUR2:VOLT 0.5"),
        KEYSIGHT_OK,
        ("OUTP2:LOAD?", "+9.900000000000000E+37"),
        ("SOUR2:FUNC?", "SIN"),
        ("SOUR2:FREQ?", "+1.077012345678900E+07"),
        ("SOUR2:VOLT?", "+5.000000000000000E-01"),
        ("SOUR2:VOLT:OFFS?", "+0.000000000000000E+00"),
        *[("OUTP2 ON", None), KEYSIGHT_OK, ("OUTP2?", "1"), ("OUTP2 OFF", None), ("OUTP2?", "0")],
    ]
    drive(scripted, "keysight-33500", exchange, channel=2, load="high-z")


@pytest.mark.parametrize(
    ("driver", "model", "high_z"),
    [("rigol-dg1000z", "DG1062Z", "9.900000E+37"), ("rigol-dg4000", "DG4162", "INFINITY")],
)
def test_rigol(scripted, driver, model, high_z):
    exchange = [
        *[("*IDN?", f"Rigol Technologies,{model},DG0000000001,03.01.12  "), OK],
        *[*told(":SOUR1:SWE:STAT OFF", ":SOUR1:MOD:STAT OFF"), OK],
        *told(":SOUR1:BURS OFF", ":OUTP1:IMP INF", ":SOUR1:VOLT:UNIT VPP", ":SOUR1:FUNC SIN", ":SOUR1:VOLT:OFFS 0"),
        *[(":SOUR1:FREQ 10770123.456789", None), OK, (":SOUR1:VOLT 0.5", None), OK],
        *[(":OUTP1:IMP?", high_z), (":SOUR1:FUNC?", "SIN"), (":SOUR1:FREQ?", "1.077012E+07")],
        *[(":SOUR1:VOLT?", "5.000000E-01"), (":SOUR1:VOLT:OFFS?", "0.000000E+00")],
        *[(":OUTP1 ON", None), OK, (":OUTP1?", "ON"), (":OUTP1 OFF", None), (":OUTP1?", "OFF")],
    ]
    drive(scripted, driver, exchange, load="high-z")


def test_siglent(scripted):
    def output(state):
        return "C1:OUTP?", f"C1:OUTP {state},LOAD,50,POWERON_STATE,OFF,PLRT,NOR"

    exchange = [
        *[("*IDN?", "Siglent Technologies,SDG2122X,SDG2X000000001,2.01.01.35R3B2"), OK],
        *[*told("C1:SWWV STATE,OFF", "C1:MDWV STATE,OFF"), OK],
        *[*told("C1:BTWV STATE,OFF", "C1:OUTP LOAD,50", "C1:BSWV WVTP,SINE,FRQ,10770123.456789,OFST,0"), OK],
        *[("C1:BSWV AMP,0.500000", None), ("SYST:ERR?", '-108,"Parameter not allowed"'), OK, output("OFF")],
        ("C1:BSWV?", "C1:BSWV WVTP,SINE,FRQ,10770123.46HZ,PERI,9.28e-08S,AMP,0.5V,AMPVRMS,0.1768Vrms,OFST,0V,PHSE,0"),
        *[("C1:OUTP ON", None), OK, output("ON"), ("C1:OUTP OFF", None), output("OFF")],
    ]
    drive(scripted, "siglent-sdg2000x", exchange)


@pytest.mark.parametrize(("driver", "model"), [("tektronix-afg3000", "AFG3252"), ("tektronix-afg31000", "AFG31052")])
def test_tektronix(scripted, driver, model):
    exchange = [
        *[("*IDN?", f"TEKTRONIX,{model},C000001,SCPI:99.0 FV:3.2.4"), OK],
        *[*told("SOUR1:FREQ:MODE CW", *(f"SOUR1:{mode}:STAT OFF" for mode in ("AM", "FM", "PM", "FSK"))), OK],
        *told("SOUR1:BURS:STAT OFF", "OUTP1:IMP 50", "SOUR1:VOLT:UNIT VPP", "SOUR1:FUNC:SHAP SIN", "SOUR1:VOLT:OFFS 0"),
        *[("SOUR1:FREQ:FIX 10770123.456789", None), OK, ("SOUR1:VOLT:AMPL 0.5", None), OK],
        *[("OUTP1:IMP?", "5.0E+01"), ("SOUR1:FUNC:SHAP?", "SIN"), ("SOUR1:FREQ:FIX?", "1.0770123457E+07")],
        *[("SOUR1:VOLT:AMPL?", "5.000E-01"), ("SOUR1:VOLT:OFFS?", "0.000E+00")],
        *[("OUTP1:STAT ON", None), OK, ("OUTP1:STAT?", "1"), ("OUTP1:STAT OFF", None), ("OUTP1:STAT?", "0")],
    ]
    drive(scripted, driver, exchange)


@pytest.mark.parametrize(("model", "load", "dbm"), [("SMA100B", "50 ohm", "-2.04"), ("SMB100A", "high-z", "-8.06")])
def test_rohde_schwarz(scripted, model, load, dbm):
    exchange = [
        *[("*IDN?", f"Rohde&Schwarz,{model},1419.8888K02/000001,5.00.122.24 SP1"), OK],
        *[*told("MOD:ALL:STAT 0", "SOUR:PULM:STAT 0", "UNIT:POW DBM", "SOUR:POW:OFFS 0"), OK],
        *[*told("SOUR:FREQ:MODE CW", "SOUR:FREQ 10770123.456789"), OK, (f"SOUR:POW {dbm}", None), OK],
        *[("SOUR:FREQ?", "10770123.457"), ("SOUR:POW?", dbm)],
        *[("OUTP:STAT ON", None), OK, ("OUTP:STAT?", "1"), ("OUTP:STAT OFF", None), ("OUTP:STAT?", "0")],
    ]
    drive(scripted, f"rohde-schwarz-{model.lower()}", exchange, load=load)


def select(scripted, driver, paths, exchange, ending=b"\n"):
    with scripted("switch", {"driver": driver, "paths": paths}, exchange, ending) as switch:
        switch.connect()
        switch.select("direct")


def test_keysight_34970_never_opens_an_rf_channel(scripted):
    exchange = [
        *[("*IDN?", b"HEWLETT-PACKARD,34970A,0,13-2-2\r\n"), KEYSIGHT_OK],
        *[("SYST:CTYP? 100", "HEWLETT-PACKARD,34905A,0,1.0"), ("SYST:CTYP? 300", "HEWLETT-PACKARD,34903A,0,1.0")],
        *[*told("ROUT:OPEN (@301)", "ROUT:CLOS (@112)"), KEYSIGHT_OK, ("*OPC?", "+1")],
        *[("ROUT:CLOS? (@111)", "0"), ("ROUT:CLOS? (@301)", "0"), ("ROUT:CLOS? (@112)", "1")],
    ]
    select(scripted, "keysight-34970", {"scaled": [111, 301], "direct": 112}, exchange)


def test_keysight_11713(scripted):
    exchange = [
        *[("*IDN?", "Agilent Technologies,11713C,MY1,1.0"), KEYSIGHT_OK],
        *[*told("ROUT:OPEN (@102)", "ROUT:CLOS (@101)"), KEYSIGHT_OK],
        *[("ROUT:OPEN? (@102)", "1"), ("ROUT:OPEN? (@101)", "0")],
    ]
    select(scripted, "keysight-11713", {"direct": 101, "scaled": 102}, exchange)


def test_minicircuits(scripted):
    exchange = [
        *[("MN?", b"\nMN=RC-2SPDT-A18\r\n"), ("SN?", b"SN=11\r\n")],
        *[("SETA=0", b"1\r\n"), ("SETB=1", b"1\r\n"), ("SWPORT?", b"2\r\n")],
    ]
    select(scripted, "minicircuits-rc", {"direct": ["A=0", "B=1"], "scaled": {"A": "on"}}, exchange, b"\r\n")


def test_numato(scripted):
    answers = [("relay read 0", "off"), ("ver", "00000008"), ("relay off 0", ""), ("relay read 0", "off")]
    answers += [("relay on G", ""), ("relay read G", "on")]
    exchange = [(command, "\n\r".join(filter(None, [command, answer, ">"])).encode()) for command, answer in answers]
    select(scripted, "numato", {"direct": 16, "scaled": 0}, exchange, b"\r")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_lcus(tmp_path):
    ours, theirs = os.openpty()
    section = {"driver": "lcus-1", "resource": os.ttyname(theirs), "paths": {"direct": {1: "on"}, "scaled": []}}
    switch = build_drivers(load_bench(write_bench(tmp_path, visa="@py", simulation=None, switch=section)))["switch"]
    switch.connect()
    switch.select("direct")
    switch.select("scaled")
    assert os.read(ours, 99).hex(" ") == "a0 01 01 a2 a0 01 00 a1"
    os.close(ours)
    os.close(theirs)
    with pytest.raises(InstrumentError, match="lcus-1"):
        switch.select("direct")
    switch.close()


@pytest.mark.parametrize(
    ("section", "identity", "query"),
    [
        ({"driver": "keysight-34461a"}, "Keysight Technologies,34461A,MY1,A.02", "MEAS:TEMP? FRTD,85"),
        (
            {"driver": "keysight-34970", "channel": 203, "probe": "thermocouple-k"},
            "Agilent Technologies,34972A,MY1,1.17",
            "MEAS:TEMP? TC,K,(@203)",
        ),
    ],
)
def test_thermometers(scripted, section, identity, query):
    exchange = [("*IDN?", identity), OK, (query, "+2.35000000E+01"), OK, (query, "+9.90000000E+37"), OK]
    with scripted("thermometer", section, exchange) as thermometer:
        thermometer.connect()
        assert [thermometer.temperature(), thermometer.temperature()] == [23.5, None]


def test_scpi_adc_with_line_feeds_inside_its_blocks(scripted):
    rows = bytes([10, 13, 0, 1, 2, 3, 4, 5, 6, 7, 13, 10])
    exchange = [("*IDN?", "Lab,board,7,1"), OK, ("ACQ:DATA? 2", b"#212" + rows + b"\n"), OK]
    exchange += [("ACQ:PAIR? 1", b"#800000012" + rows + b"\r\n"), OK]
    with scripted("dut", {}, exchange) as dut:
        dut.connect()
        assert np.array_equal(dut.acquire(2), np.reshape(list(rows), (2, 6)))
        assert dut.acquire_pairs(1).tobytes() == rows
