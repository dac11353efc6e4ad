"""Results as the plain data that a run stores, and as words."""

from typing import Any

import numpy as np

from labcal.analysis.spectrum import Spectrum
from labcal.analysis.thinning import extremes
from labcal.hec.calibration import Calibration

_SPECTRUM_BUCKETS = 400


def spectrum_figures(spectrum: Spectrum) -> dict[str, Any]:
    bins = extremes(spectrum.dbfs, _SPECTRUM_BUCKETS)
    return {
        **{name: getattr(spectrum, name) for name in ("sndr_db", "snr_db", "sfdr_db", "thd_db", "enob", "window")},
        "spectrum": {
            "frequency": np.round(bins / len(spectrum.values), 5).tolist(),
            "dbfs": np.round(spectrum.dbfs[bins], 1).tolist(),
        },
    }


def describe_calibration(calibration: Calibration) -> str:
    error, (low, high) = calibration.remaining_error_lsb, calibration.covered_range
    alpha = f"α {calibration.alpha:.5f}"
    if calibration.method == "robust":
        alpha += f" ± {calibration.alpha_uncertainty:.1g}"
    return (
        f"{calibration.stages} stages, {alpha}, residual {calibration.residual_lsb:.2f} LSB rms, remaining error "
        f"{'unknown' if error is None else f'{error:.2f} LSB'} over {low:+.2f} to {high:+.2f} of full scale"
    )
