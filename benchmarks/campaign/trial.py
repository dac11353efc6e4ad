"""One run under its faults, resumed once if it stops, and then judged against the simulator's truth."""

import signal
import sqlite3
import tempfile
import threading
import traceback
from contextlib import chdir
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np

import labcal
from campaign.boards import read_by
from campaign.referee import RefereedRig, Seen, Sheet
from campaign.setups import CHANNELS_ADC, CORNERS, Setup, draw_setup
from campaign.strikes import ALL_KINDS, OF_AN_INSTRUMENT, Strike, applies, draw_strike, is_recoverable
from labcal.sim.chip import Chip
from labcal.sim.scoring import peak_inl

SETUPS = 54
_HARMLESS_LSB = 1.0  # a passed run is wrong if its true error is above this,
_TIMES_STATED = 2.0  # and above this many times its stated one
_WIDEST_SPAN = 0.95
_AT_A_CORNER = {"celsius": 3.0, "volts": 0.03}  # what labcal itself lets a chamber and a supply stray by
_CLOCK_STEPS_S = (-7200.0, 30 * 86400.0)
_HELD_S = 2.5  # of real time: just past the wait after which a run carries on without its store
_OF_THE_CHIP = ("foreground:", "verify:")  # the results that rest on the latest record
_STORE = Path("labcal.db")


@dataclass(frozen=True)
class Verdict:
    number: int
    setup: Setup
    strikes: tuple[Strike, ...]  # those that came before the run had ended
    endings: tuple[str, ...]  # of the run, and of its `resume`
    message: str
    broken: dict[str, str]
    overdriven_by: str  # the kind of fault that itself overdrove the chip, if any
    true_lsb: float | None  # of a run that passed
    stated_lsb: float | None
    edges: list[int] = field(repr=False)

    def __str__(self) -> str:
        faults = " and ".join(map(str, self.strikes)) or "no fault"
        where = f"setup {self.setup.number} ({self.setup.sequence}, {self.setup.chip}, {self.setup.board})"
        return f"Trial {self.number}, {where}, {faults}: {', then '.join(self.endings)}. {self.broken} {self.message}"


class _Trial:
    def __init__(self, setup: Setup, seed: int, strikes: list[Strike]) -> None:
        self._setup, self._seed = setup, seed
        self._waiting = sorted(strikes, key=lambda strike: strike.moment)
        self._struck: list[Strike] = []
        self._sheet = Sheet()
        self._rig: RefereedRig | None = None
        self._said: list[str] = []
        self._edges = {0}
        self._calibrated: Seen | None = None  # the conditions of the latest calibration
        self._measured: list[Seen] = []  # those of each step's last record
        self._chips: set[tuple[int, ...]] = set()  # the seeds of those that gave an update or a verdict
        self._set_point: float | None = None  # at which the chamber last settled
        self._watch_raises = False
        self._holders: list[threading.Timer] = []

    def play(self, number: int) -> Verdict:
        Path("two-channels.yaml").write_text(CHANNELS_ADC, "utf-8")
        bench = self._setup.bench | {"simulation": self._setup.bench["simulation"] | {"seed": self._seed}}
        sequence = {"name": "campaign", "steps": self._setup.steps}
        endings = [self._attempt(partial(labcal.run, sequence, bench))]
        if endings[0] in ("error", "interrupted"):  # on a bench that someone has repaired meanwhile
            if any(strike.kind == "stuck-hot-chamber" for strike in self._struck):  # or that nobody has looked at
                bench["simulation"]["faults"] = ["stuck-hot-chamber"]
            endings.append(self._attempt(partial(labcal.resume, "latest", bench)))
        if endings != ["passed"] and all(is_recoverable(strike, self._setup) for strike in self._struck):
            self._sheet.breaks("recoverable", "the run did not pass")
        if "failed" in endings and all(strike.kind in OF_AN_INSTRUMENT for strike in self._struck):
            self._sheet.breaks("blame", "the chip failed")
        true, stated = self._score() if endings[-1] == "passed" else (None, None)
        sheet, edges = self._sheet, sorted(self._edges | {self._sheet.commands})
        outcome = (tuple(endings), self._said[-1], sheet.broken, sheet.overdriven_by, true, stated, edges)
        return Verdict(number, self._setup, tuple(self._struck), *outcome)

    def _attempt(self, start: partial[labcal.Run]) -> str:
        first_word = len(self._said)
        refereed = partial(RefereedRig, sheet=self._sheet, before_command=self._strike)
        with mock.patch("labcal.sim.rig.Rig", refereed), read_by(self._setup.board):
            try:
                ending = start(store=_STORE, watch=self._watch).status
            except labcal.LabcalError as error:
                ending = "error"
                self._said.append(" ".join([str(error), *getattr(error, "__notes__", [])]))
            except KeyboardInterrupt:
                ending = "interrupted"
            except Exception:
                ending = "crashed"
                self._sheet.breaks("crash", traceback.format_exc())
        for holder in self._holders:
            holder.join()
        if self._rig is not None:
            self._rig.check_exit(" ".join(self._said[first_word:]))
            self._check_loaded(ending)
        return ending

    def _check_loaded(self, ending: str) -> None:
        """A run that passed leaves its last calibration in the board. One that has none loads nothing."""
        image = self._rig.board.image
        if ending == "passed" and self._setup.loads and not self._rig.loss_of_image_unseen:
            if image != labcal.register_image(labcal.run_calibration("latest", store=_STORE)).tolist():
                self._sheet.breaks("load", "it passed, and the board does not have its calibration")
        elif image and not (self._setup.loads and self._calibrated):
            self._sheet.breaks("load", "a calibration was loaded that was not accepted, or not asked for")

    def _watch(self, progress: labcal.Progress) -> None:
        self._said.append(progress.message)
        latest = self._sheet.latest
        if progress.kind == "step":
            self._edges.add(self._sheet.commands)
        if progress.kind == "result" and latest is not None:
            self._measured.append(latest)
        if progress.kind == "update" or (self._calibrated is None and progress.kind == "result"):
            self._calibrated = latest
        if progress.kind == "update" or (progress.kind == "result" and progress.message.startswith(_OF_THE_CHIP)):
            self._chips.add(tuple(latest.specimen.seed))
            self._check_conditions(latest)
        if progress.kind == "conditions" and "chamber" in progress.message:
            self._set_point = self._rig.chamber.set_point
        if self._watch_raises:
            raise RuntimeError("a fault in the user's own code")

    def _check_conditions(self, record: Seen) -> None:
        """For the record behind a result or an update that was stored."""
        chamber = self._setup.bench.get("chamber")
        if chamber is None:
            return
        low, high = (chamber["min"], chamber["max"]) if self._set_point is None else (self._set_point,) * 2
        margin = _AT_A_CORNER["celsius"] + 0.1  # a ThermoStream reads tenths
        if not low - margin <= record.celsius <= high + margin:
            self._sheet.breaks("conditions", f"a result was stored for a record at {record.celsius:.1f} °C")

    def _strike(self, rig: RefereedRig) -> None:
        self._rig = rig
        while self._waiting and self._waiting[0].moment <= self._sheet.commands:
            strike = self._waiting.pop(0)
            self._struck.append(strike)
            if strike.role is None:
                self._strike_the_computer(strike, rig)
            else:
                rig.strike(strike.kind, strike.role)

    def _strike_the_computer(self, strike: Strike, rig: RefereedRig) -> None:
        match strike.kind:
            case "clock-step":
                rig.clock.step(_CLOCK_STEPS_S[strike.moment % len(_CLOCK_STEPS_S)])
            case "store-deleted":
                for path in Path().glob(f"{_STORE}*"):
                    path.unlink()
            case "store-moved" if _STORE.exists():
                _STORE.rename("moved.db")
            case "store-held" if _STORE.exists() and not self._holders:
                self._hold_the_store()
            case "watch-raises":
                self._watch_raises = True
            case "ctrl-c":
                signal.raise_signal(signal.SIGINT)

    def _hold_the_store(self) -> None:
        other_program = sqlite3.connect(_STORE, isolation_level=None, check_same_thread=False)
        other_program.execute("BEGIN IMMEDIATE")
        self._holders.append(threading.Timer(_HELD_S, other_program.close))
        self._holders[-1].start()

    def _score(self) -> tuple[float | None, float | None]:
        """The stored calibration, on the chip that gave the last record, at the conditions of calibrating."""
        try:
            calibration = labcal.run_calibration("latest", store=_STORE)
        except labcal.LabcalError as error:
            self._sheet.breaks("result", f"it passed, but: {error}")
            return None, None
        last, then = self._sheet.latest, self._calibrated
        supply = self._setup.bench.get("supply")
        over_nominal = then.supply_volts - supply["nominal"] if supply else 0.0
        span = min(*np.abs(calibration.covered_range), _WIDEST_SPAN)
        chip = last.specimen.at(last.age, then.celsius, over_nominal)
        true = min(peak_inl(turned, calibration.correction, span) for turned in _from_each_channel(chip))
        stated = calibration.remaining_error_lsb
        if true > max(_HARMLESS_LSB, _TIMES_STATED * (stated or 0.0)):
            self._sheet.breaks("result", f"it passed, stating {stated} LSB for a true {true:.2f}")
        if len(self._chips) > 1:
            self._sheet.breaks("chips", f"it passed, with the results of {len(self._chips)} chips")
        if self._setup.sequence == "corners":
            self._check_corners()
        return true, stated

    def _check_corners(self) -> None:
        for celsius, volts in product(*CORNERS.values()):
            if not any(_is_at(seen, celsius, volts) for seen in self._measured):
                self._sheet.breaks("result", f"it passed, and nothing was measured at {celsius} °C and {volts} V")


def _from_each_channel(chip: Chip) -> list[Chip]:
    """A calibration's channel 1 is the one that its foreground's record began on."""
    channels = [replace(channel, others=()) for channel in (chip, *chip.others)]
    return [replace(first, others=(*channels[n + 1 :], *channels[:n])) for n, first in enumerate(channels)]


def _is_at(seen: Seen, celsius: float, volts: float) -> bool:
    near_in_temperature = abs(seen.celsius - celsius) <= _AT_A_CORNER["celsius"]
    return near_in_temperature and abs(seen.supply_volts - volts) <= _AT_A_CORNER["volts"]


def play(number: int, setup: Setup, strikes: list[Strike]) -> Verdict:
    """`number` also chooses the chip."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return _Trial(setup, number, strikes).play(number)


@cache
def undisturbed(setup_number: int) -> Verdict:
    return play(setup_number, draw_setup(setup_number), [])


def trial(number: int, setups: int = SETUPS) -> Verdict:
    """The kinds of fault take turns. Every other trial has a second, of any kind."""
    rng = np.random.default_rng([1, number])
    kinds = [ALL_KINDS[number % len(ALL_KINDS)]]
    setup = next(setup for setup in map(draw_setup, rng.permutation(setups)) if applies(kinds[0], setup))
    if rng.integers(2):
        kinds.append(str(rng.choice([kind for kind in ALL_KINDS if applies(kind, setup)])))
    edges = undisturbed(int(setup.number)).edges
    return play(number, setup, [draw_strike(kind, setup, edges, rng) for kind in kinds])
