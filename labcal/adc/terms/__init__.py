"""The terms of a correction: errors that no table can correct.

One channel's whole correction is a *vector*: a flat table T, followed by one coefficient a_i for each of `terms_of`:

    corrected[n] = T(codes[n]) + Σ_i a_i · scale_i · Π factors_i[n]

The layout of a vector changes when a kind of term is added. Whatever is stored must therefore go by label.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from pkgutil import resolve_name

import numpy as np

from labcal.adc.description import Adc
from labcal.adc.signals import Evaluator, Isolated, ResidueBasis
from labcal.adc.terms.kind import Term, TermKind
from labcal.arrays import Codes, Floats, Ints

_CLASSES = (
    "static:FrontEnd",
    "static:Compression",
    "static:Sag",
    "static:Memory",
    "static:Flash",
    "dynamic:Sampling",
    "dynamic:Reference",
    "dynamic:Skew",
)

#: Each kind of term, by name.
KINDS: dict[str, TermKind] = {kind.name: kind() for kind in (resolve_name(f"{__name__}.{name}") for name in _CLASSES)}
#: The name of a kind of term.
Kind = str

#: Earlier samples after which an `Average` has forgotten how it started.
HISTORY = 128


@lru_cache(maxsize=32)
def terms_of(adc: Adc) -> tuple[Term, ...]:
    """Every term that a channel of this design can have, in the order of a vector."""
    return tuple(replace(term, kind=name) for name, kind in KINDS.items() for term in kind.terms(adc))


def vector_size(adc: Adc) -> int:
    """The length of one channel's vector."""
    return len(adc.table) + len(terms_of(adc))


def vector_labels(adc: Adc) -> list[str]:
    """A name for each entry of one channel's vector: `s2_l3` for code 3 of stage 2, and then the terms' labels."""
    table = [f"s{stage}_l{code}" for stage, codes in enumerate(adc.levels.tolist(), 1) for code in range(codes)]
    return [*table, *(term.label for term in terms_of(adc))]


def vector_of_table(adc: Adc, table: Floats) -> Floats:
    """The vector of a correction with no terms. The table, or each of its columns, may hold several channels."""
    per_channel = table.reshape(-1, len(adc.table), *table.shape[1:])
    padding = np.zeros((len(per_channel), len(terms_of(adc)), *table.shape[1:]))
    return np.concatenate([per_channel, padding], axis=1).reshape(-1, *table.shape[1:])


def entries_of(adc: Adc, *kinds: Kind) -> Ints:
    """Where the coefficients of these kinds lie in a channel's vector."""
    return entries_where(adc, [term.kind in kinds for term in terms_of(adc)])


def coefficients_of(adc: Adc, vector: Floats, kind: Kind) -> dict[str, float]:
    """The coefficients of one kind in a channel's vector, by label."""
    pairs = zip(terms_of(adc), vector[len(adc.table) :].tolist(), strict=False)
    return {term.label: coefficient for term, coefficient in pairs if term.kind == kind}


def dynamic_entries(adc: Adc) -> Ints:
    """Where the coefficients of the kinds that depend on the frequency lie in a channel's vector."""
    return entries_of(adc, *(name for name, kind in KINDS.items() if kind.dynamic))


def entries_where(adc: Adc, chosen: Collection[bool]) -> Ints:
    """Where the coefficients of the terms that are `chosen` among `terms_of` lie in a channel's vector."""
    return len(adc.table) + np.flatnonzero(list(chosen))


def features(terms: Sequence[Term], evaluator: Evaluator) -> Floats:
    """The value of each term for a coefficient of 1, a row each."""
    return np.array([math.prod((evaluator[factor] for factor in term.factors), start=term.scale) for term in terms])


def design_rows(adc: Adc, vector: Floats, codes: Codes, *earlier: Codes) -> Floats:
    """One row for each `Isolated` sample, so that `rows @ vector` is its value. The signals read `vector`'s table."""
    rows = np.zeros((vector_size(adc), len(codes)))
    np.put_along_axis(rows, (adc.starts[:-1] + codes).T, 1.0, axis=0)
    rows[len(adc.table) :] = features(terms_of(adc), Isolated(ResidueBasis.of(adc, vector), codes, *earlier))
    return rows.T


def corrector(adc: Adc, vector: Floats) -> Callable[[Codes, Floats | None], Floats]:
    """The function that corrects one channel's successive samples with `vector`.

    It takes codes from `Adc.checked`, and the slope filter's output for them, or None for a slope of 0.
    """
    from labcal.adc.program import Program

    table, coefficients = np.split(vector, [len(adc.table)])
    if not coefficients.any():
        return lambda codes, table_slope: adc.lookup_checked(table, codes)
    program, pairs = Program(ResidueBasis.of(adc, table)), zip(terms_of(adc), coefficients.tolist(), strict=False)
    program.add_terms([(coefficient * term.scale, term.factors) for term, coefficient in pairs if coefficient])
    return program.sums


def evaluate(adc: Adc, vector: Floats, codes: Codes) -> Floats:
    """The corrected values of one channel's successive samples, with a slope of 0."""
    return corrector(adc, vector)(codes, None)
