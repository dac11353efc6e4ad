"""`status`, `drift` and `report`."""

import sys
import textwrap
import time
from dataclasses import asdict, is_dataclass
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli.common import DEFAULT_STORE_NAME, Json, StoreName, print_json, print_table, quantity, say
from labcal.clock import iso_time
from labcal.errors import InputError, StoreError

if TYPE_CHECKING:
    from labcal.chips.drift import Drift
    from labcal.chips.status import ChipStatus

_FOLLOW_EVERY_S = 1.0
_TEXT_WIDTH = 100
_MOST_IN_WORDS = 10  # with more chips, those that need nothing get only their row of a table
_ONLY_FOR_PLOTS = ("curve", "envelope", "allan", "stage_curves", "stage_trends")
_TIME_KEYS = {"reference_time", "latest_time", "in_force_time", "time", "earliest", "latest"}

_Limit = Annotated[
    str | None,
    typer.Option(help="The drift limit for the forecast. Default: the sequence's own, or else 1 LSB."),
]
_Reference = Annotated[
    str | None,
    typer.Option(help="A calibration file, or a run, to measure drift from and to make the forecast for."),
]


def _status_row(chip: "ChipStatus") -> list[str]:
    from labcal.chips.advice import minute

    never_measured = chip.last_update == chip.calibrated
    drift = "-" if never_measured else f"{chip.drift_lsb:.2f} LSB"
    limit = "-" if chip.limit_lsb is None else f"{chip.limit_lsb:g} LSB"
    updated = "-" if chip.last_update is None else minute(chip.last_update)
    health = "ok, but due" if chip.health == "ok" and chip.due else chip.health
    return [chip.name, health, drift, limit, updated]


def _print_status(chips: list["ChipStatus"]) -> None:
    if len(chips) > _MOST_IN_WORDS:
        print_table([["serial", "health", "drift", "limit", "last update"], *map(_status_row, chips)])
        chips = [chip for chip in chips if chip.health != "ok" or chip.due]
    for chip in chips:
        remark = " (simulated)" if chip.simulated else ""
        print(f"{chip.name}: {chip.health}{remark}")
        for text in (chip.summary, chip.advice):
            print(textwrap.fill(text, _TEXT_WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False))


def _follow(serial: str | None, store: str, json: bool) -> None:
    """Print each chip whenever its answer changes. As JSON, that is the whole object on one line."""
    from labcal.chips.status import StatusCache, as_json
    from labcal.store.reader import open_store

    cache, complaint = StatusCache(), ""
    shown: list[ChipStatus] | None = None
    while True:
        try:
            with open_store(store) as opened:
                chips = cache.named(opened, serial)
        except (StoreError, InputError) as error:
            if shown is None:
                raise
            if str(error) != complaint:
                say(f"No chip's health is known now. {error}")
            shown, complaint = [], str(error)
        else:
            if not json:
                _print_status([chip for chip in chips if chip not in (shown or [])])
            elif chips != shown:
                print(dumps(as_json(chips)))
            shown, complaint = chips, ""
        sys.stdout.flush()
        time.sleep(_FOLLOW_EVERY_S)


def status(
    serial: Annotated[
        str | None, typer.Argument(help="A chip's serial, or one of its runs. Default: all chips.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Print each change, until Ctrl-C.")] = False,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Show whether each chip is within its drift limit.

    It also says when to recalibrate. The exit status is 1 unless every chip is ok.

    Example: labcal status SN07
    """
    from labcal.api.runs import status as read_status
    from labcal.chips.status import as_json
    from labcal.store.reader import store_location

    if follow:
        _follow(serial, store, json)
    chips = read_status(serial, store=store)
    if json:
        print_json(as_json(chips))
    else:
        _print_status(chips)
    if not chips:
        say(f"No chips in {store_location(store)}.")
    if any(chip.health != "ok" for chip in chips):
        raise typer.Exit(1)


def _as_json(figures: dict[str, Any]) -> dict[str, Any]:
    """With times in ISO 8601."""
    plain: dict[str, Any] = {}
    for key, value in figures.items():
        if is_dataclass(value) and not isinstance(value, type):
            plain[key] = _as_json(asdict(value))
        elif key in _TIME_KEYS and value is not None:
            plain[key] = iso_time(value)
        else:
            plain[key] = value
    return plain


def _allan_rows(found: "Drift") -> list[dict[str, Any]]:
    return [
        {"tau_s": tau, "deviation_lsb": deviation, "within_memory": tau < found.memory_s}
        for tau, deviation in zip(found.allan.tau_s.tolist(), found.allan.deviation.tolist(), strict=True)
    ]


def drift(
    serial: Annotated[str, typer.Argument(help="A chip's serial, or a run's id.")],
    reference: _Reference = None,
    limit: _Limit = None,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Show how fast a chip drifts, and why.

    Example: labcal drift SN07 --limit '1 LSB'
    """
    import labcal
    from labcal.config import units
    from labcal.report.drift_text import STAGE_NOTE, drift_lines, stage_rows

    found = labcal.drift(serial, reference=reference, limit_lsb=quantity("--limit", limit, units.lsb), store=store)
    allan = _allan_rows(found)
    if json:
        figures = {key: value for key, value in vars(found).items() if key not in _ONLY_FOR_PLOTS}
        stages = [asdict(error) for error in found.stage_errors]
        print_json({"serial": serial, **_as_json(figures), "allan": allan, "stage_errors": stages})
        return
    print_table(drift_lines(found))
    if found.stage_errors:
        print()
        print_table(stage_rows(found))
        print(textwrap.fill(STAGE_NOTE, _TEXT_WIDTH))
    rows = []
    for row in allan:
        remark = "shorter than the tracker's memory" if row["within_memory"] else ""
        rows.append((f"  τ = {units.format_duration(row['tau_s'])}", f"{row['deviation_lsb']:.4f} LSB", remark))
    if rows:
        print("\nOverlapping Allan deviation, rms over the inputs:")
        print_table(rows)


def report(
    subject: Annotated[
        str | None,
        typer.Argument(metavar="RUN-SERIAL-OR-FILE", help="A run, a chip's serial, or a calibration file."),
    ] = None,
    output: Annotated[Path, typer.Option("-o", "--output", help="The page to write.")] = Path("report.html"),
    lot: Annotated[str | None, typer.Option(help="Report on this lot instead.")] = None,
    reference: _Reference = None,
    limit: _Limit = None,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Write a self-contained HTML report.

    It can be of a run, a chip, a calibration file or a lot.

    Example: labcal report SN07 -o sn07.html
    """
    import labcal
    from labcal.config import units

    if lot is not None:
        if subject or reference or limit:
            raise InputError("--lot takes no run, chip, file, --reference or --limit. Leave those out.")
        from labcal.api.results import write_lot_report

        write_lot_report(lot, output, store=store)
    elif subject is None:
        raise InputError("Name a run, a chip's serial or a calibration file, or give --lot.")
    else:
        limit_lsb = quantity("--limit", limit, units.lsb)
        labcal.write_report(subject, output, reference=reference, limit_lsb=limit_lsb, store=store)
    if json:
        print_json({"output": str(output)})
    else:
        print(f"Wrote {output}.")
