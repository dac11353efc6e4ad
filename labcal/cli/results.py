"""`results`, `lot` and `captures`."""

import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli.common import DEFAULT_STORE_NAME, Json, StoreName, print_json, print_table, say
from labcal.cli.history import RunName
from labcal.clock import iso_time

if TYPE_CHECKING:
    from labcal.analysis.spread import Spread
    from labcal.chips.lots import Lot
    from labcal.formats.tables import Cell

_MOST_NAMED = 8  # chips in one line
_MOST_FIGURES = 3  # likewise; their names are longer
_SPREAD_KEYS = ("name", "figure", "mean", "std", "min", "max", "limit_min", "limit_max", "cpk", "outliers")


def results(
    subject: Annotated[
        str | None, typer.Argument(metavar="RUN-OR-SERIAL", help="A run's id, `latest`, or a chip's serial.")
    ] = None,
    lot: Annotated[str | None, typer.Option(help="Take all the runs of this lot instead.")] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="A .csv, .xlsx or .parquet file, or .xml for JUnit.")
    ] = None,
    case_properties: Annotated[
        bool,
        typer.Option("--case-properties", help="JUnit: put the figures inside each case. Jenkins' xunit refuses that."),
    ] = False,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Write the steps' results as a table.

    Each row has one result with its conditions and figures. By default it is CSV on standard output.

    Example: labcal results --lot W12 -o w12.xlsx
    """
    from labcal.api.results import select_results, write_results
    from labcal.formats.tables import as_table, write_csv

    if output is not None:
        count = write_results(subject, output, lot=lot, store=store, case_properties=case_properties)
        if json:
            print_json({"output": str(output), "rows": count})
        else:
            print(f"Wrote {output}; results: {count:,}.")
        return
    selection = select_results(subject, lot, store)
    for note in selection.notes:
        say(note)
    table = as_table(selection)
    if json:
        print_json({"results": [dict(zip(table.columns, map(_json_cell, row), strict=True)) for row in table.rows]})
    else:
        write_csv(sys.stdout, table.columns, table.rows)


def _json_cell(cell: "Cell") -> object:
    return iso_time(cell.timestamp()) if isinstance(cell, datetime) else cell


def lot(
    name: Annotated[str, typer.Argument(metavar="LOT", help="As given to `labcal run --lot`.")],
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Show a lot's yield, failures and spreads.

    Example: labcal lot W12
    """
    from labcal.api.results import lot as sum_up
    from labcal.plots.labels import figure_name

    found = sum_up(name, store=store)
    if json:
        print_json(_lot_json(found))
        return
    _print_verdict(found)
    if found.failures:
        rows = [
            (each.name, figure_name(each.limit or "another cause"), str(len(each.serials)), _some(each.serials))
            for each in found.failures
        ]
        _print_section([("failed", "limit", "chips", "which"), *rows])
    if found.figures:
        header = ("step", "figure", "count", "mean", "σ", "lowest", "highest", "min", "max", "Cpk")
        _print_section([header, *((*_spread_cells(spread), *_limit_cells(spread)) for spread in found.figures)])
    if found.mismatches:
        _print_section(
            [("mismatch", "", "count", "mean", "σ", "lowest", "highest"), *map(_spread_cells, found.mismatches)]
        )
    if found.outliers:
        outliers = []
        for serial, keys in found.outliers.items():
            names = [f"{step}: {figure_name(figure)}" for step, _, figure in (key.rpartition(": ") for key in keys)]
            outliers.append((serial, _some(names, _MOST_FIGURES)))
        _print_section([("outlier", "in"), *outliers])


def _lot_json(found: "Lot") -> dict[str, Any]:
    def summary(spread: "Spread") -> dict[str, object]:
        return {key: getattr(spread, key) for key in _SPREAD_KEYS} | {"count": len(spread.values)}

    return {
        "lot": found.name,
        "chips": found.chips,
        "passed": found.passed,
        "yield": found.yield_,
        "first_pass_yield": found.first_pass_yield,
        "retested": found.retested,
        "unfinished": found.unfinished,
        "failures": [vars(failure) | {"chips": len(failure.serials)} for failure in found.failures],
        "figures": [summary(spread) for spread in found.figures],
        "mismatches": [summary(spread) for spread in found.mismatches],
        "outliers": found.outliers,
        "runs": [{"serial": serial, "run": run.id, "status": run.status} for serial, run in found.runs.items()],
        "notes": found.notes,
    }


def _print_verdict(found: "Lot") -> None:
    if found.chips:
        print(f"Lot {found.name}: {found.passed} of {found.chips} chips passed, a yield of {found.yield_:.1%}.")
    else:
        print(f"Lot {found.name}: no chip has finished its run.")
    if found.retested:
        print(f"Tested again: {_some(found.retested)}. First-pass yield: {found.first_pass_yield:.1%}.")
    if found.unfinished:
        print(f"Not counted, because none of their runs has finished: {_some(found.unfinished)}.")
    for note in found.notes:
        print(note)


def _print_section(rows: Sequence[Sequence[str]]) -> None:
    print()
    print_table(rows)


def _some(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    listed = ", ".join(names[:most])
    if len(names) > most:
        return f"{listed} and {len(names) - most} more"
    return listed


def _number(value: float | None, form: str = ".4g") -> str:
    return "" if value is None else format(value, form)


def _spread_cells(spread: "Spread") -> tuple[str, ...]:
    from labcal.plots.labels import figure_title

    numbers = (_number(spread.mean), _number(spread.std, ".2g"), _number(spread.min), _number(spread.max))
    return spread.name, figure_title(spread.figure), str(len(spread.values)), *numbers


def _limit_cells(spread: "Spread") -> tuple[str, ...]:
    return _number(spread.limit_min), _number(spread.limit_max), _number(spread.cpk, ".2f")


def captures(
    run: RunName,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write.")],
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Write a run's kept records as .npy files.

    The ADC file is written beside them, so that they are ready for `labcal fit`.

    Example: labcal captures latest -o kept
    """
    from labcal.api.kept_captures import ADC_FILE, INDEX_FILE, write_captures

    kept = write_captures(run, output, store=store)
    if json:
        print_json({"output": str(output), "adc": ADC_FILE, "captures": kept})
        return
    first = kept[0]
    tones = [entry for entry in kept if (entry["time"], entry["name"]) == (first["time"], first["name"])]
    records = " ".join(f"--direct {tone['direct']} --scaled {tone['scaled']}" for tone in tones)
    if first["nyquist_zone"] > 1:
        records += f" --nyquist-zone {first['nyquist_zone']}"
    print(f"Wrote {2 * len(kept)} records to {output}; {INDEX_FILE} lists them. In that folder, try:")
    print(
        f"  labcal fit --adc {ADC_FILE} {records} "
        f"--alpha {first['alpha']:.4g} --pairing {first['pairing']} -o calibration.json"
    )
