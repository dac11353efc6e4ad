"""A run neither harms nor passes a chip in the wrong conditions, and does not blame it for an instrument's fault."""

import pytest
from benches import after_each_command
from support import background, events, write_bench

import labcal

pytestmark = pytest.mark.usefixtures("store")

FOREGROUND = {"foreground": {"pairs": 16384}}
AT_70 = {"set": {"temperature": 70}}


def inject(*faults):
    return lambda rig, clock: [rig.inject(fault) for fault in faults]


def inject_at_record(number, fault):
    """Inject the fault just before the board takes its record of this `number`."""

    def arm(rig, clock):
        record = rig.board.respond

        def respond(command):
            if command.startswith(b"ACQ") and rig.world.records + 1 == number:
                rig.inject(fault)
            return record(command)

        rig.board.respond = respond

    return arm


def test_a_chip_in_a_chamber_that_is_stuck_hot_is_not_powered_or_driven_by_a_run_or_its_resume(tmp_path, benches):
    bench = write_bench(tmp_path, "corners", simulation={"faults": ["stuck-hot-chamber"]})

    def leave_powered(progress):
        if progress.kind == "start":
            benches[-1].rig.supply.output.on = True
            benches[-1].rig.log = []

    for start in (
        lambda **keys: labcal.run({"steps": [FOREGROUND]}, bench, **keys),
        lambda **keys: labcal.resume("latest", **keys),
    ):
        with pytest.raises(labcal.InstrumentError, match=r"after 2 h it still reads 200\.0 °C"):
            start(watch=leave_powered)
        rig = benches[-1].rig
        assert not [command for _, command in rig.log if b" ON" in command]
        assert (rig.supply.output.on, rig.world.records, labcal.runs()[0].status) == (False, 0, "error")
    with pytest.raises(labcal.InstrumentError, match=r"it reads 200\.0 °C, outside"):
        labcal.check(bench)


def test_a_run_waits_for_a_chamber_that_was_left_hot(go):
    powered_at = []

    def arm(rig, clock):
        rig.inject("hot-chamber")
        after_each_command(rig, lambda *_: rig.supply.output.on and powered_at.append(rig.world.temperature()))

    run, _ = go({"wait": "1 s"}, at={("start", 1): arm}, base="corners")
    assert run.status == "passed"
    assert 120 < max(powered_at) <= 126
    assert "Waiting up to 2 h" in events(run, "alarm")[0].message


@pytest.mark.parametrize("every", ["10 s", "1 h"])
def test_a_chamber_that_restarts_in_a_background_is_set_up_again(go, every):
    steps = AT_70, background(updates=3, every=every)
    run, _ = go(*steps, at={1: inject("power-cycle:chamber:0")}, base="corners", chamber={"driver": "thermostream"})
    assert run.status == "passed"
    assert labcal.history(run).temperature_c.min() >= 69
    assert "whether it has restarted" in events(run, "outage")[0].message
    assert len(events(run, "recovered")) == 1


def test_a_lost_set_point_is_sent_again_before_the_temperature_shows_it(go):
    def lose_set_point(rig, clock):
        rig.chamber.respond(b":SOURCE:CLOOP1:SPOINT 23")

    run, _ = go(AT_70, background(updates=3, every="1 s"), at={1: lose_set_point}, base="corners")
    assert run.status == "passed"
    assert "its set point is 23.0 °C where 70 °C was set" in events(run, "outage")[0].message
    assert len(events(run, "recovered")) == 1


@pytest.mark.parametrize("role", ["chamber", "supply"])
def test_one_garbled_reading_costs_a_background_nothing(go, role):
    run, rig = go(AT_70, background(updates=2), at={1: inject(f"garbled-reading:{role}")}, base="corners")
    assert (run.status, rig.faults_to_come, events(run, "outage"), events(run, "alarm")) == ("passed", 0, [], [])


@pytest.mark.parametrize(
    ("wait", "fault"), [("1 d", "tripped-supply"), ("10 s", "tripped-supply"), ("1 d", "short-circuit")]
)
def test_a_supply_that_drops_in_a_wait_loses_the_chip_its_signal_and_stops_the_run(go, benches, wait, fault):
    with pytest.raises(labcal.InstrumentError, match=r"where 1\.8 V was set"):
        go(background(updates=1), {"wait": wait}, at={("step", 2): inject(fault)}, base="corners")
    (run,) = labcal.runs()
    assert (run.status, benches[-1].rig.path, run.ended - run.started < 100) == ("error", "scaled", True)


def test_a_supply_that_drops_in_a_soak_stops_the_run_before_the_soak_ends(go):
    with pytest.raises(labcal.InstrumentError, match=r"where 1\.8 V was set"):
        go(AT_70, at={("tick", 1): inject("tripped-supply")}, base="corners")
    assert events(labcal.runs()[0], "conditions") == []


def test_a_supply_that_is_silent_for_a_while_in_a_wait_is_logged_and_the_signal_removed(go):
    def silence(rig, clock):
        rig.back_at[rig.supply] = rig.world.age + 200

    run, rig = go(background(updates=1), {"wait": "1 h"}, at={("step", 2): silence}, base="corners")
    assert (run.status, rig.path) == ("passed", "scaled")
    assert [event.data["what"] for event in events(run, "outage") + events(run, "recovered")] == ["supply"] * 2


def test_a_supply_that_drops_between_updates_is_switched_on_again_long_before_the_next(go):
    run, _ = go(background(updates=2, every="1 d"), at={1: inject("tripped-supply")}, base="corners")
    assert run.status == "passed"
    assert events(run, "recovered")[0].time - run.started < 100


@pytest.mark.parametrize(
    ("role", "cause"), [("generator", "its output went off during a record"), ("switch", "has left the direct path")]
)
def test_an_instrument_that_restarts_under_a_signal_is_an_error_and_not_a_failed_chip(go, role, cause):
    paths = []
    go(
        FOREGROUND,
        at={
            ("start", 1): lambda rig, clock: after_each_command(
                rig, lambda _, command: command.startswith("ACQ") and paths.append(rig.path)
            )
        },
    )
    on_direct = [number for number, path in enumerate(paths, 1) if path == "direct"]
    for number in (on_direct[1], on_direct[-1]):  # while the amplitude is found, and in the direct record
        with pytest.raises(labcal.InstrumentError, match=cause):
            go(FOREGROUND, at={("start", 1): inject_at_record(number, f"power-cycle:{role}:0")})


def test_a_short_that_the_meter_shows_late_is_an_error_and_not_a_failed_chip(go):
    with pytest.raises(labcal.InstrumentError, match="Look for a short"):
        go(FOREGROUND, at={("level", 1): inject("short-circuit")}, base="corners", supply={"driver": "rigol-dp800"})
