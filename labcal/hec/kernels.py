"""The per-pair loops. Callers pass codes that `Adc.checked` has accepted."""

import numpy as np

from labcal.arrays import Codes, Floats, Ints, Mask
from labcal.jit import kernel


@kernel
def add_sums(
    direct: Codes,
    scaled: Codes,
    starts: Ints,
    terms: Floats,
    fold: Ints,
    use: Mask,
    counts: Floats,
    cross: Floats,
) -> None:
    """With u = [levels active in direct, in scaled], add the upper half of u·uᵀ and u·termsᵀ to each fold."""
    stages = direct.shape[1]
    active = np.empty(2 * stages, dtype=np.uint64)
    row = np.empty(terms.shape[0])
    for k in range(len(direct)):
        if not use[k]:
            continue
        for j in range(stages):
            active[j] = starts[j] + direct[k, j]
            active[stages + j] = starts[stages] + starts[j] + scaled[k, j]
        for t in range(len(row)):
            row[t] = terms[t, k]
        f = np.uint64(fold[k])
        for a in range(2 * stages):
            i = active[a]
            for b in range(a, 2 * stages):
                counts[f, i, active[np.uint64(b)]] += 1.0
            for t in range(len(row)):
                cross[f, i, t] += row[t]


@kernel
def count_levels(codes: Codes, starts: Ints, group: Ints, counts: Floats) -> None:
    """How often each level is active in each group of samples. A negative group is left out."""
    for k in range(len(codes)):
        if group[k] >= 0:
            for j in range(codes.shape[1]):
                counts[np.uint64(group[k]), np.uint64(starts[j] + codes[k, j])] += 1.0


@kernel
def saturated_tail(codes: Codes, levels: Ints, tail: Ints) -> None:
    """How many of the last stages all sit at their top level (positive) or at their lowest (negative)."""
    last = codes.shape[1] - 1
    for k in range(len(codes)):
        top = bottom = 0
        while top <= last and codes[k, last - top] == levels[last - top] - 1:
            top += 1
        while bottom <= last and codes[k, last - bottom] == 0:
            bottom += 1
        tail[k] = top - bottom


@kernel
def match_phases(wanted: Floats, offered: Floats, slack: float, match: Ints) -> None:
    """For each `wanted` phase, an `offered` one within `slack` of the nearest, each used as evenly as may be.

    Both are sorted, and `offered` reaches beyond `wanted` at both ends. A coherent tone repeats its phases
    exactly; always taking the very nearest would use one sample of each such group and waste the others.
    """
    nearest = low = high = 0
    stride, place = len(offered) / 3 / len(wanted), 0.0
    for k in range(len(wanted)):
        while nearest + 1 < len(offered) and offered[nearest] + offered[nearest + 1] < 2 * wanted[k]:
            nearest += 1
        while offered[low] < offered[nearest] - slack:
            low += 1
        while high + 1 < len(offered) and offered[high + 1] <= offered[nearest] + slack:
            high += 1
        place = min(max(place + stride, low), high) if k else nearest
        match[k] = int(place)


@kernel
def sgd_pass(
    direct: Codes,
    scaled: Codes,
    calibrated: tuple[int, ...],
    starts: tuple[int, ...],
    table: Floats,
    present: Floats,
    z_gain: Floats,
    alpha: float,
    mu: float,
    level: Floats,
    z: Floats,
    level_sum: Floats | None,
    z_sum: Floats | None,
) -> float:
    """θ ← θ − μ Δh (Δy + Δhᵀθ) for each pair, touching only Δh's non-zero entries. Returns max ‖Δh‖².

    θ is held as `level`, a flat table whose entries exist where `present` is 1, and `z`, one per stage.
    Δz_j is `z_gain[j]` times the first j stages' part of Δy. The stages' starts come as tuples, because a
    length known at compile time lets the loops unroll. The sums, if given, add up θ after each pair.
    """
    dz = np.empty(len(calibrated))
    largest = 0.0
    for k in range(len(direct)):
        dy = error = norm = 0.0
        for j in range(len(calibrated)):
            d, s = np.uint64(calibrated[j] + direct[k, j]), np.uint64(calibrated[j] + scaled[k, j])
            dy += table[s] - alpha * table[d]
            dz[j] = dy * z_gain[j]
            error += level[s] - alpha * level[d] + z[j] * dz[j]
            norm += dz[j] * dz[j] + present[s] + present[d] * alpha * (alpha - 2 * (d == s))
        for j in range(len(calibrated), len(starts)):
            dy += table[np.uint64(starts[j] + scaled[k, j])] - alpha * table[np.uint64(starts[j] + direct[k, j])]
        largest = max(largest, norm)
        step = mu * (dy + error)
        for j in range(len(calibrated)):
            d, s = np.uint64(calibrated[j] + direct[k, j]), np.uint64(calibrated[j] + scaled[k, j])
            level[s] -= step * present[s]
            level[d] += step * (alpha * present[d])
            z[j] -= step * dz[j]
        if level_sum is not None and z_sum is not None:
            for i in range(len(level)):
                level_sum[i] += level[i]
            for j in range(len(z)):
                z_sum[j] += z[j]
    return largest
