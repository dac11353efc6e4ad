"""The one path from samples to stage codes or output values, for files, bytes, arrays and live boards.

    format → Table → columns with samples → rows with samples → bit order → decoding and alignment

The ADC file is applied in the last step, and only there.
"""

import logging
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labcal.adc import wiring
from labcal.adc.description import Adc, Record
from labcal.analysis.layout import ROWS_READ, Reading, layout_advice
from labcal.analysis.stage_fit import is_confirmed, middle_rows
from labcal.arrays import Codes, Floats
from labcal.captures import columns as columns_of
from labcal.captures import lanes, rows
from labcal.captures.binary.arrays import raw_sample_bytes
from labcal.captures.decoding import ImpossibleCode, WrongLayout, output_values, split_stages, stage_codes, with_options
from labcal.captures.format import LongArray
from labcal.captures.options import CaptureOptions, gates, given, samples_in_a_word
from labcal.captures.registry import open_file
from labcal.captures.table import JUDGED_ROWS, Notes, Table, check_size, table_shape
from labcal.captures.text.numbers import RADIX_NAMES
from labcal.errors import InputError

#: The path of a file, the content of one, or an array with one row per sample.
Capture = str | PathLike[str] | bytes | ArrayLike

CHUNK_ROWS = 2**17  # a longer array on disk is read a slice at a time

_log = logging.getLogger("labcal.files")  # at INFO: how each file was read


class DecodedCodes(np.ndarray):
    """An array of stage codes to which the ADC file has been applied, so that it is not applied again.

    A slice or a copy keeps this type. The result of arithmetic does not.
    """

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


@dataclass(frozen=True, eq=False)
class StageCapture:
    """Decoded stage codes, with one line on how they were read and any warnings."""

    codes: Record
    summary: str
    warnings: tuple[str, ...]
    has_hex_words: bool = False  # packed words in text, whose digits showed them to be hexadecimal


@dataclass(frozen=True, eq=False)
class ValueCapture:
    """Output values, with the bits that their range stands for if that is known."""

    values: Floats
    bits: int | None
    summary: str
    warnings: tuple[str, ...]


def read_stages(
    capture: Capture,
    adc: Adc,
    options: CaptureOptions | None = None,
    *,
    name: str = "the record",
    from_board: bool = False,
    find_repeats: bool = False,
    quiet: bool = False,
) -> StageCapture:
    """Read a capture of any shape as decoded stage codes.

    Parameters
    ----------
    capture : str, Path, bytes or array_like
        With a column for each stage, a column for each bit, or packed words.
    adc : Adc
        The converter, whose coding, delays and bit order are applied.
    options : CaptureOptions, optional
        What the capture cannot say about itself.
    name : str
        What messages call a capture that is not a file.
    from_board : bool
        The capture is a driver's. It is then as the chip reports it, unless it came from `labcal.read_capture`, and
        its bit order is never changed to suit the signal, since the next record may hold no signal.
    find_repeats : bool
        Also look in an array for rows that repeat one sample. Otherwise only options remove an array's rows.
    quiet : bool
        Do not log how a file was read.

    Raises
    ------
    InputError
        If the capture cannot be read, or can be read in two ways.
    """
    options = options or CaptureOptions()
    capture = _bytes_if_content(capture, options, from_board=from_board)
    if isinstance(capture, str | PathLike | bytes):
        found = _read_stages(capture, adc, options, name, from_board=from_board)
        _log.log(logging.DEBUG if from_board or quiet else logging.INFO, "Read %s", found.summary)
        return found
    array = _as_array(capture, name)
    is_decoded = isinstance(capture, DecodedCodes) or options.decoded
    notes: tuple[str, ...] = ()
    if isinstance(capture, DecodedCodes) and from_board:
        options = CaptureOptions()
    elif not (is_decoded or from_board) and options.decoded is None and _may_be_decoded(array, adc):
        is_decoded, notes = _is_decoded(array, adc, options, name)
    if is_decoded and not options.decoded:
        adc = wiring.unwired(adc)
    if is_decoded:
        array = _in_columns(array, adc, name)
    found = _array_stages(array, adc, options, name, from_board=from_board, find_repeats=find_repeats)
    return replace(found, warnings=(*notes, *found.warnings))


def read_start(capture: Capture, adc: Adc, options: CaptureOptions, samples: int, name: str) -> StageCapture:
    """Read only the first rows of a board's record, so that a cut or an unfilled buffer after them does no harm."""
    capture, adc = _bytes_if_content(capture, options, from_board=True), with_options(adc, options)
    if options.raw and isinstance(capture, str | PathLike | bytes):
        with suppress(OSError):  # `_open` reports it
            content = capture if isinstance(capture, bytes) else Path(capture).read_bytes()
            capture = content[: len(content) - len(content) % raw_sample_bytes(adc, options)]
    table = rows.skip_rows(_loaded(_open(capture, adc, options, name), options), options)
    needed = math.ceil(samples / samples_in_a_word(options)) * (options.every or 1)
    table, columns = _find_samples(table.only(np.arange(min(needed, table.rows))), adc, options, reorder=False)
    return _stage_capture(table, stage_codes(table, columns, adc, _still_to_apply(table, options)), adc, options)


def read_values(capture: Capture, options: CaptureOptions, name: str = "the record") -> ValueCapture:
    """Read a capture of output codes or voltages, for which there is no ADC file."""
    table, columns = _find_samples(_loaded(_open(capture, None, options, name), options), None, options)
    values, bits = output_values(table, columns, _still_to_apply(table, options))
    summary = _summary(table, len(values))
    if isinstance(capture, str | PathLike):
        _log.info("Read %s", summary)
    return ValueCapture(np.ascontiguousarray(values), bits, summary, _warnings(table, options))


def possible_readings(capture: Capture, adc: Adc, options: CaptureOptions) -> tuple[list[Reading], tuple[str, ...]]:
    """The ways in which a capture of unknown layout can be split into stages, and the warnings about it."""
    adc = replace(with_options(adc, options), lsb_first=adc.lsb_first or options.lsb_first)
    options = replace(options, lsb_first=False, decoded=None)
    return _readings(_loaded(_open(capture, adc, options, "the record"), options, 4 * ROWS_READ), adc, options)


def _readings(opened: Table, adc: Adc, options: CaptureOptions) -> tuple[list[Reading], tuple[str, ...]]:
    """Both bit orders are tried, and for packed words also the wider fields of thermometer codes."""
    variants = [adc]
    if not adc.sars and not adc.columns[0].field:
        *ahead, last = (replace(stage, coding="thermometer", codes=None) for stage in adc.stages)
        variants += [wiring.with_columns(adc, [*ahead, back_end]) for back_end in (last, adc.stages[-1])]
    readings: list[Reading] = []
    errors, warnings = [], []
    for variant, lsb_first in product(variants, (adc.lsb_first, not adc.lsb_first)):
        candidate = replace(variant, lsb_first=lsb_first)
        try:
            table, columns = _find_samples(opened.with_notes(opened.notes.copy()), candidate, options, reorder=False)
            reading = split_stages(table, columns, candidate, _still_to_apply(table, options))
        except InputError as error:
            errors.append(error)
            continue
        if variant is adc or reading.packed:
            readings.append(reading)
            warnings.append(_warnings(table, options))
    if not readings:
        raise errors[0]
    return readings, warnings[0]


@contextmanager
def _naming_the_layout(opened: Table, adc: Adc, options: CaptureOptions) -> Iterator[None]:
    """If a code is impossible because the ADC file lacks some keys, say which."""
    untouched = opened.with_notes(opened.notes.copy())
    try:
        yield
    except ImpossibleCode as error:
        advice = None
        with suppress(InputError):
            advice = layout_advice(adc, _readings(untouched, adc, options)[0])
        raise (WrongLayout(f"{error.problem} {advice}") if advice else error) from None


# Arrays


def _bytes_if_content(capture: Capture, options: CaptureOptions, *, from_board: bool = False) -> Capture:
    """The content of a file as `bytes`, also if it came as several lines of text or in a buffer."""
    if isinstance(capture, str) and "\n" in capture.strip():
        return capture.encode()
    is_buffer = isinstance(capture, bytearray | memoryview)
    if (is_buffer and from_board) or (options.raw and (is_buffer or isinstance(capture, np.ndarray))):
        array = np.asarray(capture)
        if array.dtype == np.uint8 and array.ndim == 1:
            return array.tobytes()
    return capture


def _as_array(capture: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(capture)
        if array.dtype.kind not in "buif" and not array.dtype.names:
            array = array.astype(np.float64, casting="unsafe" if array.dtype.kind in "OU" else "safe")
    except (TypeError, ValueError):
        raise _no_capture(capture, name) from None
    if not array.ndim:
        raise _no_capture(capture, name)
    if array.ndim > 2:
        array = np.squeeze(array)
    _, _, transposed = table_shape(name, array.shape)
    return array.T if transposed else array


def _no_capture(found: object, name: str) -> InputError:
    kind = "None" if found is None else f"a {type(found).__name__}"
    return InputError(f"{name} must be an array of real numbers, or the path or the content of a file, but is {kind}.")


def _has_stage_columns(array: np.ndarray, adc: Adc) -> bool:
    has_width = array.shape[1:] in ((len(adc.columns),), (len(adc.stages),))
    head = array[:JUDGED_ROWS]
    return has_width and (array.dtype.kind != "f" or np.array_equal(head, np.floor(head)))


def _differs_when_decoded(array: np.ndarray, adc: Adc) -> bool:
    """The bits of a back end are a binary number when reported, but not always binary when decoded."""
    back_end_in_bits = array.shape[1] > len(adc.columns)
    return wiring.needs_decoding(adc) or (back_end_in_bits and adc.columns[-1].levels.bit_count() > 1)


def _may_be_decoded(array: np.ndarray, adc: Adc) -> bool:
    return _has_stage_columns(array, adc) and _differs_when_decoded(array, adc)


def _in_columns(decoded: np.ndarray, adc: Adc, name: str) -> np.ndarray:
    """Decoded codes with a wide back end as one number."""
    if decoded.shape[1:] == (len(adc.stages),) and len(adc.stages) > len(adc.columns):
        return wiring.as_columns(adc, adc.checked(decoded, name))
    return decoded


def _is_decoded(array: np.ndarray, adc: Adc, options: CaptureOptions, name: str) -> tuple[bool, tuple[str, ...]]:
    """Whether a plain array of stage columns was decoded earlier or is as the chip reported it, and any warning.

    The reading in which all codes are possible is taken, or else the one that makes a sine.
    """
    window = array[middle_rows(len(array), 8192 * adc.channels)]
    possible: dict[bool, Codes] = {}
    for is_decoded in (False, True):
        candidate = with_options(wiring.unwired(adc) if is_decoded else adc, options)
        with suppress(InputError):
            table = Table.of_array(name, _in_columns(window, adc, name) if is_decoded else window, Notes())
            columns = list(table.names)[:: -1 if candidate.lsb_first or options.lsb_first else 1]
            possible[is_decoded] = stage_codes(table, columns, candidate, options)
    if len(possible) < 2 or np.array_equal(possible[False], possible[True]):
        return True in possible, ()
    confirmed = [is_decoded for is_decoded, codes in possible.items() if is_confirmed(adc, codes)]
    if len(confirmed) == 1:
        return confirmed[0], ()
    # Programs that pass decoded arrays are older than code maps, and must keep their results.
    if adc.lsb_first or any(s.codes or s.invert or s.lsb_first or s.coding == "gray" for s in adc.columns):
        return False, ()
    return True, (
        f"{name}: Taken as already decoded and aligned, so the ADC file's coding and delays were not applied. "
        "Say which it is with CaptureOptions(decoded=True) or CaptureOptions(decoded=False).",
    )


def _array_stages(
    array: np.ndarray,
    adc: Adc,
    options: CaptureOptions,
    name: str,
    *,
    from_board: bool = False,
    find_repeats: bool = False,
) -> StageCapture:
    if find_repeats or given(options) or not _has_stage_columns(array, adc):
        keep_rows = replace(options, every=options.every or (None if find_repeats else 1))
        return _read_stages(array, adc, keep_rows, name, from_board=from_board)
    if not len(array) or not _differs_when_decoded(array, adc):
        with suppress(InputError):  # the slower way below names the cause
            return StageCapture(adc.checked(array, name), "", ())
    table = Table.of_array(name, array, Notes())
    columns = list(table.names)[:: -1 if adc.lsb_first else 1]
    with _naming_the_layout(table, adc, options):
        return _stage_capture(table, stage_codes(table, columns, adc, options), adc, options)


# Any table


@dataclass(frozen=True, eq=False)
class _StreamedRecord:
    """A long array on disk, which is read and checked a slice at a time."""

    array: LongArray
    first_row: int
    columns: list[int]
    adc: Adc
    options: CaptureOptions

    def __len__(self) -> int:
        return self.array.rows - self.first_row - wiring.latency(self.adc)

    def __getitem__(self, rows: slice) -> Codes:
        start, stop, _ = rows.indices(len(self))
        table = self.array.table(self.first_row + start, self.first_row + stop + wiring.latency(self.adc))
        return stage_codes(table, self.columns, self.adc, self.options)


def _read_stages(capture: Capture, adc: Adc, options: CaptureOptions, name: str, *, from_board: bool) -> StageCapture:
    decoded_matters = wiring.needs_decoding(adc) or not options.decoded
    adc = with_options(adc, options)
    opened = _open(capture, adc, options, name)
    is_long = not isinstance(opened, Table) and opened.rows > CHUNK_ROWS and not gates(options) and not from_board
    loaded = _loaded(opened, options, CHUNK_ROWS if is_long else None)
    first_notes = loaded.notes.copy()
    with _naming_the_layout(loaded, adc, options):
        table, columns = _find_samples(loaded, adc, options, reorder=not from_board)
        if is_long and table is not loaded:  # not every row is a sample, so the array cannot be sliced
            table, columns = _find_samples(_loaded(opened, options).with_notes(first_notes), adc, options)
        remaining = _still_to_apply(table, options)
        codes: Record = stage_codes(table, columns, adc, remaining)
    if is_long and table is loaded and not isinstance(opened, Table):
        codes = _StreamedRecord(opened, options.skip or 0, columns, adc, remaining)
    if decoded_matters:
        table.notes.used.add("decoded")
    return _stage_capture(table, codes, adc, options)


def _stage_capture(table: Table, codes: Record, adc: Adc, options: CaptureOptions) -> StageCapture:
    clocks = wiring.latency(adc)
    if len(codes) < 1:
        raise InputError(f"{table.source} is shorter than the {clocks} clocks by which the stages arrive apart.")
    if clocks:
        table.notes.remark(f"stages aligned over {clocks} clock{'s' * (clocks > 1)}")
    return StageCapture(codes, _summary(table, len(codes)), _warnings(table, options), table.notes.has_hex_words)


def _open(capture: Capture, adc: Adc | None, options: CaptureOptions, name: str) -> Table | LongArray:
    capture = _bytes_if_content(capture, options)
    if isinstance(capture, str | PathLike):
        return open_file(Path(capture), str(Path(capture)), adc, options)
    if isinstance(capture, bytes):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "capture"
            path.write_bytes(capture)
            return _loaded(open_file(path, name, adc, options), options)
    array = _as_array(capture, name)
    check_size(name, len(array), array[:1].size, most_rows=len(array))
    return Table.of_array(name, array, Notes())


def _loaded(opened: Table | LongArray, options: CaptureOptions, most_rows: int | None = None) -> Table:
    """The table, or up to `most_rows` rows of an array on disk."""
    if isinstance(opened, Table):
        return opened
    first = rows.rows_to_skip(opened.table(0, 1).source, opened.rows, options)
    table = opened.table(first, first + (most_rows or opened.rows))
    table.notes.used.add("skip")
    if first:
        table.notes.remark(f"from row {first + 1}")
    return table


def _find_samples(
    table: Table, adc: Adc | None, options: CaptureOptions, *, reorder: bool = True
) -> tuple[Table, list[int]]:
    """A table with one row per sample, and its columns most significant first.

    If each row is a sample already, the table itself is returned.
    """
    table = rows.skip_rows(table, options)
    choice = columns_of.choose_columns(table, options)
    if gates(options):
        rows.check_index(table, choice.times, options)
        choice = replace(choice, times=[])
    table = rows.apply_gates(table, options)
    columns = choice.data
    if len(columns) == 1:
        if adc is None:
            table = rows.without_nan_ends(table, columns[0])
        table = rows.one_row_per_sample(table, choice, np.ones(1), options)
        split = lanes.split_wide_cells(table, columns[0], adc, options)
        table.notes.has_hex_words = "radix" in table.notes.used and RADIX_NAMES["hex"] in table.notes.remarks
        return (split, [0]) if split else (table, columns)
    fits_the_adc = adc is not None and len(columns) in wiring.column_counts(adc)
    if not fits_the_adc and any(map(table.is_text, columns)):
        raise _wrong_columns(table, columns, adc)
    digital = columns_of.voltages_as_bits(table, choice, adc, options)
    table = digital or table
    if not fits_the_adc and not (adc is None and columns_of.are_bits(table, columns, options)):
        if joined := lanes.join_columns(table, columns):
            return joined, [0]
        raise _wrong_columns(table, columns, adc)
    if options.columns is None:
        columns_of.check_no_control_lines(table, choice, adc)
    columns = columns_of.in_order(table, columns, adc, options, may_reorder=reorder)
    weights = columns_of.weights(adc, len(columns))
    table = rows.one_row_per_sample(table, replace(choice, data=columns), weights, options)
    if digital:
        columns_of.check_settled(table)
    return table, columns


def _wrong_columns(table: Table, columns: list[int], adc: Adc | None) -> InputError:
    found = f"{table.source}, {table.line(0)}: {len(columns)} columns ({table.labels(columns)})"
    if adc is None:
        return InputError(
            f"{found}. For output codes, choose one with --columns. For stage codes, give --adc. For bits that are "
            "voltages, give --threshold."
        )
    return InputError(
        f"{found}, but {adc.name} needs {len(adc.columns)} columns, one per stage, or one of packed words. Choose "
        "with --columns, and name a flag's column with --valid or --strobe."
    )


def _still_to_apply(table: Table, options: CaptureOptions) -> CaptureOptions:
    """`lsb_first` reverses the columns, the lanes of a cell or the bits of a word, but only one of them."""
    return replace(options, lsb_first=False) if "lsb_first" in table.notes.used else options


def _summary(table: Table, samples: int) -> str:
    return f"{table.source}: {samples:,} samples; {'; '.join(table.notes.remarks)}"


def _warnings(table: Table, options: CaptureOptions) -> tuple[str, ...]:
    """An option counts as ignored unless a step has marked it as used, so that none is lost silently."""
    warnings = list(table.notes.warnings)
    if ignored := [f"--{name.replace('_', '-')}" for name in given(options) if name not in table.notes.used]:
        warnings.append(f"Ignored {' and '.join(ignored)}, which has no effect on this capture")
    return tuple(f"{table.source}: {warning}." for warning in warnings)
