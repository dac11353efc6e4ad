"""How a calibration is asked for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import get_args

from labcal.adc.correction import Correction, Selection, check_stages
from labcal.adc.description import Adc
from labcal.adc.terms import KINDS, Kind
from labcal.config.model import suggestion
from labcal.config.units import check_alpha
from labcal.errors import InputError
from labcal.hec.calibration import Method, Pairing

PAPER_STAGES = 3
MAX_NYQUIST_ZONE = 64
MAX_TONES = 100
_USUAL_LIMIT_LSB = 1.0
_LARGEST_MU = 2  # the real bound depends on the pairs, and is checked once they are known


@dataclass(frozen=True)
class MethodTraits:
    """What is known of a method without loading it."""

    estimator: str  # where its `labcal.hec.methods.Estimator` is; it is imported when it is first used
    has_step_size: bool = False
    has_terms: bool = False  # it measures α and fits the whole chip, and it refuses a poor result


METHODS = {
    "robust": MethodTraits("labcal.hec.robust:ROBUST", has_terms=True),
    "ls": MethodTraits("labcal.hec.published:LEAST_SQUARES"),
    "als": MethodTraits("labcal.hec.published:ALS", has_step_size=True),
    "sgd": MethodTraits("labcal.hec.published:SGD", has_step_size=True),
}


def traits_of(method: Method) -> MethodTraits:
    """Raises `InputError` for an unknown method."""
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}; {suggestion(str(method), METHODS)}")
    return METHODS[method]


def fits_whole_chip(method: Method) -> bool:
    """Whether a stored result of this method describes the chip itself. A table method's also depends on α's error."""
    return method in METHODS and METHODS[method].has_terms


def parse_terms(terms: str | Iterable[str]) -> tuple[Kind, ...] | None:
    """Read `none`, or kinds of term in a list or with commas between them. `auto` gives None."""
    names = terms.replace(",", " ").split() if isinstance(terms, str) else list(terms)
    names = [str(name).lower().replace("_", "-") for name in names]
    if names == ["auto"]:
        return None
    if names == ["none"]:
        return ()
    for name in names:
        if name not in KINDS:
            raise InputError(f"Unknown term {name!r}; {suggestion(name, KINDS)} `auto` and `none` stand alone.")
    return tuple(kind for kind in KINDS if kind in names)


@dataclass(frozen=True)
class Settings:
    """A method and its options, with what is known of the bench. `labcal.fit` describes most of them."""

    alpha: float  # as declared
    method: Method = "robust"
    pairing: Pairing = "phase"
    stages: int | None = None
    mu: float | None = None
    selection: Selection = "z"
    max_error_lsb: float | None = None
    terms: tuple[Kind, ...] | None = None  # the kinds that may stay in, if the data prove them; None for all
    nyquist_zone: int = 1
    path_distortion_dbc: float | None = None
    divider_response: tuple[tuple[float, float, float], ...] = ()  # measured: Hz, α, and its standard deviation

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return tuple(KINDS) if self.terms is None else self.terms

    def check(self, adc: Adc) -> None:
        """Raises `InputError` for settings that are wrong, or do not suit the converter."""
        method = traits_of(self.method)
        for name, choices in (("pairing", Pairing), ("selection", Selection)):
            if (value := getattr(self, name)) not in get_args(choices):
                raise InputError(f"Unknown {name} {value!r}; {suggestion(str(value), get_args(choices))}")
        try:
            check_alpha(self.alpha)
        except ValueError as error:
            raise InputError(f"alpha: {error}.") from None
        if self.stages is not None:
            check_stages(adc, self.stages)
        if self.max_error_lsb is not None and not self.max_error_lsb > 0:
            raise InputError("The largest error to accept must be above 0 LSB.")
        if self.mu is not None and not method.has_step_size:
            raise InputError(f"mu is the step size of sgd and als; {self.method} has none. Leave it out.")
        if self.mu is not None and not 0 < self.mu < _LARGEST_MU:
            raise InputError(f"The step size mu = {self.mu:g} is outside its bound. The paper uses 0.2.")
        if self.nyquist_zone not in range(1, MAX_NYQUIST_ZONE + 1):
            raise InputError(f"The Nyquist zone must be 1 to {MAX_NYQUIST_ZONE}, not {self.nyquist_zone!r}.")
        if self.path_distortion_dbc is not None and not self.path_distortion_dbc < 0:
            raise InputError(
                f"The path's distortion must be below 0 dBc, such as -100 dBc, not {self.path_distortion_dbc:g}."
            )
        if self.terms and not method.has_terms:
            raise InputError(f"{self.method} fits a table alone. For terms, use the robust method.")

    def limit_lsb(self, adc: Adc) -> float:
        """The user's, or else half an effective LSB where the ADC file gives `enob`, and no less than 1 LSB."""
        if self.max_error_lsb is not None:
            return self.max_error_lsb
        if adc.enob is None:
            return _USUAL_LIMIT_LSB
        return max(float(2 ** (adc.bits - adc.enob - 1)), _USUAL_LIMIT_LSB)

    def published_start(self, adc: Adc) -> Correction:
        """θ = 0, where a table method starts."""
        stages = self.stages or min(PAPER_STAGES, len(adc.stages) - 1)
        return Correction.zero(adc, stages, self.selection)
