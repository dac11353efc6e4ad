"""The two-phase calibration on the rough simulated bench, scored against the simulator's truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labcal.analysis.spectrum import analyse
from labcal.api.history import history
from labcal.api.running import DEFAULT_BENCH, Watch, run_prepared
from labcal.config.shipped import shipped_folder
from labcal.report.pictures import check_picture, demo_picture, save
from labcal.sim.scoring import true_inl
from labcal.store.records import Run

_SAMPLES, _CYCLES, _AMPLITUDE = 65_536, 7057, 0.95


@dataclass(frozen=True)
class Score:
    inl_lsb: float
    sndr_db: float
    sfdr_db: float
    enob: float


def demo(picture: Path, store: Path | None, watch: Watch | None) -> tuple[Run, dict[str, Score]]:
    """The run, and the drifted chip's scores: before, with the foreground's θ frozen, and after tracking."""
    check_picture(picture)
    folder = shipped_folder()  # not by name: a user's own two-phase.yaml or rough.yaml may drive real instruments
    run, prepared = run_prepared(
        folder / "two-phase.yaml", folder / f"benches/{DEFAULT_BENCH}.yaml", store, watch, new_chip=True
    )
    if run.status != "passed" or prepared.rig is None:
        return run, {}
    thetas, chip = history(run.id, store=store), prepared.rig.world.chip()
    corrections = {"before": None, "frozen": thetas.correction(0), "after": thetas.correction(-1)}
    # A pure sine, which only a simulation has: the bench's own generator would hide the ADC behind its harmonics.
    codes = chip.convert(
        _AMPLITUDE * np.sin(2 * np.pi * _CYCLES / _SAMPLES * np.arange(_SAMPLES)), np.random.default_rng(0)
    )
    inl, spectra = {}, {}
    for name, correction in corrections.items():
        x, inl[name] = true_inl(chip, correction)
        spectra[name] = analyse(correction.apply(codes) if correction else chip.adc.output(codes), 1.0)
    save(demo_picture(x, inl, spectra, thetas), picture)
    return run, {
        name: Score(float(np.abs(inl[name]).max()), s.sndr_db, s.sfdr_db, s.enob) for name, s in spectra.items()
    }
