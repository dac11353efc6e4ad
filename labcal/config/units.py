"""Quantities as people write them: `10.77 MHz`, `10,77 MHz`, `90 d`. A bare number is in SI units."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

_QUANTITY = re.compile(r"([+-]?(?:\d[\d_]*[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,3})?)\s*(.*)", re.ASCII)
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DAY = 86400.0
_LARGEST_SCALE = 1e9  # of any unit: giga


def split(value: object) -> tuple[Decimal, str]:
    """The number and the unit as written. Decimal keeps `10.77 MHz` at exactly 10,770,000 Hz."""
    text = unicodedata.normalize("NFKC", str(value)).strip().replace("−", "-").replace("–", "-")
    match = _QUANTITY.fullmatch(text)
    if not match or not isinstance(value, str | int | float):
        raise ValueError(f"{text[:40]!r} is not a number")
    number, unit = match.groups()
    if _THOUSANDS_OR_DECIMAL.fullmatch(number):
        whole, fraction = number.replace(",", ""), number.replace(",", ".")
        raise ValueError(f"{number!r} could mean {whole} or {fraction}; write the one you mean")
    exact = Decimal(number.replace(",", ".").replace("_", ""))
    if not math.isfinite(float(exact) * _LARGEST_SCALE):
        raise ValueError(f"{number[:40]!r} is too large")
    return exact, unit.replace("μ", "u")


@dataclass(frozen=True, eq=False)
class Dimension:
    """Converts text to a number. `units` gives the factor of each unit; `name` and `example` are for errors."""

    name: str
    example: str
    units: Mapping[str, float]

    def __call__(self, value: object) -> float:
        try:
            number, unit = split(value)
        except ValueError as error:
            raise ValueError(f"{error} (expected {self.name}, such as {self.example})") from None
        scale = self._scale(unit)
        if scale is None:
            if "MHz" in self.units and unit.lower() == "mhz":
                raise ValueError(f"{unit!r} would be millihertz; write MHz")
            raise ValueError(f"{unit[:20]!r} is not a unit of {self.name}; write, for example, {self.example}")
        return float(number * Decimal(str(scale)))

    def _scale(self, unit: str) -> float | None:
        if not unit:
            return 1.0
        for known, scale in self.units.items():
            # Letter case is ignored, except where it distinguishes milli from mega.
            if unit.lower() == known.lower() and (known[0] not in "mM" or unit[0] == known[0]):
                return scale
        return None


frequency = Dimension(
    "frequency",
    "10.77 MHz",
    {
        prefix + unit: scale
        for prefix, scale in {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}.items()
        for unit in ("Hz", "S/s", "Sa/s", "SPS")
    },
)
voltage = Dimension(
    "peak voltage",
    "500 mV",
    {
        prefix + unit: scale * to_peak
        for prefix, scale in {"": 1.0, "m": 1e-3, "u": 1e-6}.items()
        for unit, to_peak in {"V": 1.0, "Vp": 1.0, "Vpk": 1.0, "Vpp": 0.5}.items()
    },
)
duration = Dimension(
    "time",
    "10 s, 5 min, 2 h or 90 d",
    {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3}
    | dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
    | dict.fromkeys(("min", "minute", "minutes"), 60.0)
    | dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
    | dict.fromkeys(("d", "day", "days"), _DAY)
    | dict.fromkeys(("week", "weeks"), 7 * _DAY),
)
resistance = Dimension(
    "resistance",
    "50 ohm",
    {prefix + unit: scale for prefix, scale in {"": 1.0, "k": 1e3, "M": 1e6}.items() for unit in ("ohm", "ohms", "Ω")},
)
decibels = Dimension("a ratio in decibels", "6 dB", {"dB": 1.0, "dBc": 1.0})
lsb = Dimension("error in LSB", "0.5 LSB", {"LSB": 1.0, "LSBs": 1.0})
ratio = Dimension("a plain number", "0.5 or 50 %", {"%": 0.01, "ppm": 1e-6})
temperature = Dimension("temperature", "25 °C", {"°C": 1.0, "C": 1.0, "degC": 1.0})


def check_alpha(alpha: float) -> float:
    """Refuse a number that is no divider's ratio."""
    if not 0 < alpha < 1:
        raise ValueError(f"α must lie in 0 < α < 1, not {alpha:g}; give the divider's ratio, such as 0.5 or 6 dB")
    return alpha


def divider_ratio(value: object) -> float:
    """A divider's ratio, written as a plain number or as an attenuation: `0.5`, `50 %`, `6 dB` or `-6 dB`."""
    if str(value).strip().lower().endswith("db"):
        return float(10 ** (-abs(decibels(value)) / 20))
    return ratio(value)


def count(value: object) -> int:
    """A whole number, also when written `1e6`, `65536.0` or `0x7FFF`."""
    if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F_]{1,20}|0[bB][01_]{1,80}", value):
        return int(value, 0)
    number, unit = split(value)
    if unit or number != number.to_integral_value():
        raise ValueError(f"{str(value)[:40]!r} is not a whole number")
    return int(number)


def format_si(value: float, unit: str, digits: int = 6) -> str:
    """`10.77 MHz` for 10.77e6."""
    value = float(f"{value:.{digits}g}")
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0), ("m", 1e-3), ("µ", 1e-6)):
        if abs(value) >= scale:
            return f"{value / scale:.{digits}g} {prefix}{unit}"
    return f"{value:.{digits}g} {unit}"


def format_duration(seconds: float) -> str:
    """`36 h` or `2.5 d`: days are used from two days upwards."""
    for unit, scale, least in (("d", _DAY, 2), ("h", 3600.0, 1), ("min", 60.0, 1)):
        if seconds >= least * scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds:.3g} s"
