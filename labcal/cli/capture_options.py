"""The options that `fit`, `apply`, `measure` and `identify` share, declared once."""

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from labcal.cli.common import quantity, show_log, warn

_HEADING = "How to read a capture, where the file does not say"
_OPTIONS: dict[str, tuple[type, str, list[str]]] = {
    "columns": (str, "Names or numbers from 1, most significant stage first: 2-7 or s1,s2,s3.", []),
    "lsb_first": (bool, "The least significant column, or bit of a word, comes first.", ["--lsb-first"]),
    "threshold": (str, "The bits are voltages, and are 1 above this, such as 0.6V.", []),
    "valid": (str, "Keep the rows where this column is not 0.", []),
    "strobe": (str, "Keep the rows where this column rises.", []),
    "clock": (str, "Take the values just before this signal or column rises.", []),
    "signal": (str, "The signals of a VCD file, most significant first.", []),
    "every": (int, "Keep one row in this many; 1 takes the rows as they are.", []),
    "mask": (str, "The bits of a word that are not flags, such as 0x7FFF.", []),
    "radix": (str, "dec, hex or bin, where the file leaves it open.", []),
    "raw": (str, "The file is bare binary words: u8, u16le, i24be, f32le …", []),
    "lanes": (str, "Several samples in each word: 2x16le, or 2x16be if the earlier one is in the high bits.", []),
    "coding": (str, "index, signed, thermometer or gray.", []),
    "skew": (int, "Clocks by which each stage arrives after the one before.", []),
    "decoded": (bool, "The stage codes are already decoded and aligned.", ["--decoded"]),
    "bits": (int, "The width of plain output codes.", []),
    "sheet": (str, "The sheet of a workbook, or the variable of another container.", ["--sheet", "--variable"]),
    "skip": (int, "The lines above the first sample, header included; or an array's rows.", []),
    "skip_empty": (bool, "In a single column, empty lines are not missing samples.", ["--skip-empty"]),
    "delimiter": (str, "comma, semicolon, tab or space.", []),
    "decimal": (str, "point or comma.", []),
}


class CaptureOptionsApart(TyperCommand):
    """A command whose help lists the flags of `reads_captures` under a heading of their own."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": [], _HEADING: []}
        has_them = _OPTIONS.keys() <= {parameter.name for parameter in self.params}
        for parameter in self.get_params(ctx):
            heading = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                sections[_HEADING if has_them and parameter.name in _OPTIONS else heading].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def reads_captures(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags in place of its `options` parameter, and report how each file was read."""

    @wraps(command)
    def with_options(**arguments: Any) -> None:
        from labcal.captures.options import CaptureOptions
        from labcal.config import units

        given = {name: arguments.pop(name) for name in _OPTIONS}
        given["mask"] = quantity("--mask", given["mask"], units.count)
        given["threshold"] = quantity("--threshold", given["threshold"], units.voltage)
        show_log("labcal.files", "INFO")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            options = CaptureOptions(**{name: value for name, value in given.items() if value is not None})
            command(options=options, **arguments)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "options"]
    shared = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(*flags, help=text)],
        )
        for name, (kind, text, flags) in _OPTIONS.items()
    ]
    with_options.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
    return with_options
