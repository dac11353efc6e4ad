"""A calibration for firmware: CSV, a C header or a Verilog module. docs/exports.md describes them."""

import csv
import io
import re
import unicodedata

from jinja2 import Environment, PackageLoader, StrictUndefined

from labcal.adc.fixed_point import FixedPoint
from labcal.hec.calibration import Calibration

_GREEK = str.maketrans({"α": "alpha", "θ": "theta", "μ": "mu"})
_RESERVED = re.compile(
    r"always|and|assign|automatic|begin|buf(if[01])?|case[xz]?|cell|r?[cnp]mos|config|deassign|default|defparam|design"
    r"|disable|edge|else|end(case|config|function|generate|module|primitive|specify|table|task)?|event|for(ce|ever|k)?"
    r"|function|generate|genvar|(highz|pull|strong|supply|weak|tri|r?tranif|notif)[01]|if(none)?|inc(dir|lude)|initial"
    r"|inout|input|instance|integer|join|large|lib(list|rary)|localparam|(macro)?module|medium|nand|(neg|pos)edge|no[rt]"
    r"|(no)?showcancelled|x?n?or|output|parameter|primitive|pull(down|up)|pulsestyle_on(event|detect)|real(time)?|reg"
    r"|release|repeat|r?tran|scalared|(un)?signed|small|spec(ify|param)|table|task|time|tri(and|or|reg)?|use|vectored"
    r"|wait|wand|while|wire|wor"
)


def is_identifier(name: str) -> bool:
    """In C, where it is only a prefix, and in Verilog-2001."""
    return bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name)) and not _RESERVED.fullmatch(name)


def _ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text).translate(_GREEK).encode("ascii", "ignore").decode()


def identifier(name: str) -> str:
    """The prefix keeps it clear of keywords and of a leading digit."""
    return "_".join(["labcal", *re.findall(r"[a-z0-9]+", _ascii(name).lower())])[:48].rstrip("_")


def comment_text(text: str) -> str:
    """Quoted, with nothing that could end a comment, continue its line, or form a trigraph or a directive."""
    return '"' + re.sub(r"[^A-Za-z0-9 .,:;()+=<>#&@!'-]", "_", _ascii(text)) + '"'


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text


def as_csv(calibration: Calibration, fixed: FixedPoint) -> str:
    adc, stream = calibration.adc, io.StringIO()
    # Every text is quoted, so that a semicolon in it starts no new cell where that is the list separator.
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    stream.write("stage,level,value,fraction_bits,lsb,adc,serial\n")
    about = [spreadsheet_text(re.sub(r"[;\t\r\n]", " ", text)) for text in (adc.name, calibration.serial or "")]
    for stage, table in enumerate(fixed.tables, 1):
        writer.writerows(
            [stage, level, value, fixed.fraction_bits, adc.lsb, *about] for level, value in enumerate(table.tolist())
        )
    return stream.getvalue()


def as_source(template: str, calibration: Calibration, fixed: FixedPoint, name: str | None) -> str:
    environment = Environment(
        loader=PackageLoader("labcal.formats"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = comment_text
    return environment.get_template(template).render(
        name=name or identifier(calibration.adc.name),
        calibration=calibration,
        fixed=fixed,
        tables=[table.tolist() for table in fixed.tables],
    )
