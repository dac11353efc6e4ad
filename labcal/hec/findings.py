"""What a fit tells the user: the terms that it found, warnings, assumptions, and a refusal for accuracy."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.terms import KINDS, Kind, coefficients_of, entries_of, vector_labels
from labcal.adc.terms.static import FrontEnd
from labcal.arrays import Floats
from labcal.config.units import format_si
from labcal.errors import CalibrationError
from labcal.hec.calibration import FoundTerm
from labcal.hec.coverage import coverage_warning
from labcal.hec.divider import proven_tilt
from labcal.hec.result import FitResult, is_a_band
from labcal.hec.screening import has_hum
from labcal.hec.settings import Settings

_ALPHA_TOLERANCE = 0.05  # resistors of 1 % and a 50 Ω load's error explain less
_GLITCHES_WORTH_TELLING = 1e-4  # of the samples
_PAIRS_AN_UNKNOWN = 50  # with fewer, noise explains a refusal before a divider's tilt does
_BESIDE_DEAD_ZONES = 0.2  # an error this much smaller than they are is not worth a refusal
_MOST_WEIGHT_RATIO = 1.6  # exchanged columns give 2 or more
_TELLING_STEP_LSB = 8  # a smaller step's weight may be lost in noise


def _sizes_lsb(adc: Adc, vector: Floats, inl: Floats) -> dict[Kind, float]:
    """The peak effect of each kind of term that `vector` has."""
    present = {kind: entries for kind in KINDS if vector[entries := entries_of(adc, kind)].any()}
    return {kind: float(np.abs(inl[:, own] @ vector[own]).max() / adc.lsb) for kind, own in present.items()}


def found_terms(adc: Adc, vector: Floats, inl: Floats, alternatives: Sequence[Floats] = ()) -> list[FoundTerm]:
    """The kinds of term in `vector`. `inl` gives a vector's values at some inputs, less the best straight line."""
    found = []
    for kind, size_lsb in _sizes_lsb(adc, vector, inl).items():
        term = FoundTerm(kind, size_lsb, KINDS[kind].describe(adc, coefficients_of(adc, vector, kind)))
        if not all(other[entries_of(adc, kind)].any() for other in alternatives):
            term = replace(term, words=f"{term.words}; but another cause fits nearly as well")
        found.append(term)
    return found


def found_weights(adc: Adc, last_weights: Floats) -> FoundTerm:
    """The `flash` term, from the vector that has the last stage's own weights."""
    own = slice(adc.starts[-2], adc.starts[-1])
    words = KINDS["flash"].describe(adc, dict(zip(vector_labels(adc)[own], last_weights[own].tolist(), strict=True)))
    return FoundTerm("flash", float(np.abs(last_weights[own] - last_weights[own].mean()).max() / adc.lsb), words)


def negligible_kinds(adc: Adc, vector: Floats, inl: Floats) -> set[Kind]:
    """Kinds that may be proven and yet are no error of the chip's: codes cut short bend a residue this much."""
    return {kind for kind, size_lsb in _sizes_lsb(adc, vector, inl).items() if size_lsb < KINDS[kind].negligible_lsb}


def alpha_warning(measured: float, declared: float) -> list[str]:
    """A warning, if the divider is not the one that was declared."""
    if abs(measured / declared - 1) < _ALPHA_TOLERANCE:
        return []
    return [f"The measured α is {measured:.4f}, far from the declared {declared:g}. Check the divider and its load."]


def warnings_of(result: FitResult) -> list[str]:
    """What the user should know of the records."""
    warnings = coverage_warning(result.covered)
    if result.glitch_share > _GLITCHES_WORTH_TELLING:
        worst = max(result.groups, key=lambda group: group.glitch_share)
        warnings.append(f"{result.glitch_share:.2%} of the pairs were glitches and were left out.{worst.glitch_cause}")
    if result.dead_zones:
        warnings.append(
            f"{_why_residues_clip(result.adc)} next to their thresholds. Inputs there stay wrong by "
            f"up to {result.dead_zones / result.adc.lsb:.1f} LSB, whatever the correction."
        )
    remarks = [remark for group in result.groups for remark in group.remarks(result.posterior)]
    return [*warnings, *dict.fromkeys(remarks)]


def band_hz(result: FitResult) -> tuple[float, float] | None:
    """The band of the fit, in Hz."""
    if result.band is None:
        return None
    rate = result.adc.sample_rate * result.groups[0].channels
    return result.band[0] * rate, result.band[1] * rate


def assumptions_of(result: FitResult, settings: Settings, kinds: Collection[Kind]) -> list[str]:
    """What the remaining error assumes, for a correction with terms of these `kinds`."""
    assumptions = []
    if (band := band_hz(result)) is None:
        assumptions.append(
            "Aligned pairs do not show errors that depend on the input's frequency, and the remaining error leaves "
            "them out. To correct those, calibrate with sines over a band."
        )
    elif not is_a_band(result.groups):
        assumptions.append(
            f"The remaining error holds only near the tone, from {format_si(band[0], 'Hz', 3)} to "
            f"{format_si(band[1], 'Hz', 3)}. For a wider band, calibrate at about five tones: repeat --direct and "
            "--scaled, or give the foreground a `band`."
        )
    elif not settings.divider_response:
        assumptions.append(
            "The divider was measured at the tones only. At their harmonics it is assumed to follow the same law."
        )
    if settings.path_distortion_dbc is not None:
        assumptions.append(
            f"The scaled path distorts by at most {settings.path_distortion_dbc:.0f} dBc, as declared. That adds "
            f"{result.path_error / result.adc.lsb:.2f} LSB to the remaining error."
        )
    elif FrontEnd.name not in kinds:
        assumptions.append("The scaled path is assumed not to distort.")
    if FrontEnd.name in kinds:
        second, third = FrontEnd.harmonics(coefficients_of(result.adc, result.vector, FrontEnd.name))
        in_the_path = math.hypot(second * (1 - result.alpha), third * (1 - result.alpha**2))
        assumptions.append(
            f"The front-end term is assumed to be the chip's. Distortion of {20 * math.log10(in_the_path):.0f} dBc in "
            "the divider or the switch would give the same records, and the correction would then add that error."
        )
        if settings.path_distortion_dbc is None:
            assumptions[-1] += " State their largest distortion with --path-distortion, or `distortion` under `switch`."
    return assumptions


def check_weights(result: FitResult) -> None:
    """Refuse a stage whose weight is no mismatch of the described one. The priors do not hold for such a chip."""
    adc, counts = result.adc, result.code_counts
    for stage in np.flatnonzero(np.abs(adc.steps) > _TELLING_STEP_LSB * adc.lsb):
        own = slice(adc.starts[stage], adc.starts[stage + 1])
        if np.count_nonzero(counts[own]) < 2:
            continue
        (nominal, shared), _ = np.cov(adc.table[own], result.vector[own], aweights=counts[own], ddof=0)
        if not 1 / _MOST_WEIGHT_RATIO < shared / nominal < _MOST_WEIGHT_RATIO:
            raise CalibrationError(
                f"Stage {stage + 1} has {shared / nominal:.2g} times the weight that the ADC's description gives it. "
                "Check the order of the stage columns, the stages' gains in the description, and whether a data line "
                "is stuck."
            )


def checked_limit(result: FitResult, vector: Floats, settings: Settings) -> float:
    """The limit on the remaining error, in LSB. Refuses a `vector` that may be past it, and names the largest cause."""
    adc, statistical = result.adc, result.statistical_error(vector)
    parts = {
        "The residual has a pattern that neither the table nor the terms remove. Look for a stuck comparator or data "
        "line, slow settling, or a wrong ADC description": result.misfit,
        "The front end's distortion is no simple curve, and some of it cannot be told from the source's harmonics. "
        "Look for a clamp or a buffer that is not linear, or lower the amplitude": result.hidden_distortion,
        "The scaled path may distort as much as was declared. Use a more linear divider and switch": result.path_error,
    }
    limit = settings.limit_lsb(adc)
    # Dead zones belong to a design without redundancy, so only a limit that the user has set counts them.
    if settings.max_error_lsb is None:
        limit = max(limit, _BESIDE_DEAD_ZONES * result.dead_zones / adc.lsb)
    else:
        parts[_why_residues_clip(adc)] = result.dead_zones
    error = (statistical + sum(parts.values())) / adc.lsb
    if error <= limit:
        return limit
    parts[_statistical_cause(result, vector, settings)] = statistical
    largest, *others = sorted(parts, key=parts.__getitem__, reverse=True)
    causes = [largest, *(cause for cause in others if parts[cause] > limit * adc.lsb)]
    if _hums(result):
        causes.insert(0, "The residual varies slowly, as mains hum does. Look for a ground loop, or a noisy supply")
    whole_error = result.error(vector) / adc.lsb
    apart = " away from the dead zones" if result.dead_zones and settings.max_error_lsb is None else ""
    raise CalibrationError(
        f"The error after calibration could be {error:.2f} LSB{apart}, above the limit of {limit:.3g} LSB. "
        f"The peak error would go from {_rounded(result.raw_error / adc.lsb)} to {_rounded(whole_error)} LSB. "
        f"What is left: {'. Also: '.join(causes)}. {advice_to_accept(adc, whole_error, settings)}"
    )


def advice_to_accept(adc: Adc, error_lsb: float, settings: Settings) -> str:
    """How to accept a result with this whole remaining error."""
    enough = math.ceil(10 * error_lsb + 0.5) / 10 if math.isfinite(error_lsb) else error_lsb
    advice = f"To accept this result, raise the limit: --max-error {enough:g}, or max_error in a sequence."
    if adc.enob is None and settings.max_error_lsb is None:
        advice += " If the chip is not designed for all of its bits, give its `enob` in the ADC file."
    return advice


def _hums(result: FitResult) -> bool:
    series = [residuals for group in result.groups for residuals in group.residuals]
    return any(has_hum(result.adc, (each.values * each.use)[each.samples[0].records[0]]) for each in series)


def _why_residues_clip(adc: Adc) -> str:
    plain = [stage for index, stage in enumerate(adc.stages[:-1]) if adc.sar_at(index) is None]
    if any(sar.redundant for sar in adc.sars) and all(stage.redundant for stage in plain):
        return "Some decisions err by more than the later bits can make up"
    return "Stages with no redundancy clip their residue"


def _rounded(lsb: float) -> str:
    return f"{lsb:.0f}" if lsb >= 10 else f"{lsb:.1f}"


def _statistical_cause(result: FitResult, vector: Floats, settings: Settings) -> str:
    adc, best = result.adc, result.statistical_error(result.vector)
    if result.statistical_error(vector) > 2 * best:
        if settings.terms is not None and result.vector[len(adc.table) :].any():
            return "The chip has errors of kinds that were left out. Allow all terms"
        return "Stages that were left out have errors of their own. Calibrate more stages"
    if result.interpolation > best / 2:
        return "The tones are too far apart to show the chip's errors between them. Use more tones, or a narrower band"
    if result.intermodulation > best / 2:
        return (
            "The chip distorts with the square of the input's slope, and single tones cannot show what that does to "
            "other signals. Use a lower band, or a lower amplitude"
        )
    dynamic = [kind for kind in KINDS if KINDS[kind].dynamic and result.vector[entries_of(adc, kind)].any()]
    if dynamic and not is_a_band(result.groups):
        return (
            "The chip has distortion that depends on the frequency, and one tone does not determine it. Calibrate over "
            "a band: repeat --direct and --scaled for about five tones, or give the foreground a `band`"
        )
    noise_would_pass = best**2 - result.ambiguity**2 < (settings.limit_lsb(adc) * adc.lsb) ** 2
    tilted = proven_tilt(result.posterior) and result.pairs > _PAIRS_AN_UNKNOWN * result.unknowns
    if tilted or (settings.pairing == "phase" and result.ambiguity > best / 2 and noise_would_pass):
        return (
            "The two paths differ by a smooth distortion, and the records cannot tell the ADC's front end from a "
            "divider that is not flat. Filter the source, use a flatter divider, or calibrate over a band"
        )
    cause = (
        f"{result.pairs:,} pairs are too few for a residual of {result.noise / adc.lsb:.1f} LSB rms and "
        f"α = {result.alpha:.2f}. Take longer records, look for noise, jitter and a stuck data line, or "
        "use α nearer 0.5"
    )
    return f"{cause}. Check too that the records really are aligned" if settings.pairing == "aligned" else cause
