"""Neither a chamber nor a supply can hurt the chip."""

import math

import pytest
from benches import TONE, after_each_command, connected, prepared

import labcal
from labcal.bench.control import ChamberRunaway

SUPPLIES = ["keysight-e36300", "rigol-dp800"]


def with_signal(tmp_path, path="direct", **changes):
    bench, rig = connected(tmp_path, "corners", **changes)
    give_signal(bench, path)
    return bench, rig


def give_signal(bench, path):
    bench.select(path)
    if path != "application":
        bench.sine(TONE, 0.5)


def has_signal(rig):
    return rig.output_on or rig.path == "application"


def supply_changes(rig):
    """A list that fills with each new voltage at the chip, the current limit, and whether the chip had a signal."""
    changes, volts = [], [rig.supply_volts()]

    def look(role, command):
        if rig.supply_volts() != volts[-1]:
            volts.append(rig.supply_volts())
            changes.append((volts[-1], rig.supply.output.limit, has_signal(rig)))

    after_each_command(rig, look)
    return changes


@pytest.mark.parametrize(
    ("role", "inside", "outside"),
    [("chamber", (-40, 125), (-40.1, 125.1, math.nan)), ("supply", (1.6, 2), (1.59, 2.01, math.nan))],
)
def test_a_set_point_outside_the_range_is_never_sent(tmp_path, role, inside, outside):
    bench, rig = connected(tmp_path, "corners")
    for value in outside:
        with pytest.raises(labcal.InstrumentError, match=f"Refusing the set point.*outside the {role}'s `min`"):
            getattr(bench, role).set(value)
    assert rig.log == []
    for value in inside:
        getattr(bench, role).set(value)
    assert (rig.chamber.set_point, rig.supply_volts()) in ((125, 1.8), (25, 2))


def test_without_a_min_a_supply_goes_no_lower_than_half(tmp_path):
    bench, _ = prepared(tmp_path, "corners", supply={"min": None})
    bench.supply.check(0.9)
    with pytest.raises(ValueError, match=r"0\.9 to 2 V"):
        bench.supply.check(0.89)


@pytest.mark.parametrize("driver", SUPPLIES)
@pytest.mark.parametrize("left_on", [False, True])
def test_the_chip_is_powered_with_the_limit_first_and_no_signal(tmp_path, driver, left_on):
    bench, rig = prepared(tmp_path, "corners", supply={"driver": driver})
    rig.inject("left-over:supply")
    rig.supply.output.volts, rig.supply.output.on = 1.0 if left_on else 5.0, left_on
    rig.exchange("switch", b"ROUT:CLOS (@113)")
    rig.inject("switched-on")
    changes = supply_changes(rig)
    bench.connect()
    assert changes == [(1.8, 0.3, False)]


@pytest.mark.parametrize("path", ["direct", "application"])
@pytest.mark.parametrize("volts", [1.7, 1.81])
def test_the_signal_is_off_while_the_supply_changes_and_changes_back(tmp_path, path, volts):
    bench, rig = with_signal(tmp_path, path)
    changes = supply_changes(rig)
    began = bench.clock.monotonic()
    bench.supply.set(volts)
    assert bench.clock.monotonic() - began >= 0.5
    give_signal(bench, path)
    bench.close()
    assert changes == [(volts, 0.3, False), (1.8, 0.3, False)]


def test_a_supply_that_does_not_change_leaves_the_application_its_path(tmp_path):
    bench, rig = with_signal(tmp_path, "application")
    bench.supply.set(1.8)
    bench.recover()
    bench.close()
    assert rig.path == "application"


@pytest.mark.parametrize("path", ["direct", "application"])
@pytest.mark.parametrize("fault", ["short-circuit", "power-cycle:supply:0"])
def test_a_supply_that_fails_takes_the_signal_away_and_spoils_the_record(tmp_path, path, fault):
    bench, rig = with_signal(tmp_path, path)
    rig.inject(fault)
    with pytest.raises(labcal.InstrumentError, match=r"supply.*where 1\.8 V was set, with a limit of 300 mA"):
        bench.record(16)
    assert not has_signal(rig)
    after_each_command(rig, lambda role, command: has_signal(rig) and pytest.fail(command))
    with pytest.raises(labcal.InstrumentError, match=r"where 1\.8 V was set"):
        give_signal(bench, path)


def test_a_switch_that_fell_back_does_not_return_the_application_to_a_dead_chip(tmp_path):
    bench, rig = with_signal(tmp_path, "application")
    for role in ("supply", "switch"):
        rig.inject(f"power-cycle:{role}:0")
    after_each_command(rig, lambda role, command: has_signal(rig) and pytest.fail(command))
    with pytest.raises(labcal.InstrumentError, match="supply"):
        bench.reselect()


@pytest.mark.parametrize(("volts", "stays_on"), [(2.02, True), (2.04, False)])
def test_a_supply_that_was_turned_up_past_its_max_is_switched_off(tmp_path, volts, stays_on):
    bench, rig = with_signal(tmp_path)
    rig.supply.output.volts = 1.829
    bench.record(16)
    rig.supply.output.volts = volts
    with pytest.raises(labcal.InstrumentError, match=f"it gives {volts:.3f} V"):
        bench.record(16)
    assert (rig.supply.output.on, has_signal(rig)) == (stays_on, False)


def test_a_short_is_found_as_the_chip_is_powered(tmp_path):
    bench, rig = prepared(tmp_path, "corners")
    rig.inject("short-circuit")
    with pytest.raises(labcal.InstrumentError, match="Look for a short"):
        bench.connect()


def test_an_exit_waits_for_no_operator(tmp_path):
    bench, rig = with_signal(tmp_path, switch={"driver": "manual", "paths": None, "resource": None})
    bench.supply.set(1.7)
    bench.select("application")
    moves = rig.moves
    bench.close()
    assert (rig.supply_volts(), rig.moves) == (1.8, moves)


def test_an_exit_sets_the_chamber_again_if_it_lost_the_set_point(tmp_path):
    bench, rig = with_signal(tmp_path, chamber={"park": 30})
    bench.chamber.set(70)
    rig.inject("instrument-error:chamber:0")
    bench.close()
    assert (rig.output_on, rig.chamber.set_point) == (False, 30)


@pytest.mark.parametrize("path", ["direct", "application"])
def test_for_a_swap_the_chip_has_no_signal_and_no_power(tmp_path, path):
    bench, rig = with_signal(tmp_path, path)
    bench.chamber.set(70)
    changes = supply_changes(rig)
    bench.prepare_swap()
    assert rig.chamber.set_point == 25
    with pytest.raises(labcal.InstrumentError, match="while its supply is off"):
        bench.sine(TONE, 0.1)
    bench.recover()
    bench.close()
    assert changes == [(0, 0.3, False)]


def test_a_swap_without_a_supply_still_takes_the_signal_away(tmp_path):
    bench, rig = prepared(tmp_path)
    rig.exchange("switch", b"ROUT:CLOS (@113)")
    rig.inject("switched-on")
    bench.prepare_swap()
    assert not has_signal(rig)


@pytest.mark.parametrize(("seconds", "refused"), [(5, False), (11, True)])
def test_a_swap_waits_for_the_chip_to_discharge(tmp_path, seconds, refused):
    bench, rig = connected(tmp_path, "corners")
    empty_at = bench.clock.monotonic() + seconds
    rig.supply.volts_at_chip = lambda: 0.19 if bench.clock.monotonic() < empty_at else 0.17
    if refused:
        with pytest.raises(labcal.InstrumentError, match=r"still has 0\.19 V.*do not take it out"):
            bench.prepare_swap()
    else:
        bench.prepare_swap()
        assert bench.clock.monotonic() == pytest.approx(empty_at, abs=0.2)


@pytest.mark.parametrize(("settling", "allowed", "runaway"), [(True, 134, 136), (True, -49, -51), (False, 128, 129)])
def test_a_chamber_may_overshoot_but_not_run_away(tmp_path, settling, allowed, runaway):
    bench, rig = with_signal(tmp_path, "application")
    bench.chamber.set(70)
    rig.world.climate.jump_to(allowed)
    assert bench.chamber.read(settling=settling) == allowed
    assert (rig.chamber.set_point, rig.supply_volts(), has_signal(rig)) == (70, 1.8, True)
    rig.world.climate.jump_to(runaway)
    changes = supply_changes(rig)
    with pytest.raises(ChamberRunaway, match=f"has run away to {runaway}"):
        bench.chamber.read(settling=settling)
    bench.close()
    assert (rig.chamber.set_point, changes) == (25, [(0, 0.3, False)])


@pytest.mark.parametrize("garbled", [250.0, math.nan, None])
def test_one_bad_reading_is_outvoted_and_two_are_not(tmp_path, garbled):
    bench, _ = connected(tmp_path, "corners")
    readings = iter([garbled, 25.0, 25.0, garbled, 25.0, garbled])
    bench.instruments.drivers["chamber"].temperature = lambda: next(readings)
    assert bench.chamber.read() == 25
    with pytest.raises(labcal.InstrumentError, match=r"run away|gives no temperature"):
        bench.chamber.read()


def test_a_supply_that_could_not_be_switched_off_in_a_runaway_is_switched_off_at_the_exit(tmp_path):
    bench, rig = with_signal(tmp_path)
    rig.inject("outage:supply:0")
    rig.inject("stuck-hot-chamber")
    with pytest.raises(ChamberRunaway):
        bench.chamber.read()
    assert rig.supply.output.on
    bench.clock.sleep(30)
    bench.close()
    assert not rig.supply.output.on


def test_the_generator_does_not_go_on_driving_a_chip_that_has_become_too_hot(tmp_path):
    bench, rig = with_signal(tmp_path)
    rig.inject("stuck-hot-chamber")
    bench.clock.sleep(bench.clock.poll_s)
    with pytest.raises(ChamberRunaway):
        bench.sine(TONE, 0.6)
    assert not rig.output_on


@pytest.mark.parametrize("driver", SUPPLIES)
def test_a_supply_that_restarts_as_it_is_switched_on_does_not_give_its_stored_voltage(tmp_path, driver):
    bench, rig = prepared(tmp_path, "corners", supply={"driver": driver})
    rig.inject("restart-at-switch-on")
    changes = supply_changes(rig)
    bench.connect()
    assert (rig.faults_to_come, changes) == (0, [(1.8, 0.3, False)])


def test_a_slow_meter_is_awaited_and_does_not_hide_an_output_that_went_off(tmp_path):
    bench, rig = with_signal(tmp_path, supply={"driver": "rigol-dp800"})
    assert bench.clock.monotonic() > rig.supply.meter_lag_s > 1
    rig.inject("tripped-supply")
    with pytest.raises(labcal.InstrumentError, match=r"its output is off where 1\.8 V was set"):
        bench.record(16)
    assert not has_signal(rig)


def test_a_voltage_above_max_is_switched_off_without_waiting_for_the_meter(tmp_path):
    bench, rig = prepared(tmp_path, "corners")
    rig.supply.volts_at_chip = lambda: 2.5 * rig.supply.output.on  # as with a sense lead that has come off
    with pytest.raises(labcal.InstrumentError, match=r"it gives 2\.500 V"):
        bench.connect()
    assert (rig.supply.output.on, bench.clock.monotonic() < 1) == (False, True)


@pytest.mark.parametrize("driver", ["watlow-f4t", "thermostream"])
def test_a_broken_sensor_is_no_temperature(tmp_path, driver):
    bench, rig = connected(tmp_path, "corners", chamber={"driver": driver})
    rig.inject("broken-sensor")
    with pytest.raises(labcal.InstrumentError, match=r"input error|open air sensor"):
        bench.chamber.read()


def test_an_f4t_that_never_answers_the_error_query_is_still_read(tmp_path):
    bench, rig = prepared(tmp_path, "corners")
    respond = rig.chamber.respond
    rig.chamber.respond = lambda command: b"" if b"ERROR?" in command else respond(command)
    bench.connect()
    assert bench.chamber.read() == 25
    assert sum(b"ERROR?" in command for _, command in rig.log) == 2


@pytest.mark.parametrize("options", [{}, {"cascade": True}])
def test_an_f4t_with_a_ramp_reaches_its_set_point_and_a_lost_one_is_noticed(tmp_path, options):
    bench, rig = connected(tmp_path, "corners", chamber={"options": options})
    rig.inject("left-over:chamber")
    assert bench.chamber.settle(70, soak=0) == pytest.approx(70, abs=1)
    rig.inject("instrument-error:chamber:0")
    with pytest.raises(labcal.InstrumentError, match="reads back as 70 °C after being set to 0 °C"):
        bench.chamber.set(0)


def test_a_thermostream_with_a_fault_is_left_with_its_air_off(tmp_path):
    bench, rig = connected(tmp_path, "corners", chamber={"driver": "thermostream"})
    assert bench.chamber.settle(-20, soak=0) == pytest.approx(-20, abs=1)
    rig.inject("instrument-error:chamber:0")
    with pytest.raises(labcal.InstrumentError, match="low air pressure"):
        bench.chamber.read()
    after_each_command(rig, lambda role, command: rig.chamber.flowing and pytest.fail(command))
    with pytest.raises(labcal.InstrumentError, match=r"THE CHAMBER.*its air was switched off"):
        bench.close()


def test_check_reads_the_chamber_and_the_supply():
    values = {finding.name: finding.value for finding in labcal.check("corners").findings}
    assert (values["chamber"], values["supply"], values["supply current"]) == (25, 1.8, 0.12)


def test_a_failed_supply_is_the_error_even_if_the_switch_is_away_too(tmp_path):
    bench, rig = with_signal(tmp_path, "application")
    rig.inject("unplugged:switch:0")
    rig.supply.output.volts = 3.0
    with pytest.raises(labcal.InstrumentError, match=r"it gives 3\.000 V"):
        bench.record(16)
    assert not rig.supply.output.on


def test_a_swap_that_fails_still_ends_safe(tmp_path):
    bench, rig = prepared(tmp_path, "corners")
    rig.exchange("chamber", b"SOURCE:CLOOP1:SPOINT 158")
    rig.inject("unplugged:supply:0")
    with pytest.raises(labcal.InstrumentError, match="supply"):
        bench.prepare_swap()
    bench.close()
    assert rig.chamber.set_point == 25


def test_powering_down_takes_the_signal_away_first(tmp_path):
    bench, rig = with_signal(tmp_path)
    changes = supply_changes(rig)
    bench.supply.power_down()
    assert changes == [(0, 0.3, False)]


@pytest.mark.parametrize(
    ("resting", "absent"), [("chamber", {}), ("chamber", {"supply": None}), ("supply", {"chamber": None})], ids=str
)
def test_a_generator_switched_on_while_another_instrument_goes_to_rest_is_switched_off_again(tmp_path, resting, absent):
    bench, rig = with_signal(tmp_path, **absent)
    after_each_command(rig, lambda role, command: role == resting and rig.inject("switched-on"))
    bench.close()
    assert not rig.output_on


def test_a_supply_that_was_turned_down_by_hand_goes_back_without_a_signal(tmp_path):
    bench, rig = with_signal(tmp_path, "application")
    rig.supply.output.volts = 1.2
    changes = supply_changes(rig)
    bench.close()
    assert changes == [(1.8, 0.3, False)]


@pytest.mark.parametrize("switch", [None, {"paths": {"direct": 112, "scaled": 111}}], ids=["no switch", "two paths"])
def test_where_no_application_can_be_connected_a_failed_supply_moves_nothing(tmp_path, switch):
    bench, rig = with_signal(tmp_path, switch=switch)
    bench.path = None
    rig.log.clear()
    rig.inject("short-circuit")
    with pytest.raises(labcal.InstrumentError, match="Look for a short"):
        bench.record(16)
    assert not rig.output_on
    assert "switch" not in dict(rig.log)


def test_a_runaway_is_no_mere_outage_even_if_the_chamber_takes_no_set_point(tmp_path):
    bench, rig = connected(tmp_path, "corners")
    bench.chamber.read()
    bench.instruments.drivers["chamber"].temperature = lambda: 150.0
    rig.inject("unplugged:chamber:0")
    with pytest.raises(ChamberRunaway):
        bench.chamber.read()


def test_one_garbled_reading_does_not_end_the_wait_for_a_slow_meter(tmp_path):
    bench, _ = connected(tmp_path, "corners")
    bench.supply.set(1.8)
    driver, old = bench.instruments.drivers["supply"], (1.8, 0.1)
    readings, measure = iter([old, (250.0, 0.1), old, old, old]), driver.measure
    driver.measure = lambda: next(readings, None) or measure()
    bench.supply.set(1.71)
    assert bench.supply.read()[0] == pytest.approx(1.71, abs=0.01)
