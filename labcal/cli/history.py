"""`runs`, `log`, `exclude` and `push`."""

import sys
from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli.common import DEFAULT_STORE_NAME, Json, StoreName, print_json, print_table, progress_bar, say
from labcal.clock import Period, iso_time

if TYPE_CHECKING:
    from labcal.store.reader import Run, StoreReader

RunName = Annotated[str, typer.Argument(metavar="RUN", help="A run's id, a unique start of it, or `latest`.")]


def run_summary(run: "Run") -> dict[str, Any]:
    return {
        "run": run.id,
        "status": run.status,
        "message": run.message,
        "serial": run.serial,
        "sequence": run.sequence,
        "started": iso_time(run.started),
        "ended": None if run.ended is None else iso_time(run.ended),
        "updates": run.updates,
        "simulated": run.provenance.simulated,
        "lot": run.lot,
        "excluded": run.excluded,
    }


def runs(
    serial: Annotated[str | None, typer.Option(help="Only the runs with this serial.")] = None,
    lot: Annotated[str | None, typer.Option(help="Only the runs of this lot.")] = None,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """List the stored runs, newest first.

    Example: labcal runs --serial SN07
    """
    import labcal
    from labcal.store.reader import store_location

    found = [run_summary(run) for run in labcal.runs(serial=serial, lot=lot, store=store)]
    if json:
        print_json({"runs": found})
    elif found:
        keys = ["run", "status", "serial", "sequence", "started", "updates"]
        keys += [key for key in ("lot", "excluded") if any(run[key] for run in found)]
        print_table([keys, *([_cell(run[key]) for key in keys] for run in found)])
    if not found:
        location = store_location(store)
        if location.is_url or location.path.exists():
            say(f"No runs in {location}.")
        else:
            say(f"No runs in {location}, which does not exist.")


def _cell(value: object) -> str:
    if value is None or value is False:
        return ""
    return "yes" if value is True else str(value)


def log(
    run: Annotated[str, typer.Argument(metavar="RUN-OR-SERIAL", help="A run's id, `latest`, or a chip's serial.")],
    since: Annotated[str | None, typer.Option(help="The first time to print, in ISO 8601. UTC by default.")] = None,
    until: Annotated[str | None, typer.Option(help="The last time to print, in the same form.")] = None,
    events: Annotated[bool, typer.Option("--events", help="Print the events instead.")] = False,
    terms: Annotated[bool, typer.Option("--terms", help="Also print the coefficients of the terms.")] = False,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Print a chip's updates over time as CSV.

    Each row has θ, the drift, and each stage's errors with their uncertainty.

    Example: labcal log SN07 --since 2027-01-01 > sn07.csv
    """
    from labcal.chips.identity import chip_runs
    from labcal.store.reader import open_store

    period = Period.of(since, until)
    with open_store(store) as opened:
        chosen = chip_runs(opened, run)
        for note in chosen.notes:
            say(note)
        if events:
            _print_events(opened, chosen.runs, period, json)
        else:
            _print_updates(opened, chosen.runs, period, terms, json)


def _print_updates(store: "StoreReader", chosen: "list[Run]", period: Period, terms: bool, json: bool) -> None:
    from labcal.formats.update_log import as_csv, as_json_items, update_columns
    from labcal.store.history import empty_history, pages_between

    layout = empty_history(store, chosen, standard_terms=terms)
    if layout.terms is not None and not terms:
        say("Some or all of these updates have terms beyond θ. The drift includes them, and --terms prints them.")
    pages = pages_between(store, chosen, layout, period)
    if json:
        _print_json_list("updates", (as_json_items(page, terms) for page in pages))
    else:
        print(",".join(update_columns(layout, terms)))
        sys.stdout.writelines(as_csv(page, terms) for page in pages)


def _print_events(store: "StoreReader", chosen: "list[Run]", period: Period, json: bool) -> None:
    from json import dumps

    from labcal.formats.tables import write_csv

    header = ("time", "kind", "message", "run")
    rows = (
        (iso_time(event.time), event.kind, event.message, run.id)
        for run in chosen
        for page in store.event_pages(run.id)
        for event in page
        if period.first <= event.time <= period.last
    )
    if json:
        _print_json_list("events", (dumps(dict(zip(header, row, strict=True))) for row in rows))
    else:
        write_csv(sys.stdout, header, rows)


def _print_json_list(key: str, items: Iterable[str]) -> None:
    """As they come, so that memory stays flat. A store that fails half-way leaves JSON that does not parse."""
    print(f'{{"{key}": [', end="")
    separator = "\n"
    for item in items:
        print(separator + item, end="")
        separator = ",\n"
    print("\n]}")


def exclude(
    run: RunName,
    undo: Annotated[bool, typer.Option("--undo", help="Include the run again.")] = False,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Leave a run out of its chip's history and its lot.

    Nothing is deleted, and --undo brings the run back.

    Example: labcal exclude latest
    """
    from labcal.api.runs import exclude as set_excluded

    found = set_excluded(run, undo=undo, store=store)
    if json:
        print_json(run_summary(found))
    elif found.excluded:
        print(f"Run {found.id} is left out of the history of {found.serial}. `--undo` brings it back.")
    else:
        print(f"Run {found.id} counts in the history of {found.serial}.")


def push(
    url: Annotated[str, typer.Argument(help="postgresql://USER@HOST/DATABASE; ${NAME} comes from the environment.")],
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
) -> None:
    """Copy new results to PostgreSQL.

    It is safe to repeat this command, or to stop it at any point.

    Example: labcal push postgresql://bench@db.example/lab
    """
    from labcal.api.runs import push as push_store

    with progress_bar("Copying") as progress:
        pushed = asdict(push_store(url, store=store, progress=progress))
    if json:
        print_json(pushed)
    elif pushed["runs"]:
        print("Copied: " + ", ".join(f"{name} {count:,}" for name, count in pushed.items()) + ".")
    else:
        print("The mirror is up to date.")
