"""Control of the chip's supply and chamber. No other code gives them a set point.

One reading may be garbled, so a reading that would stop the run is always taken again first.
"""

import math
import statistics
from collections.abc import Callable
from contextlib import suppress

from labcal.bench.drivers import Instruments
from labcal.bench.roles.environment import ChamberSection, SupplySection
from labcal.clock import Clock
from labcal.config.units import format_duration, format_si
from labcal.errors import InstrumentError

METER_LAG_S = 3.0  # a supply's meter may show an old value for this long
_METER_POLL_S = 0.1
_DISCHARGED = 0.1  # of `nominal`: below this voltage the chip may be taken out
_LONGEST_DISCHARGE_S = 10.0  # of a board's capacitors, with only the chip as their load

_OVERSHOOT_K = 10.0  # beyond the bench file's range, allowed only on the way to a set point
_ALLOWED_DEVIATION = 3.0  # tolerances. A controller oscillates by one or two; a fault or an open door gives more.
# A chamber that overshoots passes through its set point. So it has settled only when it has stayed there for this
# fraction of the time that it took to arrive, however short the soak.
_STAY_FRACTION = 0.1
_POLL_FRACTION = 0.05  # of the time waited so far
_POLL_LIMITS_S = (0.5, 20.0)


class WrongConditions(InstrumentError):
    """An instrument answers, but it no longer gives the chip the supply, temperature or signal that was set."""


class ChamberRunaway(WrongConditions):
    """The chamber is outside the bench file's range. The chip has been shut down, and a person should look."""


def _refuse_outside_range(check: Callable[[float], None], value: float) -> None:
    """The sequence was checked before the run. This catches every other caller."""
    try:
        check(value)
    except ValueError as error:
        raise InstrumentError(f"Refusing the set point: {error}.") from None


class SupplyControl:
    """Sets the chip's supply voltage, and confirms that the chip has it.

    Parameters
    ----------
    instruments : Instruments
        The bench's drivers.
    section : SupplySection
        The supply's keys in the bench file.
    clock : Clock
        For the settling times.
    remove_signal : callable
        `Bench.remove_signal`. The chip must have no input signal while its supply is off or changing.
    """

    def __init__(
        self, instruments: Instruments, section: SupplySection, clock: Clock, remove_signal: Callable[..., None]
    ) -> None:
        self._instruments = instruments
        self._section = section
        self._clock = clock
        self._remove_signal = remove_signal
        self._wanted: float | None = None  # None while the chip is meant to be off
        self._keep_off = False  # until the next `set`, also if switching off has failed

    def check(self, volts: float) -> None:
        """Raise `ValueError` for a voltage that the chip must not get. No instrument is used."""
        section = self._section
        if not section.lowest <= volts <= section.max:
            raise ValueError(
                f"{volts:g} V is outside the supply's `min` and `max`, {section.lowest:g} to {section.max:g} V"
            )

    def set(self, volts: float) -> None:
        """Power the chip at this voltage. Unless it has that already, its input signal is removed first."""
        _refuse_outside_range(self.check, volts)
        before = self.read()[0]
        if volts == self._wanted and not self._keep_off and self._is_near(before, volts) and self._is_on():
            return
        self._remove_signal()
        self._wanted, self._keep_off = volts, False
        with self._instruments.using("supply") as supply:
            supply.set_voltage(volts, self._section.current)
            supply.set_output(True)
        self._clock.sleep(self._section.settle)
        # The meter may still show the old voltage. A new voltage above `max` is no reason to wait.
        ceiling = max(before, self._section.max) + self._section.tolerance
        self._wait_until(lambda reading: self._is_near(reading, volts) or reading > ceiling, METER_LAG_S)
        self.confirm()

    def restore(self) -> None:
        """Power the chip again after an outage. A supply that lost its mains comes back with its output off."""
        if self._wanted is not None:
            self.set(self._wanted)

    def read(self) -> tuple[float, float]:
        """The measured volts and amperes."""
        with self._instruments.using("supply") as supply:
            volts, amperes = supply.measure()
            return float(volts), float(amperes)

    def confirm(self) -> None:
        """Unless the supply shows that the chip has its voltage, remove the signal and raise."""
        wanted = self._wanted
        if wanted is None:
            raise InstrumentError("Refusing to give the chip a signal while its supply is off.")
        try:
            for _ in range(2):
                volts, amperes = self.read()
                if self._is_near(volts, wanted) and self._is_on():
                    return
        except InstrumentError:
            self._remove_signal(urgent=True)  # a supply that does not answer may have lost its mains
            raise
        self._remove_signal(urgent=True)
        if volts > self._section.max + self._section.tolerance:
            self.switch_off()
        found = f"it gives {volts:.3f} V and {format_si(amperes, 'A', 3)}"
        if self._is_near(volts, wanted):
            found = "its output is off"
        raise WrongConditions(
            f"{self._instruments.name('supply')}: {found} where {wanted:g} V was set, with a limit of "
            f"{format_si(self._section.current, 'A')}. Look for a short, a chip the wrong way round, a protection "
            "that has tripped, or a power cut."
        )

    def switch_off(self) -> None:
        """Switch the output off. `restore` switches it on again."""
        self._keep_off = True
        with self._instruments.using("supply") as supply:
            supply.set_output(False)

    def power_down(self) -> None:
        """Switch off, and wait until the chip may be taken out."""
        self._wanted = None
        self._remove_signal()
        self.switch_off()
        discharged = _DISCHARGED * self._section.nominal
        volts = self._wait_until(lambda reading: reading <= discharged, _LONGEST_DISCHARGE_S)
        if volts > discharged:
            raise InstrumentError(
                f"{self._instruments.name('supply')}: the chip still has {volts:.2f} V with the output off. "
                "Something else feeds it; do not take it out."
            )

    def rest(self) -> None:
        """Set the nominal voltage, as at every exit. An output that is off stays off."""
        nominal = self._section.nominal
        if self._wanted == nominal:
            with suppress(WrongConditions):
                self.confirm()  # it removes the signal if the voltage is about to change
        else:
            self._remove_signal(urgent=True)
        if self._keep_off:
            self.switch_off()
        with self._instruments.using("supply") as supply:
            supply.set_voltage(nominal, self._section.current)

    def _is_near(self, reading: float, volts: float) -> bool:
        return abs(reading - volts) <= self._section.tolerance

    def _is_on(self) -> bool:
        """Unlike the meter, the output's state has no lag. A driver need not offer it."""
        with self._instruments.using("supply") as supply:
            return not hasattr(supply, "is_on") or bool(supply.is_on())

    def _wait_until(self, accept: Callable[[float], bool], seconds: float) -> float:
        """Read the voltage until `accept` is true of it or the time is over, and return the last reading.

        One reading may be garbled, so it must be true of two in a row.
        """
        deadline = self._clock.monotonic() + seconds
        while True:
            accepted = accept(volts := self.read()[0]) and accept(volts := self.read()[0])
            if accepted or self._clock.monotonic() >= deadline:
                return volts
            self._clock.sleep(_METER_POLL_S)


class ChamberControl:
    """Sets the chamber's temperature, waits for it, and confirms that it stays there.

    Parameters
    ----------
    instruments : Instruments
        The bench's drivers.
    section : ChamberSection
        The chamber's keys in the bench file.
    clock : Clock
        For the waits.
    shut_down_chip : callable
        Removes the chip's signal and its power, and raises nothing. It is called whenever the chamber is outside
        its range.
    """

    def __init__(
        self, instruments: Instruments, section: ChamberSection, clock: Clock, shut_down_chip: Callable[[], None]
    ) -> None:
        self._instruments = instruments
        self._section = section
        self._clock = clock
        self._shut_down_chip = shut_down_chip
        self._name = instruments.name("chamber")
        self._margin = _ALLOWED_DEVIATION * section.tolerance
        self._settled_at: float | None = None  # the set point, once the chamber has reached it
        self._last_reading = math.inf
        self._read_at = -math.inf

    def check(self, celsius: float) -> None:
        """Raise `ValueError` for a set point that the chip must not get. No instrument is used."""
        section = self._section
        if not section.min <= celsius <= section.max:
            raise ValueError(
                f"{celsius:g} °C is outside the chamber's `min` and `max`, {section.min:g} to {section.max:g} °C"
            )

    def set(self, celsius: float) -> None:
        """Send a set point, without waiting for it."""
        _refuse_outside_range(self.check, celsius)
        if celsius != self._settled_at:
            self._settled_at = None
        with self._instruments.using("chamber") as chamber:
            chamber.set_temperature(celsius)

    def park(self) -> None:
        self.set(self._section.park)

    def read(self, *, settling: bool = False) -> float:
        """The chamber's own reading in °C.

        If it is outside the range, shut the chip down and raise `ChamberRunaway`. A chamber that is `settling` may
        overshoot a little.
        """
        reading = self._measure()
        if self._outside_range(reading) > max(self._margin, _OVERSHOOT_K if settling else 0.0):
            raise self._runaway(f"it has run away to {reading:.1f} °C")
        return reading

    def confirm(self) -> float:
        """As `read`, but also raise if the chamber has left the set point at which it had settled."""
        reading = self.read()
        if self._settled_at is None:
            return reading
        if abs(reading - self._settled_at) > self._margin:
            raise WrongConditions(
                f"{self._name}: it has strayed to {reading:.1f} °C from its set point of {self._settled_at:g} °C. "
                "Check its door, and whether it has restarted."
            )
        self._confirm_set_point(self._settled_at)
        return reading

    def _confirm_set_point(self, celsius: float) -> None:
        """A chamber that has lost its set point takes minutes to show that in its temperature."""
        with self._instruments.using("chamber") as chamber:
            if not hasattr(chamber, "set_point"):
                return
            for _ in range(2):
                found = chamber.set_point()
                if abs(found - celsius) <= self._section.tolerance:
                    return
        raise WrongConditions(
            f"{self._name}: its set point is {found:.1f} °C where {celsius:g} °C was set. Check whether it has "
            "restarted, or whether someone has used its panel."
        )

    def confirm_if_due(self) -> None:
        """As `confirm`, but at most once in each polling interval, and only while the chamber answers."""
        if "chamber" in self._instruments.connected and self._clock.monotonic() - self._read_at >= self._clock.poll_s:
            try:
                self.confirm()
            except WrongConditions:
                raise
            except InstrumentError:
                pass  # the step's own check decides whether the run can do without the chamber

    def is_settled(self) -> bool:
        """Whether the chamber is still at the set point that it last reached."""
        return self._settled_at is not None and abs(self.read() - self._settled_at) <= self._margin

    def wait_for_range(self, announce: Callable[[str], None] | None) -> None:
        """If the chamber is outside its range, shut the chip down, and wait until the chamber is inside.

        Parameters
        ----------
        announce : callable or None
            Gets a message before the wait. With None, raise instead of waiting.
        """
        reading = self._measure()
        if self._outside_range(reading) <= self._margin:
            return
        if announce is None:
            raise self._runaway(f"it reads {reading:.1f} °C")
        self._shut_down_chip()
        self.park()
        limit = format_duration(self._section.arrive_within)
        finding = self._out_of_range(f"it reads {reading:.1f} °C")
        announce(f"{finding} Waiting up to {limit} for it to come into range.")
        began = self._clock.monotonic()
        while self._outside_range(reading) > self._section.tolerance:
            waited = self._clock.monotonic() - began
            if waited >= self._section.arrive_within:
                raise self._runaway(f"after {limit} it still reads {reading:.1f} °C")
            self._pause(waited)
            reading = self._measure()

    def settle(self, celsius: float, soak: float, on_reading: Callable[[float], None] | None = None) -> float:
        """Send a set point, wait until the reading has stayed within `tolerance` of it, and return that reading.

        Parameters
        ----------
        celsius : float
            The set point.
        soak : float
            The seconds for which the reading must stay.
        on_reading : callable, optional
            Gets each reading before the last.
        """
        section = self._section
        self._settled_at = None
        self.set(celsius)
        began = self._clock.monotonic()
        arrived: float | None = None
        while True:
            waited = self._clock.monotonic() - began
            reading = self.read(settling=True)
            if abs(reading - celsius) <= section.tolerance:
                arrived = waited if arrived is None else arrived
                if waited - arrived >= max(soak, _STAY_FRACTION * arrived):
                    self._settled_at = celsius
                    return reading
            elif waited < section.arrive_within:
                arrived = None
            else:
                self.read()  # a chamber that is stuck outside its range is the more serious fault
                raise InstrumentError(
                    f"The chamber has not settled at {celsius:g} °C within {format_duration(section.arrive_within)}: "
                    f"it reads {reading:.1f} °C. Check its door and its cooling, or raise `arrive_within` or "
                    "`tolerance`."
                )
            if on_reading is not None:
                on_reading(reading)
            self._pause(waited)

    def _pause(self, waited: float) -> None:
        shortest, longest = _POLL_LIMITS_S
        self._clock.sleep(min(max(_POLL_FRACTION * waited, shortest), longest))

    def _measure(self) -> float:
        """One reading if it is close to the last one; otherwise the median of three."""
        with self._instruments.using("chamber") as chamber:
            readings = [chamber.temperature()]
            if readings[0] is None or not abs(readings[0] - self._last_reading) <= self._section.tolerance:
                readings += [chamber.temperature(), chamber.temperature()]
        valid = [float(reading) for reading in readings if reading is not None and math.isfinite(reading)]
        if 2 * len(valid) < len(readings):
            raise InstrumentError(f"{self._name}: it gives no temperature. Check its sensor.")
        self._last_reading, self._read_at = statistics.median(valid), self._clock.monotonic()
        return self._last_reading

    def _outside_range(self, reading: float) -> float:
        """By how many kelvin. It is negative inside the range."""
        return max(self._section.min - reading, reading - self._section.max)

    def _out_of_range(self, finding: str) -> str:
        return f"{self._name}: {finding}, outside `min` and `max`, so the chip gets no signal and no power from labcal."

    def _runaway(self, finding: str) -> ChamberRunaway:
        self._shut_down_chip()
        with suppress(InstrumentError):  # the exit tries again, and reports a failure
            self.park()
        return ChamberRunaway(f"{self._out_of_range(finding)} Take the chip out, and check the chamber.")
