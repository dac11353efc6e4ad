"""The loadable FPGA core of an ADC design: its graph, its register map, and the images that go into it.

The core's tables are registers, so its widths cannot come from one calibration. Each coefficient gets room for
`_ROOM` times the size that is typical of its term, and the precision that a typical chip needs. An image is made
only after its own words are shown to fit, and its own rounding error is shown to be small.
"""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.terms import KINDS, terms_of, vector_of_table
from labcal.adc.terms.kind import Term
from labcal.arrays import Floats, Ints
from labcal.errors import InputError
from labcal.exports.fixed_point import (
    Design,
    Values,
    checked_fraction_bits,
    coefficient_names,
    coefficient_scale,
    table_values,
)
from labcal.exports.graph import in_order, tables_of
from labcal.exports.update import DEFAULT_MU, Update, update_limits, update_values
from labcal.hec.calibration import Calibration
from labcal.hec.settings import parse_terms

Words = NDArray[np.uint32]

_WORD_BITS = 32
_MAX_HEADROOM = 8
_ROOM = 32
_TABLE_ROOM = 1.25  # times the ideal table
_TYPICAL_WITHOUT_PRIOR = 2e-3
_LARGEST_ERROR_LSB = 0.08  # before the output is rounded, which by default adds less than 0.02


@dataclass(frozen=True)
class CoreOptions:
    """What decides a core's register map. The core and its images must be given the same.

    Attributes
    ----------
    fraction_bits : int, optional
        The output's bits below the LSB. By default as for the other exports.
    terms : str or sequence of str, optional
        `all`, `none`, or kinds of term. By default every term that needs no later samples.
    headroom : int
        Each step doubles the range of every word.
    nyquist_zone : int
        The input's, for the terms that use its slope.
    """

    fraction_bits: int | None = None
    terms: str | Sequence[str] | None = None
    headroom: int = 0
    nyquist_zone: int = 1


class Core:
    """The core of one design.

    Attributes
    ----------
    datapath : Datapath
        From the codes to the output.
    update : Update
        What `adapt` adds.
    addresses : dict
        The address of each table's first word. Address 0 holds `layout`.
    layout : int
        A checksum of what each address means.
    """

    def __init__(self, adc: Adc, options: CoreOptions) -> None:
        if options.headroom not in range(_MAX_HEADROOM + 1):
            raise InputError(f"The headroom must be 0 to {_MAX_HEADROOM}, not {options.headroom}.")
        if options.nyquist_zone < 1:
            raise InputError(f"The Nyquist zone must be 1 or more, not {options.nyquist_zone}.")
        self.adc, self.options = adc, options
        self.terms = _chosen_terms(adc, options.terms)
        self._ideal = table_values(Correction.zero(adc, 1)) | update_values(adc, 0.5, DEFAULT_MU)
        design = Design(adc, self.terms, self._typical_values(), options.nyquist_zone, self._limits())
        self.datapath = design.precise_enough(checked_fraction_bits(adc, options.fraction_bits))
        self.update = Update(design, self.datapath.total)

        tables = tables_of(in_order([self.datapath.output, *self.update.outputs]))
        tables.sort(key=lambda table: list(self._ideal).index(table.name))
        starts = np.cumsum([1, *(table.size for table in tables)]).tolist()
        self.addresses, self.size = dict(zip(tables, starts, strict=False)), starts[-1]
        if self.datapath.output.width > _WORD_BITS or max(table.width for table in tables) > _WORD_BITS:
            raise InputError(
                f"With {self.datapath.fraction_bits} fraction bits and a headroom of {options.headroom}, the core of "
                f"{adc.name} would need words of more than {_WORD_BITS} bits. Lower --fraction-bits or --headroom."
            )
        zone = options.nyquist_zone if self.datapath.latency else 1
        formats = [(table.name, table.size, table.point, table.width) for table in tables]
        labels = [term.label for term in self.terms]
        ideal_table = np.rint(adc.table / adc.lsb * 2**8).astype(int).tolist()
        self.layout = zlib.crc32(repr((formats, labels, ideal_table, self.datapath.fraction_bits, zone)).encode())

    @property
    def flags(self) -> str:
        """The command-line options that give this register map."""
        flags = [f"--fraction-bits {self.datapath.fraction_bits}"]
        if self.terms != _chosen_terms(self.adc, None):
            flags.append(f"--terms {','.join(dict.fromkeys(term.kind for term in self.terms)) or 'none'}")
        if self.options.headroom:
            flags.append(f"--headroom {self.options.headroom}")
        if self.datapath.latency:
            flags.append(f"--nyquist-zone {self.options.nyquist_zone}")
        return " ".join(flags)

    @property
    def address_bits(self) -> int:
        """The width of the port `addr`. The read logic needs at least two groups of eight words."""
        return max(self.size - 1, 15).bit_length()

    @property
    def ideal_words(self) -> dict[str, Ints]:
        """What the tables hold after power-up: an ideal converter's, with no terms."""
        return {table.name: table.words(self._ideal[table.name]).ravel() for table in self.addresses}

    def _typical_values(self) -> Values:
        values = dict(self._ideal)
        for term, name in coefficient_names(self.adc).items():
            typical = term.prior.typical if term.prior else _TYPICAL_WITHOUT_PRIOR
            values[name] = values[name] + typical * coefficient_scale(self.adc, term) * 2**self.options.headroom
        return values

    def _limits(self) -> dict[str, float]:
        growth, typical = 2**self.options.headroom, self._typical_values()
        limits = {name: float(np.abs(values).max()) * _TABLE_ROOM * growth for name, values in self._ideal.items()}
        limits |= {name: float(np.abs(typical[name]).max()) * _ROOM for name in coefficient_names(self.adc).values()}
        for stage in range(1, len(self.adc.stages) + 1):
            # A centred table has no gain error and no offset, so its large entries need no more room.
            name = f"centred{stage}"
            limits[name] = min(limits[name], limits[name] / growth + growth / 256)
        return limits | update_limits(self.adc)

    def image(self, calibration: Calibration, mu: float | None = None) -> Words:
        """The words that load a calibration, from address 0. Raises `InputError` unless the core can apply it whole."""
        values = table_values(calibration.correction)
        values |= update_values(self.adc, calibration.alpha, DEFAULT_MU if mu is None else mu)
        self._check_terms(calibration.correction, values)
        if problem := self._misfit(values):
            raise InputError(f"The calibration does not fit the core: {problem}. {self._headroom_advice(values)}")
        tables = [table.words(values[table.name]).ravel() for table in self.addresses]
        return np.concatenate([[self.layout], *tables]).astype(np.uint32)

    def _misfit(self, values: Values) -> str | None:
        """Why the core cannot hold these values, or None if it can."""
        for table in self.addresses:
            words = table.words(values[table.name])
            excess = max(words.max() + 1, -words.min()) / table.limit
            if excess > 1:
                return f"{table.name} ({table.meaning}) is {excess:.3g} times too large"
        error_lsb = replace(self.datapath, output=self.datapath.total, values=values).error_lsb
        if error_lsb > _LARGEST_ERROR_LSB:
            return f"the terms are so large that rounding could reach {error_lsb:.2f} LSB"
        return None

    def _headroom_advice(self, values: Values) -> str:
        """Try each larger core, so that the advice is known to work."""
        with suppress(InputError):  # its words have grown past 32 bits
            for headroom in range(self.options.headroom + 1, _MAX_HEADROOM + 1):
                if not Core(self.adc, replace(self.options, headroom=headroom))._misfit(values):
                    return f"Give --headroom {headroom}, both here and to `labcal core`."
        return "No --headroom is enough. Export C or Verilog, which are sized for one calibration."

    def _check_terms(self, correction: Correction, values: Values) -> None:
        needed = [term for term, name in coefficient_names(self.adc).items() if values[name].any()]
        missing = [term for term in needed if term not in self.terms]
        zone = ""
        if correction.latency and correction.nyquist_zone != self.options.nyquist_zone:
            zone = f" --nyquist-zone {correction.nyquist_zone}"
        if missing:
            # The default has some terms of a kind without the others; name only the kinds that it has whole.
            partial = {term.kind for term in terms_of(self.adc) if term not in self.terms}
            kinds = {term.kind for term in self.terms} - partial | {term.kind for term in needed}
            raise InputError(
                f"The calibration has the terms {', '.join(term.label for term in missing)}, which this core lacks. "
                f"Give --terms {','.join(kind for kind in KINDS if kind in kinds)}{zone}, both here and to "
                "`labcal core`. `--terms all` gives a core every term."
            )
        if zone:
            raise InputError(
                f"The calibration is for Nyquist zone {correction.nyquist_zone}, and this core's slope filter is for "
                f"zone {self.options.nyquist_zone}. Give{zone}, both here and to `labcal core`."
            )

    def table_words(self, image: Words) -> dict[str, Ints]:
        """The signed words of each table in an image, or in what was read from the core."""
        if len(image) < self.size or image[0] != self.layout:
            found = f"{len(image)} words, starting with {int(image[0]):08x}" if len(image) else "no words"
            raise InputError(
                f"These registers are not this core's: there are {found}, and the core has {self.size}, starting "
                f"with {self.layout:08x}. Read every address from 0, and give the options that `labcal core` was given."
            )
        signed = image.astype(np.int32).astype(np.int64)
        return {table.name: signed[start : start + table.size] for table, start in self.addresses.items()}

    def read_back(self, registers: Words, loaded: Calibration) -> Calibration:
        """The calibration that a core has reached since `loaded` was put into it."""
        words, start = self.table_words(registers), self.table_words(self.image(loaded))
        for table in self.addresses:
            now = words[table.name]
            may_differ = table.name in (*self.update.tables, "mu_shift")
            allowed = np.clip(now, -table.limit, table.limit - 1) if may_differ else start[table.name]
            if not np.array_equal(now, allowed):
                raise InputError(
                    f"The core's {table.name} ({table.meaning}) cannot come from this calibration. Name the "
                    "calibration whose image was loaded, and check how the registers were read."
                )
        names = [f"table{stage}" for stage in range(1, len(self.adc.stages) + 1)]
        change = np.hstack([(words[name] - start[name]).reshape(self.adc.channels, -1) for name in names])
        return Calibration(
            self._changed(loaded.correction, change.ravel() / 2.0**self.datapath.total.point * self.adc.lsb),
            method="sgd",
            pairing="aligned",
            pairs=0,  # the core does not count them
            alpha=loaded.alpha + int(words["alpha_trim"][0]) / 2**self.update.alpha_point,
            alpha_declared=loaded.alpha_declared,
            alpha_measured=None,
            alpha_uncertainty=None,
            residual_lsb=loaded.residual_lsb,
            remaining_error_lsb=None,
            covered_range=loaded.covered_range,
            unseen_levels=loaded.unseen_levels,
            mu=2.0 ** -int(words["mu_shift"][0]),
            warnings=("These tables were read back from a core, so their remaining error is unknown. Verify them.",),
            serial=loaded.serial,
            terms=loaded.terms,
        )

    def _changed(self, correction: Correction, table_change: Floats) -> Correction:
        """The same terms with another table. θ covers at least the stages that adapt."""
        adc = self.adc
        stages = min(max(correction.stages, self.update.stages[-1] + 1), len(adc.stages) - 1)
        changed = Correction.from_table(adc, stages, correction.table + table_change, correction.selection)
        changed = replace(changed, nyquist_zone=correction.nyquist_zone)
        if correction.terms is None:
            return changed
        return changed.completed(correction.vector + vector_of_table(adc, table_change))


def _chosen_terms(adc: Adc, asked: str | Sequence[str] | None) -> list[Term]:
    kinds = tuple(KINDS) if asked == "all" else parse_terms("auto" if asked is None else asked)
    if kinds is None:
        return [term for term in terms_of(adc) if not term.needs_later_samples]
    return [term for term in terms_of(adc) if term.kind in kinds]
