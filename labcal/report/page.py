"""What all pages share: the templates, pictures inside a page, and where a page may be written.

Every value is escaped, so users' text stays text.
"""

import base64
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

import labcal
from labcal.chips.advice import minute
from labcal.config.units import format_duration, format_si
from labcal.errors import InputError
from labcal.output import check_output
from labcal.plots.axes import PANEL_INCHES, Panel, image, panel_figure
from labcal.plots.labels import figure_name, figure_unit
from labcal.secrecy import scrub

_DOTS_PER_INCH = 150  # sharp on a phone and on paper
# Whatever opens a file of these names would choke on HTML; and most are the names of a user's own data.
_OTHER_FORMATS = {".pdf", ".png", ".jpg", ".svg", ".docx", ".xlsx", ".csv", ".parquet", ".json", ".yaml", ".yml", ".db"}


def check_page(path: str | Path, inputs: Iterable[str | Path] = ()) -> None:
    check_output(path, inputs)
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path}: a report is an HTML page, so name it .html. A browser can print it to PDF.")


def _number(value: float | None, form: str = ".4g") -> str:
    if value is None:
        return "–"
    return format(value, form)


def band_text(band_hz: tuple[float, float]) -> str:
    """Such as `2 MHz to 40 MHz`."""
    return " to ".join(dict.fromkeys(format_si(edge, "Hz", 4) for edge in band_hz))


def _ending(status: str) -> str:
    """A run that "passed" may have left its chip out of limit, since a drift limit may only warn."""
    return "completed" if status == "passed" else status


def _prose(text: str) -> Markup:
    """One of labcal's messages, with its `commands` set as code. All else stays text."""
    escaped = str(escape(text))  # left as markup, it would have the tags that are put in escaped too
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escaped))


@cache
def environment_of(package: str) -> Environment:
    """For the files in a package's `templates/`."""
    environment = Environment(
        loader=PackageLoader(package),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(minute=minute, number=_number, duration=format_duration, scrub=scrub, prose=_prose)
    environment.filters.update(band=band_text, figure_name=figure_name, figure_unit=figure_unit, ending=_ending)
    return environment


def render(template: str, **values: object) -> str:
    """A page from a file in `templates/`, which may extend `base.html.j2` and use the filters above."""
    return environment_of("labcal.report").get_template(template).render(version=labcal.__version__, **values)


@dataclass(frozen=True)
class Picture:
    title: str
    source: str  # a data URL, so that the page needs no other file


def pictures(panels: Iterable[Panel], inches: tuple[float, float] = PANEL_INCHES) -> list[Picture]:
    """Draw each panel as a picture of its own. A page sets them side by side, or on a phone one under the other."""
    figures = (panel_figure(panel, inches) for panel in panels)
    return [
        Picture(figure.axes[0].get_title("left"), _data_url(image(figure, dpi=_DOTS_PER_INCH))) for figure in figures
    ]


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
