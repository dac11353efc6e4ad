"""The true INL, which only a simulation knows. Nothing that calibrates may import this."""

import numpy as np

from labcal.adc.correction import Correction
from labcal.arrays import Floats
from labcal.sim.chip import Chip


def true_inl(
    chip: Chip, correction: Correction | None = None, span: float = 0.95, points: int = 40_001
) -> tuple[Floats, Floats]:
    """Inputs over ±`span`, and the output's error there in LSB.

    Gain, offset and the flash's own quantisation error are removed. A residue beyond the flash's range is
    not quantisation error: it stays in.
    """
    adc = chip.adc
    x = np.linspace(-span, span, points)
    codes, residue = chip.trace(x)
    table = adc.table if correction is None else correction.table
    flash = np.array(adc.stages[-1].values)
    edge = 1.5 * flash[-1] - 0.5 * flash[-2]
    quantisation = np.clip(residue, -edge, edge) - flash[codes[:, -1]]
    flash_weight = (table[-1] - table[-2]) / (flash[-1] - flash[-2])
    output = adc.lookup(table, codes) + quantisation * flash_weight
    slope, offset = np.polyfit(x, output, 1)
    return x, ((output - offset) / slope - x) / adc.lsb


def true_table(chip: Chip) -> Floats:
    """The correction that would be exact."""
    adc = chip.adc
    gains = [stage.gain * (1 + zeta) for stage, zeta in zip(adc.stages[:-1], chip.mismatch.zeta, strict=False)]
    levels = np.concatenate([stage.values for stage in adc.stages]) + chip.mismatch.dac
    return np.asarray(levels / np.cumprod([1.0, *gains])[adc.stage_of])


def true_change_lsb(chip: Chip, earlier: Chip, span: float = 0.95) -> float:
    """The peak error that the earlier chip's exact correction leaves on this one."""
    return peak_inl(chip, Correction.from_table(chip.adc, len(chip.adc.stages) - 1, true_table(earlier)), span)


def peak_inl(chip: Chip, correction: Correction | None = None, span: float = 0.95) -> float:
    return float(np.abs(true_inl(chip, correction, span)[1]).max())
