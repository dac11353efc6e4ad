"""A calibration: the correction, and what is known about how good it is."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from labcal.adc.correction import Correction
from labcal.adc.description import Adc
from labcal.adc.terms import Kind
from labcal.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from labcal.analysis.spectrum import Spectrum

#: The name of an estimator in `labcal.hec.settings.METHODS`.
Method = str
Pairing = Literal["phase", "aligned"]


@dataclass(frozen=True)
class FoundTerm:
    """An error beyond the table that the records have proved."""

    kind: Kind
    size_lsb: float  # the peak of what it does to the output
    words: str


@dataclass(frozen=True, eq=False)
class OwnFigures:
    """The ADC's own figures, with the source's harmonics, spurs and wander taken out. Those in dB need a sine."""

    inl_lsb: float | None = None  # peak
    adc_sndr_db: float | None = None
    adc_sfdr_db: float | None = None
    adc_enob: float | None = None
    adc_sfdr_is_bound: bool = False  # the spurs are too small to tell, and the SFDR is at least this
    spectrum: "Spectrum | None" = field(default=None, repr=False)  # files do not keep it

    @property
    def sndr_text(self) -> str:
        return f"{self.adc_sndr_db:.1f} dB"

    @property
    def sfdr_text(self) -> str:
        """`56.2 dB`, or `≥ 97.0 dB` for a bound."""
        figure = f"{self.adc_sfdr_db:.1f} dB"
        return f"≥ {figure}" if self.adc_sfdr_is_bound else figure

    def stored(self) -> dict[str, float | bool | None]:
        return {name: value for name, value in vars(self).items() if name != "spectrum"}


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A chip's correction, and what is known about how good it is. `fit` makes one.

    Inputs and outputs are fractions of full scale. None stands for a figure that could not be measured.

    Attributes
    ----------
    correction
        Turns codes into values. Its `gain` and `selection` are the file's keys of those names.
    method, pairing, pairs, mu
        How it was made.
    alpha : float
        The divider's ratio as used: measured by `robust`, and as declared for the published methods.
    alpha_declared, alpha_measured, alpha_uncertainty : float or None
        The last is one standard deviation.
    residual_lsb : float
        The rms of y_αx − α·y_x after correction, noise included.
    remaining_error_lsb : float or None
        The peak error of the whole correction within the covered range. Nine calibrations in ten stay below it.
    table_error_lsb : float or None
        The same for θ alone, without the terms.
    limit_lsb : float or None
        The limit that was set on the remaining error.
    terms : tuple
        The errors beyond the table that were found, each with `kind`, `size_lsb` and `words`.
    before, after
        The ADC's own `inl_lsb`, `adc_sndr_db`, `adc_sfdr_db` and `adc_enob`, free of the source's harmonics.
        With `adc_sfdr_is_bound` the SFDR is at least that. None for a background update.
    covered_range : tuple of float
        The lowest and the highest uncorrected output that was seen.
    unseen_levels : tuple
        (stage from 1, level from 0) of each calibrated level that never occurred.
    timing_skew_s : tuple of float
        How late each interleaved channel samples, in s. It is measured and not corrected.
    band_hz : tuple of float or None
        The input frequencies between which the remaining error holds. None if the records were not of a tone.
    assumptions : tuple of str
        What the remaining error assumes, and the records could not show.
    warnings : tuple of str
        What the user should know.
    serial : str or None
        The chip's.
    origin : dict
        The time, labcal's version, and the files or the run.

    Examples
    --------
    >>> import labcal
    >>> calibration = labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5)
    >>> sorted(term.kind for term in calibration.terms)
    ['compression', 'front-end', 'memory', 'sag']
    >>> calibration.remaining_error_lsb < 1 < calibration.table_error_lsb
    True
    """

    correction: Correction
    method: Method
    pairing: Pairing
    pairs: int
    alpha: float
    alpha_declared: float
    alpha_measured: float | None
    alpha_uncertainty: float | None
    residual_lsb: float
    remaining_error_lsb: float | None
    covered_range: tuple[float, float]
    unseen_levels: tuple[tuple[int, int], ...]
    mu: float | None = None
    warnings: tuple[str, ...] = ()
    serial: str | None = None
    origin: dict[str, str] = field(default_factory=dict)
    table_error_lsb: float | None = None
    limit_lsb: float | None = None
    terms: tuple[FoundTerm, ...] = ()
    before: OwnFigures | None = None
    after: OwnFigures | None = None
    timing_skew_s: tuple[float, ...] = ()
    band_hz: tuple[float, float] | None = None
    assumptions: tuple[str, ...] = ()

    def __repr__(self) -> str:
        error = "unknown" if self.remaining_error_lsb is None else f"{self.remaining_error_lsb:.2f} LSB"
        terms = ", ".join(term.kind for term in self.terms) or "none"
        return (
            f"<Calibration of {self.serial or self.adc.name!r}: {self.method}, remaining error {error}, terms: {terms}>"
        )

    @property
    def adc(self) -> Adc:
        """The converter that it is for."""
        return self.correction.adc

    @property
    def stages(self) -> int:
        """How many stages θ covers."""
        return self.correction.stages

    @property
    def theta(self) -> Floats:
        """The table's parameters, in the order of `labels`."""
        return self.correction.theta

    @property
    def labels(self) -> list[str]:
        """The name of each of θ's entries, such as `s2_l3` for code 3 of stage 2."""
        return self.correction.labels

    @property
    def needs_terms(self) -> bool:
        """Whether θ alone misses the limit that the whole correction met."""
        if self.correction.terms is None or self.table_error_lsb is None or self.limit_lsb is None:
            return False
        return self.table_error_lsb > max(self.limit_lsb, self.remaining_error_lsb or 0)

    def plot(self) -> "Figure":
        """Draw the error that was found, and the spectrum before and after where `fit` has just made it.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it; `savefig` saves it.

        Examples
        --------
        >>> import labcal
        >>> labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5).plot().savefig("fit.png")
        """
        from labcal.plots.calibration import fit_figure

        return fit_figure(self)
