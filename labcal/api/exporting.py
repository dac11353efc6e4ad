"""Exports of a calibration, and the loadable FPGA core."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from labcal.adc.description import Adc
from labcal.adc.file import load_adc
from labcal.chips.calibrations import find_calibration
from labcal.errors import CalibrationError, InputError
from labcal.exports.core import Core, CoreOptions, Words
from labcal.exports.image import read_image, write_image
from labcal.exports.source import as_csv, as_source, core_source
from labcal.exports.suffixes import Format, format_of, is_systemverilog, language_of
from labcal.exports.text import is_identifier
from labcal.formats.calibration_file import load_calibration, save_calibration
from labcal.hec.calibration import Calibration
from labcal.output import check_output, write_text
from labcal.store.reader import Run, StoreName, store_location


def run_calibration(run: str | Run, *, verified: bool = False, store: StoreName = None) -> Calibration:
    """Fetch a run's or a chip's latest calibration from the store.

    Parameters
    ----------
    run : str or Run
        A run, its id, a unique start of its id, `latest`, or a chip's serial. For a chip, a run that failed serves
        only if no other can.
    verified : bool, default False
        Take the latest foreground that passed every `verify` of it, and no background update.
    store : str or Path, optional
        A file or a postgresql:// URL. By default the `Run`'s own store, else `$LABCAL_STORE`, else `labcal.db`.

    Returns
    -------
    Calibration
        If its run or a later one of the chip failed, its `warnings` say so.

    Raises
    ------
    InputError
        If there is no such store, run or chip.
    CalibrationError
        If it has made no calibration, or none that was verified.

    Examples
    --------
    >>> import labcal
    >>> foreground, background = {"foreground": {"pairs": 8192}}, {"background": {"pairs": 2048, "updates": 1}}
    >>> run = labcal.run({"steps": [foreground, {"verify": {}}, background]})
    >>> labcal.run_calibration(run).origin["phase"]
    'background'
    >>> labcal.run_calibration(run.serial, verified=True).origin["phase"]
    'foreground'
    """
    return find_calibration(run, verified=verified, store=store)


def export(
    calibration: Calibration | Run | str | Path,
    path: str | Path,
    format: Format | None = None,
    *,
    fraction_bits: int | None = None,
    name: str | None = None,
    table_only: bool = False,
    verified: bool = False,
    store: StoreName = None,
    terms: str | Sequence[str] | None = None,
    headroom: int = 0,
    nyquist_zone: int = 1,
    mu: float | None = None,
) -> None:
    """Write a calibration file, or the correction in fixed point: as CSV, C, Verilog or a core's register image.

    Parameters
    ----------
    calibration : Calibration, Run, str or Path
        The calibration, its file, or what `run_calibration` takes: a run or a chip's serial.
    path : str or Path
        The file to write. It is replaced whole or not at all.
    format : {"json", "csv", "c", "verilog", "image"}, optional
        By default the suffix decides, and one that means no format gives JSON.
    fraction_bits : int, optional
        The bits below the LSB, 0 to 32. By default the fewest that keep the table within 0.05 LSB of floating point,
        and the whole correction within 0.1 LSB.
    name : str, optional
        The Verilog module's name, or the prefix in C. By default `labcal_` and the ADC's name.
    table_only : bool, default False
        Hand over θ's table even where it misses the limit without the terms. Otherwise CSV is then refused, and C
        and Verilog have only `NAME_next` and `NAME_stream`.
    verified : bool, default False
        For a run or a chip, take the verified foreground and not the last background update.
    store : str or Path, optional
        Where the run or the chip is, as for `run_calibration`.
    terms, headroom, nyquist_zone, mu
        Only for an image, as for `register_image`.

    Raises
    ------
    InputError
        If the calibration is not found, the suffix means a format that labcal does not write, an argument does not
        suit the format, the core cannot hold the calibration, or `path` cannot be written.
    CalibrationError
        If the run has no such calibration, or CSV is asked of one that needs its terms.
    StoreError
        If the disk is full or fails.

    Examples
    --------
    >>> import labcal
    >>> from pathlib import Path
    >>> run = labcal.run({"steps": [{"foreground": {"pairs": 8192}}]})
    >>> labcal.export(run, "correction.h", name="chip")
    >>> "chip_next(chip_state *state, const uint8_t codes[])" in Path("correction.h").read_text()
    True
    """
    kind = format_of(path, format)
    _check_name(name, path)
    if kind == "json" and fraction_bits is not None:
        raise InputError("JSON keeps floating point; --fraction-bits belongs to csv, c, verilog and image.")
    if kind == "json" and table_only:
        raise InputError("JSON keeps the whole calibration; --table-only belongs to csv, c and verilog.")
    if kind == "image" and table_only:
        raise InputError("An image holds the whole calibration; --table-only belongs to csv, c and verilog.")
    if kind != "image" and (terms, headroom, nyquist_zone, mu) != (None, 0, 1, None):
        raise InputError("--terms, --headroom, --nyquist-zone and --mu describe a core, so they belong to an image.")
    if isinstance(calibration, str | Path):
        check_output(path, [calibration])
    found = calibration_from(calibration, verified=verified, store=store)

    if kind == "json":
        save_calibration(found, path)
        return
    if kind == "image":
        write_image(Core(found.adc, CoreOptions(fraction_bits, terms, headroom, nyquist_zone)).image(found, mu), path)
        return
    with_table = table_only or not found.needs_terms
    if kind != "csv":
        warnings = export_warnings(found, kind, table_only)
        text = as_source(kind, found, fraction_bits=fraction_bits, name=name, with_table=with_table, warnings=warnings)
    elif with_table:
        text = as_csv(found, fraction_bits)
    else:
        raise CalibrationError(
            f"CSV holds only the table, and this chip needs its terms. {_shortfall(found)} "
            "Export C or Verilog, which carry the whole correction, or give --table-only to take the table as it is."
        )
    write_text(path, text)


def write_core(
    adc: Adc | str | Path,
    path: str | Path,
    *,
    name: str | None = None,
    adapt: bool = False,
    fraction_bits: int | None = None,
    terms: str | Sequence[str] | None = None,
    headroom: int = 0,
    nyquist_zone: int = 1,
) -> None:
    """Write the Verilog module `NAME_core`, which can be loaded with the calibration of any chip of one design.

    Parameters
    ----------
    adc : Adc, str or Path
        The design, its file, or a shipped name.
    path : str or Path
        A `.v` or `.sv` file for the module, or a `.h` file for its register map in C.
    name : str, optional
        By default `labcal_` and the ADC's name.
    adapt : bool, default False
        Add the paper's update, so that the core follows drift by itself. The register map stays the same.
    fraction_bits : int, optional
        The output's bits below the LSB. By default 6 for six stages.
    terms : str or sequence of str, optional
        `all`, `none`, or kinds of term. By default every term that needs no later samples.
    headroom : int, default 0
        Each step doubles the range of the coefficients. `register_image` says if a calibration needs more.
    nyquist_zone : int, default 1
        The input's Nyquist zone. Only the terms that need later samples depend on it.

    Raises
    ------
    InputError
        If an argument is out of range, the output would not fit 32 bits, or `path` cannot be written.

    Examples
    --------
    >>> import labcal
    >>> from pathlib import Path
    >>> labcal.write_core("paper-13b", "adc_core.v", name="adc")
    >>> "module adc_core (" in Path("adc_core.v").read_text()
    True
    """
    language = language_of(path)
    _check_name(name, path)
    if not isinstance(adc, Adc):
        check_output(path, [adc])
        adc = load_adc(adc)
    core = Core(adc, CoreOptions(fraction_bits, terms, headroom, nyquist_zone))
    write_text(path, core_source(language, core, name=name, adapt=adapt))


def register_image(
    calibration: Calibration | Run | str | Path,
    *,
    fraction_bits: int | None = None,
    terms: str | Sequence[str] | None = None,
    headroom: int = 0,
    nyquist_zone: int = 1,
    mu: float | None = None,
) -> Words:
    """Give the words that load a calibration into the core of its design.

    Parameters
    ----------
    calibration : Calibration, Run, str or Path
        As for `export`.
    fraction_bits, terms, headroom, nyquist_zone
        The same as `write_core` was given.
    mu : float, optional
        The step size of a core that adapts: a power of two from 2⁻¹⁵ to 2⁻⁶. By default 2⁻⁹.

    Returns
    -------
    numpy.ndarray
        Unsigned 32-bit words, from address 0. The first identifies the register map.

    Raises
    ------
    InputError
        If the core lacks one of the calibration's terms, or a coefficient does not fit. The message names the option
        that helps.

    Examples
    --------
    >>> import labcal
    >>> calibration = labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5)
    >>> labcal.register_image(calibration).dtype
    dtype('uint32')
    """
    found = calibration_from(calibration, verified=False, store=None)
    return Core(found.adc, CoreOptions(fraction_bits, terms, headroom, nyquist_zone)).image(found, mu)


def read_back(
    registers: ArrayLike | str | Path,
    loaded: Calibration | Run | str | Path,
    *,
    fraction_bits: int | None = None,
    terms: str | Sequence[str] | None = None,
    headroom: int = 0,
    nyquist_zone: int = 1,
) -> Calibration:
    """Turn the registers of a core that adapts into a calibration.

    Parameters
    ----------
    registers : array_like, str or Path
        The words read from address 0 upwards while `adapt` was low, or a file of them in any format of an image.
    loaded : Calibration, Run, str or Path
        The calibration whose image was loaded.
    fraction_bits, terms, headroom, nyquist_zone
        The same as `write_core` was given.

    Returns
    -------
    Calibration
        The tables that the core has reached, with the terms of `loaded`. Its remaining error is unknown, so verify it.

    Raises
    ------
    InputError
        If the words are of another core, or one that the core never changes differs from `loaded`.

    Examples
    --------
    >>> import labcal
    >>> loaded = labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5)
    >>> labcal.read_back(labcal.register_image(loaded), loaded).method
    'sgd'
    """
    found = calibration_from(loaded, verified=False, store=None)
    if isinstance(registers, str | Path):
        words = read_image(registers)
    else:
        words = np.asarray(registers)
        if words.ndim != 1 or words.dtype.kind not in "iu":
            raise InputError("The registers must be one row of whole numbers, from address 0 upwards.")
    core = Core(found.adc, CoreOptions(fraction_bits, terms, headroom, nyquist_zone))
    return core.read_back(words.astype(np.uint32), found)


def _check_name(name: str | None, path: str | Path) -> None:
    if name is not None and not is_identifier(name, systemverilog=is_systemverilog(path)):
        raise InputError(f"The name {name!r} is no identifier. Use letters, digits and underscores, and no keyword.")


def calibration_from(source: Calibration | Run | str | Path, *, verified: bool, store: StoreName) -> Calibration:
    """A name that could be either is a file's if there is one, and else a run's or a chip's."""
    if isinstance(source, Run):
        return find_calibration(source, verified=verified, store=store)
    if isinstance(source, str) and not _names_a_file(source):
        location = store_location(store)
        if not location.is_url and not location.path.exists():
            raise InputError(f"{source} is not a file, and there is no run store at {location}. Name one with --store.")
        return find_calibration(source, verified=verified, store=location)
    if verified:
        raise InputError("--verified chooses among the calibrations of a run or a chip. Name one of those, or drop it.")
    return source if isinstance(source, Calibration) else load_calibration(source)


def _names_a_file(name: str) -> bool:
    """A serial may hold dots and slashes, and a folder is often named after one."""
    return name.lower().endswith(".json") or (os.path.exists(name) and not os.path.isdir(name))


def export_warnings(calibration: Calibration, kind: Format, table_only: bool) -> tuple[str, ...]:
    """The calibration's own, an error above its limit, and what an export of this kind leaves out."""
    warnings, error_lsb, limit_lsb = calibration.warnings, calibration.remaining_error_lsb, calibration.limit_lsb
    if error_lsb and limit_lsb and error_lsb > limit_lsb:
        warnings += (
            f"The remaining error is {error_lsb:.2f} LSB, above the limit of {limit_lsb:.3g} LSB. After a background "
            "step, a new foreground lowers it again.",
        )
    if kind in ("json", "image") or calibration.correction.terms is None:
        return warnings
    if kind == "csv":
        remark = "The CSV lacks the terms, which C and Verilog carry."
    elif calibration.needs_terms and not table_only:
        remark = "Only the whole correction is written; --table-only adds the table by itself."
    else:
        whole = {"c": "function that takes a state", "verilog": "clocked part"}[kind]
        remark = f"The table-only part lacks the terms; the {whole} has them."
    return (*warnings, f"{remark} {_shortfall(calibration)}")


def _shortfall(calibration: Calibration) -> str:
    if calibration.table_error_lsb is None:
        return "How much the table alone leaves is not known."
    words = f"The table alone leaves {calibration.table_error_lsb:.2f} LSB"
    if calibration.limit_lsb is not None:
        words += f", against a limit of {calibration.limit_lsb:g} LSB"
    return f"{words}."
